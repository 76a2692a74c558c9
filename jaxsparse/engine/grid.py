"""The axes of a batch. A batch of signals is one axis, and each `vmap` adds another."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxsparse.basics import stacks

Function = Callable[[list[Array], Any], Any]


@dataclass(frozen=True)
class Grid:
    """Which arrays vary along each axis. An array has its own axes in front, in this order."""

    axes: tuple[tuple[bool, ...], ...] = ()

    def enlarged(self, varying: Sequence[bool]) -> "Grid":
        return Grid((tuple(varying), *self.axes))

    def axes_of(self, leaf: int) -> list[int]:
        return [axis for axis, varying in enumerate(self.axes) if varying[leaf]]

    def sizes(self, leaves: Sequence[Any]) -> tuple[int, ...]:
        owners = (varying.index(True) for varying in self.axes)
        return tuple(
            leaves[leaf].shape[self.axes_of(leaf).index(axis)] for axis, leaf in enumerate(owners)
        )

    def mapped(self, function: Function, width: int) -> Function:
        """`function` of the leaves and of a tree that has every axis, for all problems.

        At most `width` run at once, in the backward pass too.
        """
        if not self.axes:
            return function
        varying, inner = self.axes[0], Grid(self.axes[1:]).mapped(function, width)

        def over_first_axis(leaves: list[Array], tree: Any) -> Any:
            own, shared = eqx.partition(leaves, list(varying))

            def one(stack: Any) -> Any:
                return inner(eqx.combine(stack[0], shared), stack[1])

            size, *rest = self.sizes(leaves)
            at_once = max(width // max(math.prod(rest), 1), 1)
            if size <= at_once:
                return jax.vmap(one)((own, tree))
            return stacks.map_blocks(jax.checkpoint(jax.vmap(one)), (own, tree), at_once)

        return over_first_axis


@dataclass(frozen=True)
class Flattening:
    """A grid seen as two axes: matrices, and signals that share a matrix."""

    grid: Grid
    sizes: tuple[int, ...]
    groups: tuple[list[int], list[int]]  # the grid's axes that make up each of the two

    @staticmethod
    def of(grid: Grid, leaves: Sequence[Array], matrix_leaves: int) -> "Flattening":
        """The first `matrix_leaves` of the leaves describe the matrix."""
        matrices = [axis for axis, varying in enumerate(grid.axes) if any(varying[:matrix_leaves])]
        signals = [axis for axis in range(len(grid.axes)) if axis not in matrices]
        return Flattening(grid, grid.sizes(leaves), (matrices, signals))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(math.prod(self.sizes[axis] for axis in group) for group in self.groups)

    def flattened(self, leaves: Sequence[Array]) -> list[Array]:
        """Each with the two axes in front, of length 1 where it does not vary."""
        return [self._flat(leaf, self.grid.axes_of(i)) for i, leaf in enumerate(leaves)]

    def flattened_result(self, array: Array) -> Array:
        """The same for an array that has every axis of the grid. `restored` undoes it."""
        return self._flat(array, list(range(len(self.sizes))))

    def summed(self, cotangent: Array, place: int, leaf: Array) -> Array:
        """The cotangent of a leaf, from one with the two axes in front and the others merged."""

        def spread(leaf: Array) -> Array:
            flat = self._flat(leaf, self.grid.axes_of(place))
            return jnp.broadcast_to(
                flat.reshape(*flat.shape[:2], cotangent.shape[2]), cotangent.shape
            )

        return jax.linear_transpose(spread, leaf)(cotangent)[0]

    def restored(self, array: Array) -> Array:
        order = [*self.groups[0], *self.groups[1]]
        array = array.reshape((*(self.sizes[axis] for axis in order), *array.shape[2:]))
        return jnp.moveaxis(array, range(len(order)), order)

    def _flat(self, array: Array, own: list[int]) -> Array:
        used = [group if set(group) & set(own) else [] for group in self.groups]
        order, rest = [*used[0], *used[1]], array.shape[len(own) :]
        present = [axis for axis in order if axis in own]
        array = jnp.moveaxis(array, [own.index(axis) for axis in present], range(len(own)))
        if present != order:
            array = jnp.expand_dims(array, [i for i, axis in enumerate(order) if axis not in own])
            array = jnp.broadcast_to(array, (*(self.sizes[axis] for axis in order), *rest))
        return array.reshape((*(math.prod(self.sizes[axis] for axis in g) for g in used), *rest))
