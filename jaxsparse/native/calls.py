"""The kernels as JAX functions. `src/handlers.cc` is the other side of each.

Every array has an axis of matrices and one of signals in front. One of length 1 is shared.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact, PRNGKeyArray, UInt32

from jaxsparse.basics import rounding
from jaxsparse.native.loader import Kernels

# Those that the kernels can draw.
_COMPLEX_MATRICES = ("complex_gaussian", "fourier")
MATRICES = ("gaussian", "bernoulli", *_COMPLEX_MATRICES)
SIGNALS = ("signs", "flat", "gaussian", "compressible", "nonnegative", "complex")
NOISES = ("y", "x")

_COUNTS = ("max_k", "group_count", "history_rows", "l", "max_support")
_FLAGS = ("normalize", "renormalize", "keep_best", "nonnegative", "whiten")


class Shape(NamedTuple):
    matrices: int
    signals: int
    m: int
    n: int
    channels: int = 1
    slots: int = 0


def solve(kernels: Kernels, method: str, shape: Shape, given: Mapping[str, Any]) -> list[Array]:
    """The fields of a `Solution`, each with one axis for all of a problem's entries.

    Args:
        given: The arrays and constants that are in use, by their names in `coverage.py`.
    """
    dtype = given["y"].dtype
    real, integer = np.finfo(dtype).dtype, np.dtype(np.int32)
    defaults: dict[str, tuple[list[float], Any]] = {
        "A": ([], dtype),
        "keep": ([], integer),
        "labels": ([], integer),
        "y": ([], dtype),
        "x0": ([], dtype),
        "observed": ([], bool),
        "k": ([0], integer),
        "max_steps": ([0], integer),
        "atol": ([0], real),
        "rtol": ([0], real),
        "steps": ([1], real),
        "momenta": ([], real),
        "weights": ([1], real),
        "sigma": ([0], real),
        "gap_tol": ([rounding.default_gap_tol(real)], real),
    }
    arrays = [
        given[name] if name in given else np.array([[entries]], kind)
        for name, (entries, kind) in defaults.items()
    ]
    constants: dict[str, Any] = {name: np.int64(given.get(name, 0)) for name in _COUNTS}
    constants |= {name: name in given for name in _FLAGS}
    widths: list[tuple[int, Any]] = [(1, integer)] * 2
    for rows in [1, given["history_rows"]] if "history_rows" in given else [1]:
        widths += [*((rows * shape.slots, kind) for kind in (integer, dtype, bool)), (rows, real)]
    results = [
        jax.ShapeDtypeStruct((shape.matrices, shape.signals, shape.channels * width), kind)
        for width, kind in widths
    ]
    found = _call(kernels, "solve", shape, arrays, results, method=method, **constants)
    return [*found[2:6], *found[:2], *found[9:], *found[6:9]]  # a history has its norms first


def pull_back(
    kernels: Kernels,
    shape: Shape,
    problems: Sequence[Any],
    x: Sequence[Array],
    cotangents: Sequence[Array | None],
    *,
    in_A: bool,
    normalize: bool,
    nonnegative: bool,
) -> list[Array]:
    """The cotangents of A and y, from those of the values and residual norms of fits.

    Args:
        problems: A, y and `observed`.
        x: The indices, values and mask of the fits.
        in_A: Whether that of A is wanted. If not, it is empty.
    """
    (*given, observed), (of_values, of_norm), dtype = problems, cotangents, x[1].dtype
    arrays = [
        *given,
        np.zeros((1, 1, 0), bool) if observed is None else observed,
        *x,
        of_values,
        np.zeros((1, 1, 0), np.finfo(dtype).dtype) if of_norm is None else of_norm,
    ]
    results = [
        jax.ShapeDtypeStruct((shape.matrices, 1, shape.m * shape.n * in_A), dtype),
        jax.ShapeDtypeStruct((shape.matrices, shape.signals, shape.channels * shape.m), dtype),
    ]
    flags = {"normalize": normalize, "nonnegative": nonnegative}
    return _call(kernels, "pull_back", shape, arrays, results, **flags)


def draws_from(key: PRNGKeyArray) -> bool:
    """Whether the two kernels below draw what `jax.random` would."""
    return str(jax.random.key_impl(key)) == "threefry2x32" and jax.threefry_partitionable.value


def draw_matrices(
    kernels: Kernels, name: str, key: PRNGKeyArray, first: UInt32[Array, ""], shape: tuple[int, ...]
) -> Inexact[Array, "trials m n"]:
    """The matrices of the trials from number `first` on."""
    (trials, m, n), dtype = shape, jnp.result_type(complex if name in _COMPLEX_MATRICES else float)
    results = [jax.ShapeDtypeStruct((trials, 1, m * n), dtype)]
    grid = Shape(trials, 1, m, n)
    (A,) = _call(kernels, "draw_matrices", grid, _trial(key, first), results, name=name)
    return A.reshape(shape)


def draw_signals(
    kernels: Kernels,
    name: str,
    noise: str,
    key: PRNGKeyArray,
    first: UInt32[Array, ""],
    trials: int,
    A: Inexact[Array, "#trials m n"],
    settings: Sequence[Array],
) -> tuple[Inexact[Array, "trials cells n"], Inexact[Array, "trials cells m"]]:
    """x and y, for `settings` that are each cell's k, p and noise ratio."""
    (_, m, n), cells = A.shape, len(settings[0])
    of_x = np.promote_types(np.finfo(A.dtype).dtype, "F" if name == "complex" else "f")
    results = [
        jax.ShapeDtypeStruct((trials, cells, n), of_x),
        jax.ShapeDtypeStruct((trials, cells, m), np.promote_types(of_x, A.dtype)),
    ]
    arrays = [*_trial(key, first), A.reshape(len(A), 1, -1), *(s.reshape(1, -1) for s in settings)]
    grid, constants = Shape(trials, cells, m, n), {"name": name, "noise_in_x": noise == "x"}
    x, y = _call(kernels, "draw_signals", grid, arrays, results, **constants)
    return x, y


def _trial(key: PRNGKeyArray, first: UInt32[Array, ""]) -> list[Array]:
    return [jax.random.key_data(key).reshape(1, 1, 2), first.reshape(1, 1, 1)]


def _call(
    kernels: Kernels,
    kernel: str,
    shape: Shape,
    arrays: Sequence[Any],
    results: Sequence[jax.ShapeDtypeStruct],
    **constants: Any,
) -> list[Array]:
    flat = (array.reshape(*array.shape[:2], math.prod(array.shape[2:])) for array in arrays)
    sizes = {name: np.int64(size) for name, size in shape._asdict().items()}
    call = jax.ffi.ffi_call(kernels.target(kernel), results)
    return list(call(*flat, kernel=kernel, **sizes, **constants))
