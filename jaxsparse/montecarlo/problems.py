"""One random problem, as a trial draws it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Inexact, PRNGKeyArray

from jaxsparse.basics import checks
from jaxsparse.basics.checks import Count, Real
from jaxsparse.ensembles import drawing
from jaxsparse.ensembles.drawing import Matrix, Named, Signal
from jaxsparse.ensembles.noises import noise_ratio
from jaxsparse.ensembles.signals import DEFAULT_P

_draw_built_in_matrix = jax.jit(drawing.draw_matrix, static_argnums=(0, 2, 3))
_draw_built_in_signal = jax.jit(drawing.draw_signal, static_argnums=(0, 1))


class Problem(NamedTuple):
    """A matrix, the true sparse signal, and its measurements."""

    A: Inexact[Array, "m n"]
    x: Inexact[Array, " n"]
    y: Inexact[Array, " m"]


def problem(
    key: PRNGKeyArray,
    m: int,
    n: int,
    k: Count,
    matrix: Matrix = "gaussian",
    signal: Signal = "signs",
    snr_db: Real | None = None,
    *,
    noise: Named = "y",
    p: Real = DEFAULT_P,
) -> Problem:
    """Draw A, a k-sparse x on a uniformly random support, and y.

    Trial t of `success_rate(solver, key, ...)` is `problem(jax.random.fold_in(key, t), ...)`.

    Args:
        matrix: A name from `docs/montecarlo.md`, such as "gaussian", or a table with its parameter,
            such as `{"name": "conditioned", "condition": 30}`. Or an m×n array, an operator, or a
            JAX function `(key, m, n) -> A`; these are used as they are.
        signal: Likewise, such as "signs" (±1) or "gaussian". Or a JAX function `(key, n, k) -> x`.
        snr_db: The exact signal-to-noise ratio, or None for no noise.
        noise: "y" gives y = Ax + e for a Gaussian e. "x" gives y = A(x + e), and returns the clean
            x. The other kinds are "fixed", "impulsive" and "quantised".

    >>> import jax, jaxsparse as js
    >>> A, x, y = js.montecarlo.problem(jax.random.key(0), 20, 50, 3)
    >>> A.shape, abs(x).sum().item(), y.shape
    ((20, 50), 3.0, (20,))
    """
    key = checks.random_key(key)
    matrices, signals = drawing.matrix_source(matrix), drawing.signal_source(signal)
    m, n = drawing.checked_shape(m, n, matrices)
    if not checks.is_traced(k):
        k = checks.static_integer("k", k, 0, min(m, n), "min(m, n)")
    p = checks.real_number("p", p, zero_allowed=False)
    drawing.check_noise_level(noises := drawing.noise_source(noise), snr_db)
    A = matrices.fixed
    if A is None:
        draw_matrix = drawing.draw_matrix if matrices.function else _draw_built_in_matrix
        A = draw_matrix(matrices, key, m, n)
    draw_signal = drawing.draw_signal if signals.function else _draw_built_in_signal
    x, y = draw_signal(signals, noises, key, A, k, p, noise_ratio(snr_db))
    if checks.is_traced(k) or checks.is_traced(p):  # so they could not be refused
        x, y = (jnp.where((k >= 0) & (k <= min(m, n)) & (p > 0), v, jnp.nan) for v in (x, y))
    return Problem(A, x, y)
