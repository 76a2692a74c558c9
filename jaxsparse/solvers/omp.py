"""Orthogonal matching pursuit."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Unpack

import jax.numpy as jnp
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Inexact, Int

from jaxsparse._numerics import (
    matmul,
    replace_if,
    with_entry,
)
from jaxsparse.core.algorithm import Algorithm, Outcome, State
from jaxsparse.core.call import Count, Data, Options, call
from jaxsparse.core.gram_schmidt import CorrelationBasis, SignalBasis
from jaxsparse.core.least_squares import refined
from jaxsparse.core.problem import Problem
from jaxsparse.core.solution import Solution, Status
from jaxsparse.core.supports import (
    Sparse,
    strongest,
)
from jaxsparse.operators.dense import Dense


def omp(A: Data, y: Data, k: Count | None = None, **options: Unpack[Options]) -> Solution:
    """Orthogonal matching pursuit: add the atom of largest |Aᴴr|, and fit y on all atoms so far.

    Algorithm 5.2 of Chi's lecture on greedy recovery (2018). It stops at k atoms or at the
    tolerance, whichever comes first, and lists the atoms in the order it chose them.

    >>> omp(jnp.eye(4), [1.0, 0.25, 0.0, 0.0], atol=0.3).x.tolist()
    [1.0, 0.0, 0.0, 0.0]
    """
    return call("omp", OMP, A, y, k, options)


class _Work(NamedTuple):
    """A QR factorisation of the chosen atoms, grown by one at each step."""

    basis: SignalBasis | CorrelationBasis  # Q
    triangle: Inexact[Array, "slots slots"]  # the transpose of R
    gains: Inexact[Array, " slots"]  # Qᴴy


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
        slots = self.max_k
        basis = (CorrelationBasis if self.on_gram else SignalBasis).empty(A, problem, slots)
        zeros = partial(jnp.zeros, dtype=problem.y.dtype)
        work = _Work(basis, zeros((slots, slots)), zeros(slots))
        start = super().init(A, problem)._replace(work=work)
        return start.stop_if(problem.k == 0, Status.SPARSITY_REACHED)

    def step(self, A: Dense, problem: Problem, state: State, t: Int[Array, ""]) -> State:
        (indices, values), (basis, triangle, gains) = state.x, state.work
        chosen = strongest(basis.correlations(A, indices))
        basis, added = basis.extended(A, problem, chosen, t)
        triangle = with_entry(triangle, t, added.column[: self.max_k])
        work = _Work(basis, triangle, with_entry(gains, t, added.gain))
        x = Sparse(with_entry(indices, t, jnp.where(added.useful, chosen, A.shape[1])), values)
        new = State(x, basis.residual_norm(problem), state.verdict, work)
        return new.stop_if(added.useful & (t + 1 >= problem.k), Status.SPARSITY_REACHED)

    def readout(self, A: Dense, problem: Problem, state: State) -> State:
        _, triangle, gains = state.work
        indices = state.x.indices
        used = indices < A.shape[1]
        R = jnp.where(used[:, None] & used[None, :], triangle.T, jnp.diag(~used))
        if self.on_gram:
            atoms = A.atoms(indices)
            values, accurate = refined(
                lambda r: cho_solve((R, False), matmul(atoms.conj(), r)), atoms, problem.y
            )
            state = state.stop_if(~accurate, Status.STATIONARY)
        else:
            values = solve_triangular(R, jnp.where(used, gains, 0))
        return State.at(A, problem, Sparse(indices, values))._replace(verdict=state.verdict)

    def solve(self, A: Dense, problem: Problem, loop: Callable[[Algorithm], Outcome]) -> Outcome:
        """Use the Gram matrix, and solve again without it where it ran out of digits."""
        if A.gram is None:
            return loop(self)
        fast = loop(OMP(self.max_k, on_gram=True))
        gave_up = (fast.verdict == Status.STATIONARY) & ~(fast.residual_norm <= problem.tolerance)
        return replace_if(gave_up, lambda: loop(self), fast)
