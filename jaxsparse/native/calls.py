"""The kernels as JAX functions. `src/handlers.cc` is the other side of each."""

from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, UInt32

from jaxsparse.native.loader import Kernels

# Those that the kernels can draw.
MATRICES = ("gaussian", "bernoulli")
SIGNALS = ("signs", "flat", "gaussian", "compressible")
NOISES = ("y", "x")

# What stands for each number that a method does not have, in the handler's order.
_UNUSED: dict[str, list[int]] = {
    "atol": [0],
    "rtol": [0],
    "step": [1],
    "momentum": [],
    "weights": [1],
    "sigma": [0],
    "gap_tol": [0],
}


def solve(
    kernels: Kernels,
    A: Float[Array, "matrices m n"],
    y: Float[Array, "#matrices #signals m"],
    x0: Float[Array, "#matrices #signals n"] | None,
    observed: Bool[Array, "#matrices signals m"] | None,
    numbers: Mapping[str, Array | None],
    *,
    signals: int,
    slots: int,
    method: str,
    normalize: bool,
    keep_best: bool,
    whiten: bool = False,
    l: int = 0,
    nonnegative: bool = False,
) -> list[Array]:
    """The fields of a `Solution`. Each of `numbers` has the first two axes of y."""
    arrays = [
        np.array([[_UNUSED[name]]], A.dtype) if (given := numbers.get(name)) is None else given
        for name in ("k", "max_steps", *_UNUSED)
    ]
    per_slot = [(slots, dtype) for dtype in (np.int32, A.dtype, bool)]
    per_problem = [(1, dtype) for dtype in (A.dtype, np.int32, np.int32)]
    results = [
        jax.ShapeDtypeStruct((len(A), signals, width), dtype)
        for width, dtype in per_slot + per_problem
    ]
    fields = jax.ffi.ffi_call(kernels.target("solve"), results)(
        A,
        y,
        np.zeros((1, 1, 0), A.dtype) if x0 is None else x0,
        np.zeros((1, 1, 0), bool) if observed is None else observed,
        *(array if array.ndim == 3 else array.reshape(*array.shape, 1) for array in arrays),
        method=method,
        l=np.int64(l),
        normalize=normalize,
        keep_best=keep_best,
        nonnegative=nonnegative,
        whiten=whiten,
    )
    return [*fields[:3], *(field.reshape(len(A), signals) for field in fields[3:])]


def draws_from(key: PRNGKeyArray) -> bool:
    """Whether the two kernels below draw what `jax.random` would."""
    return str(jax.random.key_impl(key)) == "threefry2x32" and jax.threefry_partitionable.value


def draw_matrices(
    kernels: Kernels, name: str, key: PRNGKeyArray, first: UInt32[Array, ""], shape: tuple[int, ...]
) -> Float[Array, "trials m n"]:
    """The matrices of the trials from number `first` on."""
    result = jax.ShapeDtypeStruct(shape, jnp.result_type(float))
    call = jax.ffi.ffi_call(kernels.target("draw_matrices"), result)
    return call(jax.random.key_data(key), first, name=name)


def draw_signals(
    kernels: Kernels,
    name: str,
    noise: str,
    key: PRNGKeyArray,
    first: UInt32[Array, ""],
    trials: int,
    A: Float[Array, "#trials m n"],
    settings: Sequence[Array],
) -> tuple[Float[Array, "trials cells n"], Float[Array, "trials cells m"]]:
    """x and y, for `settings` that are each cell's k, p and noise ratio."""
    (_, m, n), cells = A.shape, len(settings[0])
    results = [jax.ShapeDtypeStruct((trials, cells, size), A.dtype) for size in (n, m)]
    x, y = jax.ffi.ffi_call(kernels.target("draw_signals"), results)(
        jax.random.key_data(key), first, A, *settings, name=name, noise_in_x=noise == "x"
    )
    return x, y
