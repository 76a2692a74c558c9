"""Groups of atoms that enter and leave a support together."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from jaxsparse.basics import checks
from jaxsparse.basics.numerics import safe_root, squared
from jaxsparse.basics.parameters import weights_parameter
from jaxsparse.steps.problem import CHANNELS


class Groups(eqx.Module):
    """A partition of the atoms. Unlike plain labels, it can be an argument of `jax.jit`.

    Attributes:
        labels: Each atom's group, from 0 in the order of the caller's labels. An atom that must
            not be chosen has `count`.
        sizes: Those of the groups, largest first.
        joint: Whether a group also spans the channels of a joint solve. If the caller gave no
            groups, each atom is then one.
    """

    labels: Int[Array, " n"]
    sizes: tuple[int, ...] = eqx.field(static=True)
    joint: bool = eqx.field(default=False, static=True)

    @staticmethod
    def of(groups: Any, n: int) -> "Groups":
        """From an integer label for each of n atoms, or from the size of consecutive blocks."""
        labels: Any
        if isinstance(groups, Groups):
            labels, sizes = groups.labels, groups.sizes
        else:
            given = _checked_labels(groups, n)
            _, places, counts = np.unique(given, return_inverse=True, return_counts=True)
            labels, sizes = places.astype(np.int32), tuple(np.sort(counts)[::-1].tolist())
        if labels.shape != (n,):
            raise ValueError(
                f"groups needs one label for each of the {n} atoms, but has shape {labels.shape}"
            )
        return Groups(labels, sizes)

    @property
    def count(self) -> int:
        """How many groups there are."""
        return len(self.sizes)

    def room(self, count: int) -> int:
        """The most atoms that so many groups can have."""
        return sum(self.sizes[:count])

    def norms(self, z: Inexact[Array, " n"]) -> Float[Array, " count"]:
        """The 2-norm of z on each group."""
        squares = lax.psum(squared(z), CHANNELS) if self.joint else squared(z)
        if self._are_atoms:
            return safe_root(jnp.where(self.labels < self.count, squares, 0))
        return safe_root(jax.ops.segment_sum(squares, self.labels, self.count))

    def spread(self, values: Array) -> Array:
        """For each atom, its group's value."""
        return jnp.take(values, self.labels, mode="fill", fill_value=0)

    def atoms_of(self, chosen: Int[Array, " most"]) -> Int[Array, " slots"]:
        """The ascending support of some groups, among which `count` marks an unused place."""
        if self._are_atoms:
            return lax.sort(jnp.take(self.labels, chosen, mode="fill", fill_value=self.count))
        marks = jnp.zeros(self.count, bool).at[chosen].set(True, mode="drop")
        slots, n = self.room(chosen.size), self.labels.size
        return jnp.nonzero(self.spread(marks), size=slots, fill_value=n)[0].astype(jnp.int32)

    def count_in(self, support: Int[Array, " slots"]) -> Int[Array, ""]:
        """How many groups a support touches."""
        labels = jnp.take(self.labels, support, mode="fill", fill_value=self.count)
        return jnp.zeros(self.count, jnp.int32).at[labels].set(1, mode="drop").sum(dtype=jnp.int32)

    def among(self, usable: Bool[Array, " n"]) -> "Groups":
        """Without the other atoms."""
        return replace(self, labels=jnp.where(usable, self.labels, self.count))

    @property
    def _are_atoms(self) -> bool:
        return self.joint and self.count == self.labels.size


def weights_by_atom(name: str, value: Any, n: int, groups: Any) -> Any:
    """Like `weights_parameter`. With `groups`, all atoms of a group must have one weight.

    There may then also be one number for each group, in the order of their labels.
    """
    if groups is None or not np.ndim(value):
        return weights_parameter(name, value, n)
    partition = Groups.of(groups, n)
    labels, count = partition.labels, partition.count
    if np.shape(value) == (count,):
        weights = weights_parameter(name, value, count)
        return (jnp.asarray(weights) if checks.is_traced(labels) else weights)[labels]
    if np.shape(value) == (n,) and not (checks.is_traced(value) or checks.is_traced(labels)):
        weights, of_groups = weights_parameter(name, value, n), np.zeros(count)
        of_groups[labels] = weights
        if (of_groups[labels] == weights).all():
            return weights
    raise ValueError(
        f"with groups, {name} must be one number or one for each of the {count} groups, but has "
        f"shape {np.shape(value)}"
    )


def _checked_labels(groups: Any, n: int) -> np.ndarray:
    try:
        labels = checks.as_array("groups", groups)
    except TypeError:
        raise TypeError(
            "groups must be integers; to number names, use np.unique(names, return_inverse=True)[1]"
        ) from None
    if checks.is_traced(labels):
        raise TypeError(
            "groups fixes shapes, so it cannot be traced; close over the labels, or pass "
            "js.extend.Groups.of(labels, n), made outside jit"
        )
    if labels.dtype.kind not in "iu":
        raise TypeError(
            f"groups must hold an integer label for each atom, but has dtype {labels.dtype}"
        )
    if labels.ndim == 0:
        return np.arange(n) // checks.static_integer("groups", int(labels), 1, n, "n")
    return np.asarray(labels)
