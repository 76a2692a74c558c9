"""Supports of fixed shape, and the selections that build them.

A support is an array of atom indices in which n marks an unused slot: scatters drop it and
gathers fill it with 0, so padding never collides with an atom. The thresholding solvers keep
supports in ascending order. Equal sets are then equal arrays, and ties go to the lowest index.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, NoReturn, TypeVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact, Int

from jaxsparse.basics import one_hot, rounding
from jaxsparse.basics.numerics import entry, epsilon
from jaxsparse.basics.tangents import with_derivative_of
from jaxsparse.steps.groups import Groups
from jaxsparse.steps.selection import bit_patterns, many_largest

Support = Int[Array, " slots"]

_BLOCK = 32
_MANY = 512  # slots, from which counting beats a heap and a sort

T = TypeVar("T")


class Sparse(NamedTuple):
    """A sparse vector in a fixed number of slots.

    Attributes:
        indices: The atom in each slot, which is its support. An unused slot holds n.
        values: The coefficient in each slot. An unused slot holds 0.
    """

    indices: Support
    values: Inexact[Array, " slots"]

    @staticmethod
    def zero(slots: int, n: int, like: Array) -> "Sparse":
        """One with no slot in use, and the dtype of `like`."""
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

        def by_counting() -> Sparse:
            (order,) = jnp.nonzero(self.indices < n, size=slots, fill_value=slots)
            indices = jnp.take(self.indices, order, mode="fill", fill_value=n)
            return Sparse(indices, Sparse.of(self.values, order).values)

        def by_sorting() -> Sparse:
            unused, indices, values = lax.sort((self.indices >= n, *self))
            return Sparse(jnp.where(unused, n, indices), jnp.where(unused, 0, values))

        return lax.platform_dependent(tpu=by_sorting, default=by_counting)

    def without_repeats(self, n: int) -> "Sparse":
        """The same vector, with each atom in the first of its slots alone."""
        slots = jnp.arange(self.indices.size, dtype=jnp.int32)
        atoms = jnp.where((self.indices >= 0) & (self.indices < n), self.indices, n)
        first = jnp.full(n + 1, slots.size, jnp.int32).at[atoms].min(slots)[atoms]
        values = jnp.zeros_like(self.values).at[first].add(jnp.where(atoms < n, self.values, 0))
        return Sparse(jnp.where(first == slots, atoms, n), values)

    def same_as(self, other: "Sparse", lengths: Callable[[Support], Array]) -> Bool[Array, ""]:
        """Whether the two differ by rounding at most, in what each term adds to Ax."""
        sizes = lengths(self.indices)
        slack = rounding.STEP * epsilon(self.values) * (sizes * jnp.abs(self.values)).max()
        close = sizes * jnp.abs(self.values - other.values) <= slack
        return ((self.indices == other.indices) & close & (slack < jnp.inf)).all()

    def __add__(self, other: object) -> NoReturn:  # rather than join or repeat tuples
        raise TypeError("a Sparse has no arithmetic; use x.dense(n), x.added_to(z) or x.values")

    __radd__ = __sub__ = __mul__ = __rmul__ = __add__  # type: ignore[misc]

    def dense(self, n: int) -> Inexact[Array, " n"]:
        """As a vector of length n."""
        return self.added_to(jnp.zeros(n, self.values.dtype))

    def added_to(self, z: Inexact[Array, " n"]) -> Inexact[Array, " n"]:
        """The sum of this and a dense z."""
        return _on_a_tpu(
            z,
            jnp.shape(self.indices),
            lambda: z + one_hot.scattered(self.indices, self.values, z.size).astype(z.dtype),
            lambda: z.at[self.indices].add(self.values, mode="drop"),
        )


def strongest(z: Inexact[Array, " n"]) -> Int[Array, ""]:
    """The index of the largest |z|. Ties go to the lowest."""

    # On the CPU `argmax` is several times slower than `max`, and `max` is fastest on integers. So
    # find the best block by its bit patterns, and look inside.
    def by_blocks(sizes: Array) -> Array:
        keys = bit_patterns(jnp.pad(sizes, (0, -z.size % _BLOCK)).reshape(-1, _BLOCK))
        block = lax.argmax(keys.max(axis=1), 0, jnp.int32)
        return block * _BLOCK + lax.argmax(entry(keys, block), 0, jnp.int32)

    plain = partial(lax.argmax, axis=0, index_dtype=jnp.int32)
    return lax.platform_dependent(jnp.abs(z), cpu=by_blocks, default=plain)


def ranked(
    scores: Float[Array, " n"], count: ArrayLike, slots: int
) -> tuple[Float[Array, " slots"], Support]:
    """The `count` best scores, best first, and their indices, both in `slots` slots.

    A score of 0 is never chosen. `count` may be traced, and `slots` is a Python int.
    """
    n = scores.size
    best, indices = lax.top_k(scores, min(slots, n))
    used = (jnp.arange(best.size) < count) & (best != 0)
    return jnp.where(used, best, 0), jnp.where(used, indices, n)


def largest(
    z: Inexact[Array, " n"], count: ArrayLike, slots: int, groups: Groups | None = None
) -> Support:
    """The support of the `count` largest non-zero |z|, in ascending order of index.

    `count` may be traced. `slots`, the length of the result, is a Python int of at most n. With
    `groups` both count groups, whose size is their 2-norm, and the result has room for their atoms.
    """
    if groups is not None:
        return groups.atoms_of(ranked(groups.norms(z), count, slots)[1])

    def by_sorting(sizes: Array) -> Support:
        return _ascending(ranked(sizes, count, slots)[1])

    if slots >= _MANY and z.size >= 4 * slots:
        by_counting = partial(many_largest, count=count, slots=slots)
        return lax.platform_dependent(jnp.abs(z), cpu=by_counting, default=by_sorting)
    return by_sorting(jnp.abs(z))


def outside(z: Array, support: Support) -> Array:
    """`z` with zeros on the support."""

    def by_product() -> Array:
        marks = one_hot.scattered(support, jnp.ones(support.shape, jnp.bfloat16), z.size)
        return jnp.where(marks > 0, jnp.zeros_like(z), z)

    support = jnp.asarray(support)
    return _on_a_tpu(z, support.shape, by_product, lambda: z.at[support].set(0, mode="drop"))


def count_used(support: Support, n: int, groups: Groups | None = None) -> Int[Array, ""]:
    """How many atoms a support holds, or how many `groups`."""
    return (support < n).sum(dtype=jnp.int32) if groups is None else groups.count_in(support)


def union(a: Support, b: Support, n: int, slots: int | None = None) -> Support:
    """Every atom of `a` or `b` once, in ascending order.

    The result is as long as both together, and a repeat leaves an unused slot. With `slots` it has
    that length and no gaps, and atoms that do not fit are lost.
    """
    merged = _ascending(jnp.concatenate([a, b]))
    repeats = jnp.pad(merged[1:] == merged[:-1], (1, 0))
    merged = jnp.where(repeats, n, merged)
    if slots is None:
        return merged
    padded = jnp.pad(merged, (0, max(slots - merged.size, 0)), constant_values=n)
    return _ascending(padded)[:slots]


def pruned(x: Sparse, count: ArrayLike, slots: int, n: int, groups: Groups | None = None) -> Sparse:
    """The `count` largest non-zero terms of `x`, in their order, in `slots` slots.

    `groups` is as in `largest`, and puts the terms in ascending order of index.
    """
    if groups is not None:
        return thresholded(x.dense(n), count, slots, groups)
    kept = largest(x.values, count, slots)
    kept = jnp.pad(kept, (0, slots - kept.size), constant_values=x.indices.size)
    indices = jnp.take(x.indices, kept, mode="fill", fill_value=n)
    return Sparse(indices, Sparse.of(x.values, kept).values)


def thresholded(
    z: Inexact[Array, " n"], k: ArrayLike, slots: int, groups: Groups | None = None
) -> Sparse:
    """Hard thresholding: the entries of z on `largest(z, k, slots, groups)`."""

    def by_gathering() -> Sparse:
        return Sparse.of(z, largest(z, k, slots, groups))

    def by_sorting() -> Sparse:  # `lax.top_k` is a sort there too, which can carry the values along
        still = lax.stop_gradient(z)
        keys = jnp.where(jnp.isnan(still), -jnp.inf, -jnp.abs(still))
        indices, values = lax.sort((keys, jnp.arange(z.size, dtype=jnp.int32), still))[1:]
        used = (jnp.arange(slots) < k) & (values[:slots] != 0)
        indices = jnp.where(used, indices[:slots], z.size)
        indices, values = one_hot.sorted_by_first(indices, values[:slots])
        values = jnp.where(indices < z.size, values, 0)
        return Sparse(indices, with_derivative_of(_entries, values, z, indices))

    if groups is not None or slots > min(z.size, one_hot.MOST_SORTED):
        return by_gathering()
    return _on_a_tpu(z, (slots,), by_sorting, by_gathering)


def shrunk(z: Inexact[Array, "*shape"], threshold: ArrayLike) -> Inexact[Array, "*shape"]:
    """Soft thresholding: each modulus lowered by `threshold`, but not past zero."""
    size = jnp.abs(z)
    kept = ~(size <= threshold)
    direction = z / jnp.where(kept, size, 1) if jnp.iscomplexobj(z) else jnp.sign(z)
    return jnp.where(kept, (size - threshold) * direction, 0)


def partially_thresholded(
    z: Inexact[Array, " n"],
    support: Support,
    k: ArrayLike,
    slots: int,
    l: int,
    groups: Groups | None = None,
) -> Sparse:
    """The k largest entries of z with at most l from outside `support`, in `slots` slots.

    This is Proposition 3 of Jain, Tewari and Dhillon (2011). `groups` is as in `largest`.
    """
    newcomers = largest(outside(z, support), l, l, groups)
    return pruned(Sparse.of(z, union(support, newcomers, z.size)), k, slots, z.size, groups)


def _entries(z: Inexact[Array, " n"], indices: Support) -> Inexact[Array, " slots"]:
    return Sparse.of(z, indices).values


def _ascending(indices: Support) -> Support:
    def by_comparing(indices: Support) -> Support:
        return one_hot.sorted_by_first(indices)[0]

    by_sorting = partial(lax.sort, is_stable=False)
    if indices.size > one_hot.MOST_SORTED:
        return by_sorting(indices)
    return lax.platform_dependent(indices, cpu=by_sorting, default=by_comparing)


def _on_a_tpu(
    z: Array, slots: tuple[int, ...], special: Callable[[], T], usual: Callable[[], T]
) -> T:
    if z.ndim != 1 or len(slots) != 1 or slots[0] * z.size > one_hot.MOST_PAIRS:
        return usual()
    return lax.platform_dependent(tpu=special, default=usual)
