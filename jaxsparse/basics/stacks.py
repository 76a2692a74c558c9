"""Mapping over a stack: a pytree whose arrays have one item for each index of their first axis.

An array whose first axis has length 1 serves all items, and is never copied for each.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.export import is_symbolic_dim
from jaxtyping import Array

T = TypeVar("T")
U = TypeVar("U")


def length(stack: Any) -> int:
    return next((array.shape[0] for array in jax.tree.leaves(stack) if _varies(array)), 1)


def index(stack: T, where: int | slice | None) -> T:
    return jax.tree.map(lambda array: array[where], stack)


def own_and_shared(stack: T) -> tuple[T, T]:
    """The arrays that differ between items, and the one item of each of the others."""
    own, shared = eqx.partition(stack, _varies)
    return own, index(shared, 0)


def taken(stack: T, places: tuple[Array, ...]) -> T:
    """Some items, by an array of indices for each of the first axes. What all share stays so."""

    def items(array: Array) -> Array:
        sizes = array.shape[: len(places)]
        if all(size == 1 for size in sizes):
            return array
        return array[tuple(0 if size == 1 else at for size, at in zip(sizes, places, strict=True))]

    return jax.tree.map(items, stack)


def map_blocks(function: Callable[[T], U], stack: T, width: int) -> U:
    """Apply a function of stacks to equal blocks of at most `width` items, one after another.

    `lax.map(batch_size=...)` would compile the function a second time for the remainder.
    """
    items = length(stack)
    if is_symbolic_dim(items) or items <= width:
        return function(stack)
    own, shared = eqx.partition(stack, _varies)
    blocks = _in_blocks(own, -(-items // width))
    results = lax.map(lambda block: function(eqx.combine(block, shared)), blocks)
    return jax.tree.map(lambda array: lax.collapse(array, 0, 2)[:items], results)


def map_items(function: Callable[[T], U], stack: T, width: int) -> U:
    """Apply a function to each item, at most `width` of them at a time."""
    own, shared = own_and_shared(stack)
    if length(stack) == 1:
        return index(function(shared), None)

    def on_item(item: T) -> U:
        return function(eqx.combine(item, shared))

    return lax.map(on_item, own) if width <= 1 else map_blocks(jax.vmap(on_item), own, width)


def _varies(array: Array) -> bool:
    return array.shape[0] != 1


def _in_blocks(stack: T, count: int) -> T:
    size = -(-length(stack) // count)

    def in_blocks(array: Array) -> Array:
        filling = jnp.broadcast_to(array[-1:], (count * size - len(array), *array.shape[1:]))
        return jnp.concatenate([array, filling]).reshape(count, size, *array.shape[1:])

    return jax.tree.map(in_blocks, stack)
