"""Short sorts and scatters as dense comparisons and products, for accelerators.

A TPU gathers and scatters one entry at a time, and pads a short last axis to 128 entries.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Inexact, Int

from jaxsparse.basics.numerics import matmul

MOST_SORTED = 128
"""Up to so many keys, comparing all pairs beats a sort."""

MOST_PAIRS = 2**17
"""Up to so many slots times atoms, a product beats a TPU's scatter."""

_COLUMN_BITS = 5


@jax.custom_batching.custom_vmap
def sorted_by_first(*arrays: Array) -> Sequence[Array]:
    """Each array in the ascending order of the first, along the first axis. Ties stay in order."""
    keys = arrays[0]
    rows, columns = (lax.broadcasted_iota(jnp.int32, (len(keys), *keys.shape), d) for d in (0, 1))
    ranks = (keys[:, None] < keys[None, :] + (rows < columns)).sum(axis=0, dtype=jnp.int32)
    moves = ranks[:, None] == columns
    return [jnp.where(moves, array[:, None], 0).sum(axis=0, dtype=array.dtype) for array in arrays]


@sorted_by_first.def_vmap
def _with_the_batch_last(size: int, batched: Sequence[bool], *arrays: Array) -> Any:
    stacks = [
        jnp.moveaxis(a if own else jnp.broadcast_to(a, (size, *a.shape)), 0, -1)
        for a, own in zip(arrays, batched, strict=True)
    ]
    results = lax.optimization_barrier(sorted_by_first(*lax.optimization_barrier(stacks)))
    return [jnp.moveaxis(result, -1, 0) for result in results], [True] * len(arrays)


def scattered(
    indices: Int[Array, " slots"], values: Inexact[Array, " slots"], n: int
) -> Inexact[Array, " n"]:
    """The sum of the values at each of n places. One that is not finite spoils its neighbours.

    The places form a table, so this is the product of one-hot rows and one-hot columns.
    """
    width = 1 << _COLUMN_BITS
    rows = (indices >> _COLUMN_BITS)[:, None] == jnp.arange(-(-n // width))[None, :]
    columns = (indices & (width - 1))[:, None] == jnp.arange(width)[None, :]
    return matmul(
        (rows.astype(values.dtype) * values[:, None]).T, columns.astype(values.dtype)
    ).ravel()[:n]
