"""Orthogonal matching pursuit."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Unpack

import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxsparse._numerics import replace_if
from jaxsparse.core.algorithm import Algorithm, Outcome, State
from jaxsparse.core.call import Count, Data, Options, call
from jaxsparse.core.gram_schmidt import CorrelationBasis, SignalBasis
from jaxsparse.core.problem import Problem
from jaxsparse.core.solution import Solution, Status
from jaxsparse.core.supports import Sparse, strongest
from jaxsparse.operators.dense import Dense


def omp(A: Data, y: Data, k: Count | None = None, **options: Unpack[Options]) -> Solution:
    """Orthogonal matching pursuit: add the atom of largest |Aᴴr|, and fit y on all atoms so far.

    Algorithm 5.2 of Chi's lecture on greedy recovery (2018). It stops at k atoms or at the
    tolerance, whichever comes first, and lists the atoms in the order it chose them.

    >>> import numpy as np, jaxsparse as js
    >>> js.omp(np.eye(4), [1.0, 0.25, 0.0, 0.0], atol=0.3).x.tolist()
    [1.0, 0.0, 0.0, 0.0]
    """
    return call("omp", OMP, A, y, k, options)


@dataclass(frozen=True)
class OMP(Algorithm):
    on_gram: bool = False

    refines = False
    needs_k = False

    @property
    def default_max_steps(self) -> int:
        return self.max_k

    @property
    def typical_steps(self) -> int:
        return self.max_k

    def init(self, A: Dense, problem: Problem) -> State:
        basis = (CorrelationBasis if self.on_gram else SignalBasis).empty(A, problem, self.max_k)
        start = super().init(A, problem)._replace(work=basis)
        return start.stop_if(problem.k == 0, Status.SPARSITY_REACHED)

    def step(self, A: Dense, problem: Problem, state: State, t: Int[Array, ""]) -> State:
        x, basis = state.x, state.work
        chosen = strongest(basis.correlations(A, x.indices))
        basis, useful = basis.extended(A, problem, chosen, t)
        x = x._replace(indices=jnp.where(useful & (jnp.arange(self.max_k) == t), chosen, x.indices))
        new = State(x, basis.residual_norm(problem), state.verdict, basis)
        return new.stop_if(useful & (t + 1 >= problem.k), Status.SPARSITY_REACHED)

    def readout(self, A: Dense, problem: Problem, state: State) -> State:
        values, trusted = state.work.fit(A, problem, state.x.indices)
        fitted = State.at(A, problem, Sparse(state.x.indices, values))
        return fitted._replace(verdict=state.verdict).stop_if(~trusted, Status.STATIONARY)

    def solve(self, A: Dense, problem: Problem, loop: Callable[[Algorithm], Outcome]) -> Outcome:
        """Use the Gram matrix, and solve again without it where it ran out of digits."""
        if A.gram is None:
            return loop(self)
        fast = loop(OMP(self.max_k, on_gram=True))
        gave_up = (fast.verdict == Status.STATIONARY) & ~(fast.residual_norm <= problem.tolerance)
        return replace_if(gave_up, lambda: loop(self), fast)
