"""Regularized orthogonal matching pursuit."""

from dataclasses import dataclass
from functools import partial
from typing import Unpack

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxsparse import _checks as checks
from jaxsparse.core.algorithm import Algorithm, Answer, State
from jaxsparse.core.call import Count, Data, Linear, Options, call
from jaxsparse.core.dictionary import Dictionary
from jaxsparse.core.least_squares import fit
from jaxsparse.core.problem import Problem, correlations
from jaxsparse.core.solution import Solution, Status
from jaxsparse.core.supports import Sparse, outside, ranked, union


def romp(
    A: Linear, y: Data, k: Count, *, max_support: int | None = None, **options: Unpack[Options]
) -> Solution:
    """Regularized OMP (Needell and Vershynin 2009): add groups of atoms of comparable strength.

    Each step takes the k largest |Aᴴr|, keeps the subset of most energy whose sizes are within a
    factor of 2, and fits y on all atoms so far. It stops once it has `max_support` atoms (2k by
    default), so it can return up to `max_support` + k − 1.

    >>> import numpy as np, jaxsparse as js
    >>> js.romp(np.eye(4), [4.0, 3.0, 1.0, 0.0], 3, max_steps=1).x.tolist()
    [4.0, 3.0, 0.0, 0.0]
    """
    if max_support is not None:
        max_support = checks.static_integer("max_support", max_support, 1)
    return call("romp", partial(ROMP, max_support=max_support), A, y, k, options)


@dataclass(frozen=True)
class ROMP(Algorithm):
    max_support: int | None

    answer = Answer.FIT
    refines = False

    @property
    def default_max_steps(self) -> int:
        return self.max_support or 2 * self.max_k  # each step adds an atom

    def slots(self, n: int) -> int:
        return min((self.max_support or 2 * self.max_k) + self.max_k - 1, n)

    def init(self, A: Dictionary, problem: Problem) -> State:
        n = A.shape[1]
        return State.of(Sparse.zero(self.slots(n), n, problem.y), problem.y)

    def step(self, A: Dictionary, problem: Problem, state: State, t: Int[Array, ""]) -> State:
        n, support = A.shape[1], state.x.indices
        u = jnp.abs(outside(correlations(A, problem, state.x, state.work), support))
        rounding = problem.noise_floor * A.atom_lengths(jnp.arange(n))
        sizes, atoms = ranked(jnp.where(u > rounding, u, 0), problem.k, self.max_k)
        regular = jnp.where(_most_energetic_comparable(sizes), atoms, n)
        support = union(support, regular, n)[: support.size]  # no repeats, so no gaps
        full = (support < n).sum() >= (self.max_support or 2 * problem.k)
        state = State.at(A, problem, fit(A, problem.y, support, state.x))
        return state.stop_if(full, Status.SPARSITY_REACHED)


def _most_energetic_comparable(sizes: Float[Array, " k"]) -> Bool[Array, " k"]:
    """Of descending sizes, the run within a factor of 2 that has the most energy."""
    ends = jnp.searchsorted(-sizes, -sizes / 2, side="right")
    running = jnp.pad(jnp.cumsum(sizes**2), (1, 0))
    start = jnp.argmax(running[ends] - running[:-1])
    position = jnp.arange(sizes.size)
    return (start <= position) & (position < ends[start])
