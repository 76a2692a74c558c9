"""Column norms: of a matrix at any scale, and of an operator from a few products."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # which loads a submodule on first use
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact

from jaxsparse.basics import rounding
from jaxsparse.basics.numerics import (
    entry,
    epsilon,
    matmul,
    norm,
    power_of_two_near,
    replace_if,
    safe_root,
    squared,
)
from jaxsparse.basics.tangents import with_tangent

FIRST_PROBES, PROBES = 8, 128
ENERGY_ERROR = 0.6
"""A bound on the relative error of an estimated squared norm: five standard deviations."""

_LARGE, _ROWS_AT_ONCE = 2**22, 8
_ENOUGH_COLUMNS = 4096  # for the first probes to show a spread of 10% in the norms
_CHANCE = 1e-3  # that equal norms are taken for unequal ones because of one outlier


def column_norms(matrix: Inexact[Array, "m n"]) -> Float[Array, " n"]:
    """Column norms at any scale. They are not finite where a column holds NaN or Inf."""
    return with_tangent(_norms_tangent, _column_norms(lax.stop_gradient(matrix)), matrix)


def _norms_tangent(norms: Array, primals: Any, tangents: Any) -> Array:
    units = primals[0] / jnp.where(norms > 0, norms, 1)[None, :]
    return (units.conj() * tangents[0]).real.sum(axis=0)


def _column_norms(matrix: Inexact[Array, "m n"]) -> Float[Array, " n"]:
    squares = _down_columns(matrix, squared, jnp.add)

    def without_underflow_or_overflow() -> Array:
        peak = power_of_two_near(_down_columns(matrix, jnp.abs, jnp.maximum))
        return peak * jnp.sqrt(_down_columns(matrix, lambda row: squared(row / peak), jnp.add))

    in_range = jnp.isfinite(squares) & (squares > float(jnp.finfo(matrix.dtype).tiny) ** 0.5)
    return replace_if(~in_range.all(), without_underflow_or_overflow, jnp.sqrt(squares))


def _down_columns(
    matrix: Inexact[Array, "m n"], size: Callable[[Array], Array], join: Any
) -> Float[Array, " n"]:
    """Join the `size` of each row, by `jnp.add` or `jnp.maximum`."""

    def at_once(rows: Array) -> Array:
        return join.reduce(jax.vmap(size)(rows), axis=0, initial=0)

    # On the CPU, XLA's own reduction of a large matrix can copy it, or be 50 times slower.
    def by_rows(rows: Array) -> Array:
        def joined(i: Array, total: Array) -> Array:
            block = (size(entry(rows, i * _ROWS_AT_ONCE + j)) for j in range(_ROWS_AT_ONCE))
            return reduce(join, block, total)

        rounds = len(rows) // _ROWS_AT_ONCE
        return lax.fori_loop(0, rounds, joined, at_once(rows[rounds * _ROWS_AT_ONCE :]))

    if matrix.size < _LARGE:
        return at_once(matrix)
    return lax.platform_dependent(matrix, cpu=by_rows, default=at_once)


def on_rows(matrix: Inexact[Array, "m n"], observed: Bool[Array, " m"]) -> Float[Array, " n"]:
    """Column norms over some rows, by products that a batch of patterns can share."""
    unit = power_of_two_near(column_norms(lax.stop_gradient(matrix)))
    shares, weights = matrix / unit[None, :], observed.astype(unit.dtype)
    squares = matmul(weights, squared(shares))
    # Where the other rows hold nearly all of a column, these squares underflow.
    boost = 2.0 ** (-jnp.finfo(unit.dtype).minexp // 2)
    small = jnp.where(jnp.abs(shares) * boost**0.5 <= 2, shares, 0)
    boosted = matmul(weights, squared(small * boost))
    return unit * jnp.where(squares * boost > 1, safe_root(squares), safe_root(boosted) / boost)


def from_squares(squares: Float[Array, " n"]) -> Float[Array, " n"]:
    """Norms from squares that an FFT gave, in which a zero column shows as rounding."""
    lost = squares <= rounding.TRANSFORM * epsilon(squares) * squares.mean()
    return jnp.sqrt(jnp.where(lost, 0, squares))


def by_rows(
    row: Callable[[Array], Array], count: int, n: int, dtype: np.dtype
) -> Float[Array, " n"]:
    """The column norms of `count` rows, which are made one at a time."""
    start = jnp.zeros(n, np.finfo(dtype).dtype)
    norms = lax.fori_loop(0, count, lambda i, norms: jnp.hypot(norms, jnp.abs(row(i))), start)
    lost = norms <= rounding.TRANSFORM / 2 * epsilon(norms) * _root_mean_square(norms)
    return jnp.where(lost, 0, norms)


def estimated(
    rmv: Callable[[Array], Array], shape: tuple[int, int], dtype: np.dtype
) -> Float[Array, " n"]:
    """‖a‖² is the mean of |⟨a, g⟩|² over random g. Equal norms, a common case, need few of them."""
    m, n = shape

    def from_probes(count: int) -> tuple[Array, Array]:
        def half(key: Array) -> Array:
            def row(i: Array) -> Array:
                g = jax.random.normal(jax.random.fold_in(key, i), (m,), dtype)
                return rmv(g * ((m / count) ** 0.5 / norm(g)))

            return by_rows(row, count // 2, n, dtype)

        halves = lax.map(half, jax.random.split(jax.random.key(0)))
        norms = jnp.hypot(*halves)
        common = _root_mean_square(norms)
        equal = _by_chance(squared(halves / common), count * (2 if dtype.kind == "c" else 1))
        return jnp.where(equal, common, norms), equal

    if n < _ENOUGH_COLUMNS:
        return from_probes(PROBES)[0]
    rough, equal = from_probes(FIRST_PROBES)
    return replace_if(~equal, lambda: from_probes(PROBES)[0], rough)


def _root_mean_square(norms: Float[Array, " n"]) -> Float[Array, ""]:
    peak = power_of_two_near(norms.max())
    return peak * norm(norms / peak) / norms.size**0.5


def _by_chance(halves: Float[Array, "2 n"], freedom: int) -> Bool[Array, ""]:
    """Whether two estimates, of half the mean each, are like independent χ² variables."""
    n, shape = halves.shape[1], freedom / 2
    low, high = (
        float(scipy.special.gammaincinv(shape, p)) / shape for p in (_CHANCE / n, 1 - _CHANCE / n)
    )
    first, second = (logs - logs.mean() for logs in jnp.log(halves))
    noise, whole = float(scipy.special.polygamma(1, shape / 2)), halves.sum(axis=0)
    unrelated = (first * second).mean() <= 3.5 * noise / n**0.5
    independent = (first - second).var() >= noise  # not so for coherent columns
    return unrelated & independent & (low <= whole.min()) & (whole.max() <= high)
