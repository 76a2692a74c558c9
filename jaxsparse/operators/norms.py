"""Column norms: of a matrix at any scale, and of an operator from a few products."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact
from scipy import special

from jaxsparse._numerics import epsilon, norm, power_of_two_near, replace_if, squared

FIRST_PROBES, PROBES = 8, 128
ENERGY_ERROR = 0.6
"""A bound on the relative error of an estimated squared norm: five standard deviations."""

_ENOUGH_COLUMNS = 4096  # for the first probes to show a spread of 10% in the norms
_CHANCE = 1e-3  # that equal norms are taken for unequal ones because of one outlier
_ROUNDING = 8  # of a fast transform, in epsilons of its typical output


def column_norms(matrix: Inexact[Array, "m n"]) -> Float[Array, " n"]:
    """Column norms at any scale. They are not finite where a column holds NaN or Inf."""
    squares = squared(matrix).sum(axis=0)

    def without_underflow_or_overflow() -> Array:
        peak = power_of_two_near(jnp.abs(matrix).max(axis=0))
        return peak * jnp.sqrt(squared(matrix / peak[None, :]).sum(axis=0))

    in_range = jnp.isfinite(squares) & (squares > float(jnp.finfo(matrix.dtype).tiny) ** 0.5)
    return replace_if(~in_range.all(), without_underflow_or_overflow, jnp.sqrt(squares))


def from_squares(squares: Float[Array, " n"]) -> Float[Array, " n"]:
    """Norms from squares that an FFT gave, in which a zero column shows as rounding."""
    return jnp.sqrt(jnp.where(squares <= _ROUNDING * epsilon(squares) * squares.mean(), 0, squares))


def by_rows(
    row: Callable[[Array], Array], count: int, n: int, dtype: np.dtype
) -> Float[Array, " n"]:
    """The column norms of `count` rows, which are made one at a time."""
    start = jnp.zeros(n, np.finfo(dtype).dtype)
    norms = lax.fori_loop(0, count, lambda i, norms: jnp.hypot(norms, jnp.abs(row(i))), start)
    return jnp.where(norms <= _ROUNDING / 2 * epsilon(norms) * _root_mean_square(norms), 0, norms)


def estimated(
    rmv: Callable[[Array], Array], shape: tuple[int, int], dtype: np.dtype
) -> Float[Array, " n"]:
    """‖a‖² is the mean of |⟨a, g⟩|² over random g. Equal norms, a common case, need few of them."""
    m, n = shape

    def from_probes(count: int) -> tuple[Array, Array]:
        def row(i: Array) -> Array:
            g = jax.random.normal(jax.random.fold_in(jax.random.key(0), i), (m,), dtype)
            return rmv(g * ((m / count) ** 0.5 / norm(g)))

        norms = by_rows(row, count, n, dtype)
        common = _root_mean_square(norms)
        equal = _by_chance(squared(norms / common), count * (2 if dtype.kind == "c" else 1))
        return jnp.where(equal, common, norms), equal

    if n < _ENOUGH_COLUMNS:
        return from_probes(PROBES)[0]
    rough, equal = from_probes(FIRST_PROBES)
    return replace_if(~equal, lambda: from_probes(PROBES)[0], rough)


def _root_mean_square(norms: Float[Array, " n"]) -> Float[Array, ""]:
    peak = power_of_two_near(norms.max())
    return peak * norm(norms / peak) / norms.size**0.5


def _by_chance(ratios: Float[Array, " n"], freedom: int) -> Bool[Array, ""]:
    """Whether these look like χ² variables over their degrees of freedom."""
    n, half = ratios.size, freedom / 2
    low, high = (float(special.gammaincinv(half, p)) / half for p in (_CHANCE / n, 1 - _CHANCE / n))
    spread = float(special.polygamma(1, half)) * (1 + 7 / n**0.5)
    return (jnp.log(ratios).var() <= spread) & (low <= ratios.min()) & (ratios.max() <= high)
