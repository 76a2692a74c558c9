"""Drawing a problem. Each part has its own key, so one matrix serves every k and noise level."""

import re
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact, PRNGKeyArray

from jaxsparse.basics import checks
from jaxsparse.basics.checks import Data, Real
from jaxsparse.basics.numerics import matmul, squared
from jaxsparse.ensembles.fingerprints import fingerprint
from jaxsparse.ensembles.matrices import MATRICES, UNNORMALISED
from jaxsparse.ensembles.noises import NOISES
from jaxsparse.ensembles.signals import SIGNALS
from jaxsparse.ensembles.sources import Source, function_source, named_source
from jaxsparse.operators.algebra import Operator
from jaxsparse.operators.foreign import structured

_TRACINGS = 4  # since two draws from a small set may be equal by chance

Named = str | Mapping[str, Any]
Matrix = Named | Callable[[PRNGKeyArray, int, int], Data] | Data | Operator
Signal = Named | Callable[[PRNGKeyArray, int, int], Data]


def matrix_source(matrix: Any) -> Source:
    if isinstance(matrix, str | Mapping):
        return named_source("matrix", matrix, MATRICES)
    if operator := structured(matrix):
        return Source("fixed", fixed=operator)
    if callable(matrix):
        return function_source(matrix)
    array = checks.as_array("matrix", matrix)
    if array.ndim != 2:
        raise TypeError(
            f"matrix must be one of {', '.join(MATRICES)}, a function, an operator or an m×n "
            f"array, but has shape {array.shape}"
        )
    array = checks.finite_array("matrix", array, checks.working_dtype(array, jnp.zeros(())))
    return Source("fixed", fixed=array)


def signal_source(signal: Signal) -> Source:
    return function_source(signal) if callable(signal) else named_source("signal", signal, SIGNALS)


def noise_source(noise: Named) -> Source:
    return named_source("noise", noise, NOISES)


def check_noise_level(noise: Source, snr_db: Any) -> None:
    if noise.name == "fixed" and snr_db is not None:
        raise ValueError("noise of a fixed variance has no use for snr_db; drop one of the two")
    if noise.name == "impulsive" and snr_db is None:
        raise ValueError("impulsive noise takes its size from snr_db, which is not given")


def checked_shape(m: Any, n: Any, matrices: Source) -> tuple[int, int]:
    m, n = checks.static_integer("m", m, 1), checks.static_integer("n", n, 1)
    if matrices.fixed is not None and matrices.fixed.shape != (m, n):
        raise ValueError(f"matrix has shape {matrices.fixed.shape}, but m = {m} and n = {n}")
    if matrices in (Source("fourier"), Source("dct")) and m > n:
        kind = "Fourier" if matrices.name == "fourier" else "DCT"
        raise ValueError(f"a partial {kind} matrix has at most n = {n} rows, but m = {m}")
    if (count := dict(matrices.parameters).get("per_column", 0)) > m:
        raise ValueError(f"per_column must be at most m = {m}, but per_column = {count}")
    return m, n


def check_draws_from_key(name: str, source: Source, key: Any, *sizes: int) -> None:
    """A user's function is traced once for all trials, so nothing else may make it random."""
    if source.function is None:
        return

    def traced() -> str:
        function = jax.make_jaxpr(lambda key: jnp.asarray(source.function(key, *sizes)))  # type: ignore[misc]
        program = function(jax.ShapeDtypeStruct(key.shape, key.dtype))
        return fingerprint(
            (re.sub(r" at 0x\w+", "", str(program)), list(map(_as_array, program.consts)))
        )

    if len({traced() for _ in range(_TRACINGS)}) > 1:
        raise ValueError(
            f"the {name} function {source.name} gives other values for the same key, as it would "
            "with np.random, and all trials would share one draw; use jax.random with its key"
        )


def _as_array(constant: Any) -> Any:
    return constant if isinstance(constant, jax.Array) else np.asarray(constant)


def draw_matrix(source: Source, key: PRNGKeyArray, m: int, n: int) -> Inexact[Array, "m n"]:
    A = _user_array("matrix", source.drawer(MATRICES)(_part(key, 0, m, n), m, n), (m, n))
    if source.function or source.name in UNNORMALISED:
        return A
    return A / jnp.sqrt(squared(A).sum(axis=0, keepdims=True))


def draw_signal(
    source: Source, noise: Source, key: PRNGKeyArray, A: Any, k: Any, p: Real, ratio: Real
) -> tuple[Inexact[Array, " n"], Inexact[Array, " m"]]:
    """x and y. For a built-in signal, k may be traced."""
    m, n = A.shape
    signal_key, noise_key = _part(key, 1, m, n, k), _part(key, 2, m, n, k)
    if source.function:
        x = _user_array("signal", source.function(signal_key, n, k), (n,))
    else:
        x = source.drawer(SIGNALS)(signal_key, n, min(m, n), k, p)
        real = np.finfo(checks.working_dtype(A, jnp.zeros(()))).dtype
        x = x.astype(np.promote_types(real, "F") if jnp.iscomplexobj(x) else real)
    noisy = noise.drawer(NOISES)
    if noise.name == "x":
        return x, applied(A, noisy(noise_key, x, ratio))
    return x, noisy(noise_key, applied(A, x), ratio)


def applied(A: Any, x: Array) -> Inexact[Array, " m"]:
    return A.mv(x) if isinstance(A, Operator) else matmul(A, x)


def _part(key: PRNGKeyArray, *labels: Any) -> PRNGKeyArray:
    for label in labels:
        key = jax.random.fold_in(key, label)
    return key


def _user_array(name: str, value: Any, shape: tuple[int, ...]) -> Array:
    array = jnp.asarray(checks.as_array(f"the {name} function's result", value))
    if array.shape != shape:
        raise ValueError(f"the {name} function must return shape {shape}, but gave {array.shape}")
    return array.astype(jnp.result_type(array.dtype, jnp.zeros(()).dtype))
