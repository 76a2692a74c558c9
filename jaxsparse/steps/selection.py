"""Order statistics by counting, for the CPU, where `lax.top_k` of many and a sort are slow."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, UInt32

_WORD = 32


def bit_patterns(sizes: Float[Array, "*shape"]) -> Int[Array, "*shape"]:
    """Integers in the same order as `sizes`, which must not be negative."""
    return sizes.view(f"int{8 * sizes.dtype.itemsize}")


def packed_words(flags: Bool[Array, "*batch size"]) -> UInt32[Array, "*batch words"]:
    """32 flags in each word, the first in its lowest bit."""
    padding = [(0, 0)] * (flags.ndim - 1) + [(0, -flags.shape[-1] % _WORD)]
    bits = jnp.pad(flags, padding).reshape(*flags.shape[:-1], -1, _WORD).astype(jnp.uint32)
    places = jnp.broadcast_to(jnp.arange(_WORD, dtype=jnp.uint32), bits.shape)
    return (bits << places).sum(axis=-1, dtype=jnp.uint32)


def many_largest(sizes: Float[Array, " n"], count: ArrayLike, slots: int) -> Int[Array, " slots"]:
    """Where the `count` largest non-zero sizes are, ascending, and then n. Ties go to the first."""
    keys, n = bit_patterns(sizes), sizes.size
    width = 1 << (n // slots).bit_length() // 2
    if width < 4:
        return _largest_keys(keys, count, slots)
    # The largest entries lie in the blocks with the largest maxima.
    blocks = jnp.pad(keys, (0, -n % width)).reshape(-1, width)
    best = _largest_keys(blocks.max(axis=1), count, slots)
    inside = _largest_keys(
        jnp.take(blocks, best, 0, mode="fill", fill_value=0).ravel(), count, slots
    )
    block = jnp.take(best, inside // width, mode="clip")
    return jnp.where(inside < slots * width, block * width + inside % width, n)


def median(sizes: Float[Array, " n"]) -> Float[Array, ""]:
    """The median of numbers that are not negative."""
    return lax.platform_dependent(sizes, cpu=_median_by_counting, default=_median_by_sorting)


def cut_after(sizes: Float[Array, " n"], count: Int[Array, ""]) -> Float[Array, ""]:
    """Halfway between the `count` largest sizes and the rest. `count` is from 1 to n − 1."""

    def by_counting(sizes: Array) -> Array:
        return _cut(bit_patterns(sizes), count)[0].view(sizes.dtype)

    cut = lax.platform_dependent(
        lax.stop_gradient(sizes), cpu=by_counting, default=lambda sizes: jnp.sort(sizes)[-count]
    )
    inside = sizes >= cut
    least, runner_up = jnp.where(inside, sizes, jnp.inf).min(), jnp.where(inside, 0, sizes).max()
    return jnp.where(inside.sum() > count, least, (least + runner_up) / 2)


def _median_by_sorting(sizes: Float[Array, " n"]) -> Float[Array, ""]:
    ordered = jnp.sort(sizes)
    return (ordered[(sizes.size - 1) // 2] + ordered[sizes.size // 2]) / 2


def _median_by_counting(sizes: Float[Array, " n"]) -> Float[Array, ""]:
    keys, half = bit_patterns(sizes), sizes.size // 2 + 1
    lower = jnp.where(keys >= _cut(keys, half)[0], sizes, jnp.inf).min()
    above = sizes > lower
    alone = (sizes.size % 2 == 0) & (above.sum() == half - 1)
    return jnp.where(alone, (lower + jnp.where(above, sizes, jnp.inf).min()) / 2, lower)


def _cut(keys: Int[Array, " n"], count: ArrayLike) -> tuple[Int[Array, ""], Int[Array, ""]]:
    """A cut that exactly `count` keys reach, or else the highest that more do; and how many."""

    def narrowed(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        cut, bit, reached = carry
        higher = (keys >= cut + bit).sum(dtype=jnp.int32)
        enough = higher >= count
        return jnp.where(enough, cut + bit, cut), bit >> 1, jnp.where(enough, higher, reached)

    top_bit = jnp.array(1 << 8 * keys.dtype.itemsize - 2, keys.dtype)
    start = (jnp.zeros_like(top_bit), top_bit, jnp.int32(keys.size))
    cut, _, reached = lax.while_loop(lambda c: (c[1] > 0) & (c[2] > count), narrowed, start)
    return cut, reached


def _largest_keys(keys: Int[Array, " n"], count: ArrayLike, slots: int) -> Int[Array, " slots"]:
    cut, reached = _cut(keys, count)
    cut = jnp.maximum(cut, 1)

    def with_first_ties() -> Array:
        ties = _positions(keys == cut, slots)
        wanted = jnp.arange(slots) < count - (keys > cut).sum()
        return (keys > cut).at[jnp.where(wanted, ties, keys.size)].set(True, mode="drop")

    return _positions(lax.cond(reached > count, with_first_ties, lambda: keys >= cut), slots)


def _positions(mask: Bool[Array, " n"], slots: int) -> Int[Array, " slots"]:
    """`jnp.nonzero`, padded with n, from a running count over packed words rather than entries."""
    words = packed_words(mask)
    counts = lax.population_count(words).astype(jnp.int32)
    ends, slot = jnp.cumsum(counts), jnp.arange(slots, dtype=jnp.int32)
    word = jnp.cumsum(jnp.zeros(slots, jnp.int32).at[ends].add(1, mode="drop"))
    rank = slot - jnp.take(ends - counts, word, mode="clip")
    chosen, place = jnp.take(words, word, mode="clip"), jnp.zeros(slots, jnp.uint32)
    for stride in (16, 8, 4, 2, 1):  # the set bit that has `rank` others below it
        below = lax.population_count(chosen & ((1 << (place + stride)) - 1))
        place = jnp.where(below.astype(jnp.int32) <= rank, place + stride, place)
    return jnp.where(slot < ends[-1], word * _WORD + place.astype(jnp.int32), mask.size)
