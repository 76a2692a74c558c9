"""Reshaping and mapping over pytrees whose arrays are stacked along their leading axes."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

T = TypeVar("T")
U = TypeVar("U")


def length(stack: Any) -> int:
    return len(jax.tree.leaves(stack)[0])


def index(stack: T, where: int | slice | None) -> T:
    return jax.tree.map(lambda a: a[where], stack)


def swap_first_axes(stack: T) -> T:
    return jax.tree.map(lambda a: jnp.swapaxes(a, 0, 1), stack)


def merge_axes(stack: T, axis: int) -> T:
    """Make one axis of `axis` and the next."""
    return jax.tree.map(lambda a: lax.collapse(a, axis, axis + 2), stack)


def split_axis(stack: T, axis: int, sizes: tuple[int, int]) -> T:
    return jax.tree.map(lambda a: a.reshape(*a.shape[:axis], *sizes, *a.shape[axis + 1 :]), stack)


def in_groups(stack: T, count: int) -> T:
    """Split the first axis into `count` equal groups, filling up the last with zeros."""
    size = -(-length(stack) // count)

    def padded(a: Array) -> Array:
        return jnp.pad(a, [(0, count * size - len(a))] + [(0, 0)] * (a.ndim - 1))

    return split_axis(jax.tree.map(padded, stack), 0, (count, size))


def map_blocks(function: Callable[[T], U], stack: T, width: int) -> U:
    """Apply a function of stacks to equal blocks of at most `width` items, one after another.

    `lax.map(batch_size=...)` would compile the function a second time for the remainder.
    """
    if length(stack) <= width:
        return function(stack)
    blocks = in_groups(stack, -(-length(stack) // width))
    return index(merge_axes(lax.map(function, blocks), 0), slice(length(stack)))


def map_in_chunks(function: Callable[[T], U], stack: T, width: int) -> U:
    """Apply a function to each item, at most `width` of them at a time."""
    if length(stack) == 1:
        return index(function(index(stack, 0)), None)
    if width <= 1:
        return lax.map(function, stack)
    return map_blocks(jax.vmap(function), stack, width)
