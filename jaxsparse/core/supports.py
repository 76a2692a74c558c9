"""Supports of fixed shape, and the selections that build them.

A support is an array of atom indices in which n marks an unused slot: scatters drop it and
gathers fill it with 0, so padding never collides with an atom. The thresholding solvers keep
supports in ascending order. Equal sets are then equal arrays, and ties go to the lowest index.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact, Int

from jaxsparse._numerics import entry, epsilon, using_bits
from jaxsparse.core.selection import bit_patterns, many_largest

Support = Int[Array, " slots"]

_BLOCK = 32
_MANY = 512  # slots, from which counting beats a heap and a sort


class Sparse(NamedTuple):
    """A sparse vector. Unused slots have index n and value 0."""

    indices: Support
    values: Inexact[Array, " slots"]

    @staticmethod
    def zero(slots: int, n: int, like: Array) -> "Sparse":
        return Sparse(jnp.full(slots, n, jnp.int32), jnp.zeros(slots, like.dtype))

    @staticmethod
    def of(z: Inexact[Array, " n"], indices: Support) -> "Sparse":
        """The entries of `z` on a support."""
        return Sparse(indices, jnp.take(z, indices, mode="fill", fill_value=0))

    @staticmethod
    def in_place(x: Inexact[Array, " n"]) -> "Sparse":
        """A dense x in n slots, each atom in its own, so that `values` is x."""
        return Sparse(jnp.where(x != 0, jnp.arange(x.size, dtype=jnp.int32), x.size), x)

    def packed(self, n: int) -> "Sparse":
        """With the used slots first."""
        slots = self.indices.size
        (order,) = jnp.nonzero(self.indices < n, size=slots, fill_value=slots)
        indices = jnp.take(self.indices, order, mode="fill", fill_value=n)
        return Sparse(indices, Sparse.of(self.values, order).values)

    def same_as(self, other: "Sparse", lengths: Callable[[Support], Array]) -> Bool[Array, ""]:
        """Whether the two differ by rounding at most, in what each term adds to Ax."""
        sizes = lengths(other.indices)
        rounding = 2 * epsilon(self.values) * (sizes * jnp.abs(other.values)).max()
        close = sizes * jnp.abs(self.values - other.values) <= rounding
        return ((self.indices == other.indices) & close).all()

    def dense(self, n: int) -> Inexact[Array, " n"]:
        return self.added_to(jnp.zeros(n, self.values.dtype))

    def added_to(self, z: Inexact[Array, " n"]) -> Inexact[Array, " n"]:
        return z.at[self.indices].add(self.values, mode="drop")


def strongest(z: Inexact[Array, " n"]) -> Int[Array, ""]:
    """The lowest index of the largest |z|.

    On the CPU `argmax` is several times slower than `max`, and `max` is fastest on integers. So
    find the best block by its bit patterns, and look inside.
    """

    def by_blocks(sizes: Array) -> Array:
        keys = bit_patterns(jnp.pad(sizes, (0, -z.size % _BLOCK)).reshape(-1, _BLOCK))
        block = lax.argmax(keys.max(axis=1), 0, jnp.int32)
        return block * _BLOCK + lax.argmax(entry(keys, block), 0, jnp.int32)

    return using_bits(by_blocks, lambda sizes: lax.argmax(sizes, 0, jnp.int32), jnp.abs(z))


def ranked(
    scores: Float[Array, " n"], count: ArrayLike, slots: int
) -> tuple[Float[Array, " slots"], Support]:
    """The `count` best scores, descending, and their indices. A score of 0 is never chosen."""
    n = scores.size
    best, indices = lax.top_k(scores, min(slots, n))
    used = (jnp.arange(best.size) < count) & (best != 0)
    return jnp.where(used, best, 0), jnp.where(used, indices, n)


def largest(z: Inexact[Array, " n"], count: ArrayLike, slots: int) -> Support:
    """Where the `count` largest non-zero |z| are, in ascending order of index."""

    def by_sorting(sizes: Array) -> Support:
        return lax.sort(ranked(sizes, count, slots)[1], is_stable=False)

    if slots >= _MANY and z.size >= 4 * slots:
        return using_bits(lambda sizes: many_largest(sizes, count, slots), by_sorting, jnp.abs(z))
    return by_sorting(jnp.abs(z))


def outside(z: Array, support: Support) -> Array:
    """`z` with zeros on the support."""
    return z.at[support].set(0, mode="drop")


def union(a: Support, b: Support, n: int) -> Support:
    """Every atom of `a` or `b` once, in ascending order, with unused slots in between."""
    merged = lax.sort(jnp.concatenate([a, b]), is_stable=False)
    repeats = jnp.pad(merged[1:] == merged[:-1], (1, 0))
    return jnp.where(repeats, n, merged)


def pruned(x: Sparse, count: ArrayLike, slots: int, n: int) -> Sparse:
    """The `count` largest terms of `x`, whose atoms must ascend."""
    kept = largest(x.values, count, slots)
    indices = jnp.take(x.indices, kept, mode="fill", fill_value=n)
    return Sparse(indices, Sparse.of(x.values, kept).values)


def thresholded(z: Inexact[Array, " n"], k: ArrayLike, slots: int) -> Sparse:
    """The hard thresholding operator H_k(z)."""
    return Sparse.of(z, largest(z, k, slots))


def shrunk(z: Inexact[Array, "*shape"], threshold: ArrayLike) -> Inexact[Array, "*shape"]:
    """Soft thresholding: each modulus lowered by `threshold`, but not past zero."""
    size = jnp.abs(z)
    kept = ~(size <= threshold)
    direction = z / jnp.where(kept, size, 1) if jnp.iscomplexobj(z) else jnp.sign(z)
    return jnp.where(kept, (size - threshold) * direction, 0)


def partially_thresholded(
    z: Inexact[Array, " n"], support: Support, k: ArrayLike, slots: int, l: int
) -> Sparse:
    """H_k(z; support, l), by Proposition 3 of Jain, Tewari and Dhillon (2011)."""
    _, newcomers = ranked(jnp.abs(outside(z, support)), l, l)
    return pruned(Sparse.of(z, union(support, newcomers, z.size)), k, slots, z.size)
