"""Orthogonal matching pursuit: plain, non-negative, and for channels that share a support."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Unpack

import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, Int

from jaxsparse import _checks as checks
from jaxsparse._numerics import replace_if, select
from jaxsparse.core.algorithm import Algorithm, Answer, Outcome, State
from jaxsparse.core.call import Count, Data, Linear, Options, call
from jaxsparse.core.dictionary import Dense, Dictionary
from jaxsparse.core.gram_schmidt import CorrelationBasis, SignalBasis
from jaxsparse.core.least_squares import fit, nonnegative_fit
from jaxsparse.core.problem import Problem
from jaxsparse.core.solution import Solution, Status
from jaxsparse.core.supports import Sparse, outside, strongest
from jaxsparse.solvers.lookahead import Plan

_POOL, _AHEAD = 768, 40  # atoms to look ahead on, and the most steps
_LEAST_POOLED_ENTRIES = 2**23  # a smaller matrix stays in cache, where a pass is cheap
_MOST_BASIS_ENTRIES = 2**25  # on an operator; beyond it the fits are iterative


def omp(
    A: Linear,
    y: Data,
    k: Count | None = None,
    *,
    nonnegative: bool = False,
    **options: Unpack[Options],
) -> Solution:
    """Orthogonal matching pursuit: add the atom of largest |Aᴴr|, and fit y on all atoms so far.

    Algorithm 5.2 of Chi's lecture on greedy recovery (2018). It stops at k atoms or at the
    tolerance, whichever comes first, and lists the atoms in the order it chose them.

    With `nonnegative`, it adds the atom of largest positive Aᵀr and fits by non-negative least
    squares. An atom whose coefficient falls to 0 gives up its slot.

    >>> import numpy as np, jaxsparse as js
    >>> js.omp(np.eye(4), [1.0, 0.25, 0.0, 0.0], atol=0.3).x.tolist()
    [1.0, 0.0, 0.0, 0.0]
    >>> js.omp(np.eye(3), [1.0, -5.0, 0.0], 1, nonnegative=True).x.tolist()
    [1.0, 0.0, 0.0]
    """
    if checks.flag("nonnegative", nonnegative):
        return call("omp(nonnegative=True)", NonnegativeOMP, A, y, k, options)
    return call("omp", OMP, A, y, k, options)


def somp(A: Linear, y: Data, k: Count | None = None, **options: Unpack[Options]) -> Solution:
    """Simultaneous OMP: one support for all rows of y, which are channels and not a batch.

    Each step adds the atom whose correlations with the channels' residuals have the largest
    2-norm. The tolerance is on the Frobenius norm. The solution has a row for each channel.

    >>> import numpy as np, jaxsparse as js
    >>> js.somp(np.eye(3), [[3.0, 2.5, 0.0], [0.0, 2.0, 1.0]], 1).x.tolist()
    [[0.0, 2.5, 0.0], [0.0, 2.0, 0.0]]
    """
    return call("somp", OMP, A, y, k, options, joint=True)


class Growing(Algorithm):
    """An algorithm that adds one atom in each step."""

    answer = Answer.FIT
    refines = False
    needs_k = False
    lookups = 1
    renormalizes = False  # so that it goes on as if it had chosen the kept atoms itself

    @property
    def default_max_steps(self) -> int:
        return self.max_k

    @property
    def typical_steps(self) -> int:
        return self.max_k

    def init(self, A: Dictionary, problem: Problem) -> State:
        return super().init(A, problem).stop_if(problem.k == 0, Status.SPARSITY_REACHED)


class Orthogonalising(Growing):
    """One that keeps an orthonormal basis of its atoms, and finds coefficients only at the end."""

    def basis(self, state: State) -> Any:
        return state.work

    def residual(self, state: State) -> Inexact[Array, " m"]:
        return self.basis(state).residual

    def init(self, A: Dictionary, problem: Problem) -> State:
        return super().init(A, problem)._replace(work=SignalBasis.empty(A, problem, self.max_k))

    def with_atom(
        self, A: Dictionary, problem: Problem, state: State, basis: Any, chosen: Array, t: Array
    ) -> State:
        basis, useful = basis.extended(A, problem, chosen, t)
        indices = jnp.where(useful & (jnp.arange(self.max_k) == t), chosen, state.x.indices)
        new = State(
            Sparse(indices, state.x.values), basis.residual_norm(problem), state.verdict, basis
        )
        return new.stop_if(useful & (t + 1 >= problem.k), Status.SPARSITY_REACHED)

    def readout(self, A: Dictionary, problem: Problem, state: State) -> State:
        values, trusted = self.basis(state).fit(A, problem, state.x.indices)
        fitted = State.at(A, problem, Sparse(state.x.indices, values))
        return fitted._replace(verdict=state.verdict).stop_if(~trusted, Status.STATIONARY)


@dataclass(frozen=True)
class OMP(Orthogonalising):
    kernel = "omp"

    def step(self, A: Dictionary, problem: Problem, state: State, t: Int[Array, ""]) -> State:
        chosen = strongest(problem.over_channels(state.work.correlations(A, state.x.indices)))
        return self.with_atom(A, problem, state, state.work, chosen, t)

    def solve(
        self, A: Dictionary, problem: Problem, loop: Callable[[Algorithm], Outcome]
    ) -> Outcome:
        if not A.gathers(self.max_k) and self.max_k * A.shape[0] > _MOST_BASIS_ENTRIES:
            return loop(RefittingOMP(self.max_k))
        pool = _pool_size(A, problem, self.max_k)
        if pool:
            return loop(PooledOMP(self.max_k, pool))
        if A.gram is None:
            return loop(self)
        # Use the Gram matrix, and solve again without it where it ran out of digits.
        fast = loop(GramOMP(self.max_k))
        gave_up = (fast.verdict == Status.STATIONARY) & ~(fast.residual_norm <= problem.goal)
        return replace_if(gave_up, lambda: loop(self), fast)


class GramOMP(OMP):
    def init(self, A: Dictionary, problem: Problem) -> State:
        basis = CorrelationBasis.empty(A, problem, self.max_k)
        return super().init(A, problem)._replace(work=basis)


@dataclass(frozen=True)
class PooledOMP(Orthogonalising):
    """The same steps, whose atoms are found several at a time."""

    pool: int

    def for_candidates(self) -> None:
        return None

    def basis(self, state: State) -> SignalBasis:
        return state.work[0]

    def init(self, A: Dictionary, problem: Problem) -> State:
        state = super().init(A, problem)
        steps = math.ceil(self.max_k / math.ceil(self.max_k / _AHEAD))  # the last plan is full too
        return state._replace(work=(state.work, Plan.empty(A, problem, steps)))

    def step(self, A: Dictionary, problem: Problem, state: State, t: Int[Array, ""]) -> State:
        basis, plan = state.work
        plan = plan.reaching(A, problem, basis, state.x.indices, t, self.pool)
        new = self.with_atom(A, problem, state, basis, plan.atom(t), t)
        return new._replace(work=(new.work, plan))


def _pool_size(A: Dictionary, problem: Problem, max_k: int) -> int | None:
    """How many atoms to look ahead on, where that pays or was asked for."""
    if problem.joint:
        return None
    if A.index is not None:
        return A.index.candidates if A.index.is_exact else None
    m, n = A.shape
    large = isinstance(A, Dense) and A.alone and m * n >= _LEAST_POOLED_ENTRIES
    return _POOL if large and n >= 8 * _POOL and max_k >= 8 else None


class RefittingOMP(Growing):
    """OMP with a whole fit in each step, and so no basis."""

    def step(self, A: Dictionary, problem: Problem, state: State, t: Int[Array, ""]) -> State:
        x, n = state.x, A.shape[1]
        scores = outside(self.merits(A, problem, state), x.indices)
        chosen = strongest(scores)
        support = x.indices.at[(x.indices < n).sum()].set(chosen, mode="drop")
        new = State.at(A, problem, self.fit(A, problem, Sparse(support, x.values)))
        useful = scores[chosen] > problem.noise_floor * A.atom_lengths(chosen)
        full = (new.x.indices < n).sum() >= problem.k
        return select(useful, new.stop_if(full, Status.SPARSITY_REACHED), state)

    def fit(self, A: Dictionary, problem: Problem, start: Sparse) -> Sparse:
        return fit(A, problem.y, start.indices, start)


class NonnegativeOMP(RefittingOMP):
    takes_complex = False

    @property
    def default_max_steps(self) -> int:
        return 10 + 5 * self.max_k

    def merits(self, A: Dictionary, problem: Problem, state: State) -> Float[Array, " n"]:
        return jnp.maximum(A.rmv(state.work), 0)

    def fit(self, A: Dictionary, problem: Problem, start: Sparse) -> Sparse:
        return nonnegative_fit(A, problem.y, start, problem.noise_floor)
