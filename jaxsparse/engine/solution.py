"""What a solver returns."""

import operator
from functools import partial, reduce
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int

from jaxsparse.basics.devices import aligned_zeros, on_one_cpu
from jaxsparse.engine.placement import automatically, within_mesh_of
from jaxsparse.steps.status import FINISHED, Status

_UNDEFINED = (Status.NONFINITE, Status.INVALID_INPUT)  # for which x is NaN


class History(eqx.Module):
    """Row i is the iterate after step i + 1. Rows past `num_steps` repeat the last iterate."""

    residual_norm: Float[Array, "*batch max_steps"]
    indices: Int[Array, "*batch max_steps slots"]
    values: Inexact[Array, "*batch max_steps slots"]
    mask: Bool[Array, "*batch max_steps slots"]


class Solution(eqx.Module):
    """A sparse x, held as a fixed number of slots, and how it was reached.

    Attributes:
        indices: The atom in each slot. Used slots come first; an unused one has index 0.
        values: The coefficient in each slot, in the caller's scale; 0 in an unused one.
        mask: Which slots are in use.
        residual_norm: ‖y − Ax‖₂, computed from the returned x.
        num_steps: How many steps changed the iterate.
        status: A `Status`, as an integer array.
        history: A `History` if it was asked for, else None.
        n: The length of x.
    """

    indices: Int[Array, "*batch slots"]
    values: Inexact[Array, "*batch slots"]
    mask: Bool[Array, "*batch slots"]
    residual_norm: Float[Array, "*batch"]
    num_steps: Int[Array, "*batch"]
    status: Int[Array, "*batch"]
    history: History | None
    n: int = eqx.field(static=True)

    @property
    def x(self) -> Inexact[Array, "*batch n"]:
        """The dense answer, built on each access. NaN for `NONFINITE` and `INVALID_INPUT`."""
        if self._in_numpy:
            return _beside(self.values, x_in_numpy(self))
        with within_mesh_of(self):
            return _dense_x(self)

    @property
    def support(self) -> Bool[Array, "*batch n"]:
        """Which entries of x are in use."""
        if self._in_numpy:
            return _beside(self.mask, _scatter_in_numpy(self, self.mask))
        with within_mesh_of(self):
            return _dense_support(self)

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        """Whether the solver finished. It does not say that x is the true signal."""
        if self._in_numpy:
            return _beside(self.status, _among(np.asarray(self.status), FINISHED))
        return _finished(self.status)

    @property
    def _in_numpy(self) -> bool:
        """Whether NumPy can do small jobs, which XLA would compile for each new shape."""
        arrays = (self.indices, self.values, self.mask, self.status)
        return all(isinstance(a, jax.Array) for a in arrays) and on_one_cpu(arrays)

    def __repr__(self) -> str:
        concrete = jax.Array | np.ndarray | np.generic
        leaves = jax.tree.leaves(self)
        if not leaves or any(
            isinstance(leaf, jax.core.Tracer) or not isinstance(leaf, concrete) for leaf in leaves
        ):
            return eqx.tree_pformat(self)
        return _summary(jax.device_get(self))


def _among(status: Any, codes: tuple[Status, ...]) -> Any:
    return reduce(operator.or_, (status == int(code) for code in codes))


_finished = jax.jit(partial(_among, codes=FINISHED))


def _scatter(solution: Solution, per_slot: Array, background: Array) -> Array:
    n = solution.n

    @partial(jnp.vectorize, signature="(slots),(slots),()->(n)")
    def one(indices: Array, values: Array, fill: Array) -> Array:
        # Unlike `set`, `add` has a derivative that need not look for repeated indices.
        return jnp.full(n, fill, values.dtype).at[indices].add(values, mode="drop")

    indices = jnp.where(solution.mask, solution.indices, n)
    return automatically(one, per_slot, indices, per_slot, background)


def x_in_numpy(solution: Solution) -> np.ndarray:
    dense = _scatter_in_numpy(solution, solution.values)
    dense[_among(np.asarray(solution.status), _UNDEFINED)] = np.nan
    return dense


def _scatter_in_numpy(solution: Solution, per_slot: Array) -> np.ndarray:
    *batch, slots = per_slot.shape
    dense = aligned_zeros((*batch, solution.n), per_slot.dtype)
    used = np.flatnonzero(np.asarray(solution.mask))
    places = used // slots * solution.n + np.asarray(solution.indices).ravel()[used]
    dense.ravel()[places] = np.asarray(per_slot).ravel()[used]
    return dense


def _beside(like: Array, array: np.ndarray) -> Array:
    return jax.device_put(np.asarray(array), like.sharding if like.committed else None)


@jax.jit
def _dense_x(solution: Solution) -> Array:
    background = jnp.where(_among(solution.status, _UNDEFINED), jnp.float32(jnp.nan), 0)
    return _scatter(solution, solution.values, background)


@jax.jit
def _dense_support(solution: Solution) -> Array:
    return _scatter(solution, solution.mask, jnp.zeros_like(solution.status, bool))


def _summary(solution: Solution) -> str:
    status, dtype = np.asarray(solution.status), solution.values.dtype
    if status.size == 0:
        return f"Solution of no signals ({dtype})"

    def span(values: Array, style: str) -> str:
        finite = np.asarray(values)[np.isfinite(values)]
        if finite.size == 0:
            return "nan"
        low, high = format(finite.min(), style), format(finite.max(), style)
        return low if low == high else f"{low} to {high}"

    title = f"Solution of {status.size} signals" if status.ndim else "Solution"
    lines = [
        f"{title}: {span(solution.mask.sum(axis=-1), 'd')} of {solution.n} atoms, "
        f"residual norm {span(solution.residual_norm, '.3g')}, "
        f"steps {span(solution.num_steps, 'd')} ({dtype})"
    ]
    for code, count in zip(*np.unique(status, return_counts=True), strict=True):
        tally = f"{count} " if status.ndim else ""
        lines.append(f"  {tally}{Status(code).name}: {Status(code).message}")
    return "\n".join(lines)
