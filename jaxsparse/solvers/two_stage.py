"""Methods that enlarge the support, fit on it, and prune: CoSaMP and the two-stage family."""

from dataclasses import dataclass
from functools import partial
from typing import Unpack

import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxsparse import _checks as checks
from jaxsparse._numerics import select
from jaxsparse.core.algorithm import Algorithm, Answer, State
from jaxsparse.core.call import Count, Data, Linear, Options, call
from jaxsparse.core.derivative_rules import differentiable_fit
from jaxsparse.core.dictionary import Dictionary
from jaxsparse.core.least_squares import fit
from jaxsparse.core.problem import Problem, correlations
from jaxsparse.core.solution import Solution
from jaxsparse.core.supports import Sparse, Support, outside, pruned, ranked, union
from jaxsparse.solvers.ost import StartsFromOST


def cosamp(A: Linear, y: Data, k: Count, **options: Unpack[Options]) -> Solution:
    """CoSaMP (Needell and Tropp), as in Algorithm 5.4 of Chi's lecture on greedy recovery (2018).

    Each step merges the 2k largest |Aᴴr| with the support, fits y on those atoms, and keeps the k
    largest coefficients without fitting again.

    >>> import numpy as np, jaxsparse as js
    >>> js.cosamp(np.eye(3), [1.0, -5.0, 2.0], 1).x.tolist()
    [0.0, -5.0, 0.0]
    """
    return call("cosamp", CoSaMP, A, y, k, options)


def two_stage(
    A: Linear, y: Data, k: Count, *, l: Count | None = None, **options: Unpack[Options]
) -> Solution:
    """Two-stage thresholding, from section 4 of Jain, Tewari and Dhillon (2011).

    It starts from `ost`. Each step adds the l atoms of largest |Aᴴr| (k by default), fits, keeps
    the k largest coefficients, and fits again. A step that does not lower the residual is not
    taken, and ends the solve.

    >>> import numpy as np, jaxsparse as js
    >>> js.two_stage(np.eye(3), [1.0, -5.0, 2.0], 1, l=1, x0=[1.0, 0.0, 0.0]).x.tolist()
    [0.0, -5.0, 0.0]
    """
    budget = None if l is None else checks.atoms_per_step(l, k)
    return call("two_stage", partial(TwoStage, l=budget), A, y, k, options)


def subspace_pursuit(A: Linear, y: Data, k: Count, **options: Unpack[Options]) -> Solution:
    """Subspace pursuit (Dai and Milenkovic), which is `two_stage` with l = k.

    >>> import numpy as np, jaxsparse as js
    >>> js.subspace_pursuit(np.eye(3), [1.0, -5.0, 2.0], 2).x.tolist()
    [0.0, -5.0, 2.0]
    """
    return call("subspace_pursuit", partial(TwoStage, l=None), A, y, k, options)


class CoSaMP(Algorithm):
    answer = Answer.STEPS
    kernel = "cosamp"

    @property
    def lookups(self) -> int:
        return 2 * self.max_k

    @property
    def fitted_slots(self) -> int:
        return 3 * self.max_k

    def step(self, A: Dictionary, problem: Problem, state: State, t: Int[Array, ""]) -> State:
        z = correlations(A, problem, state.x, state.work)
        _, candidates = ranked(jnp.abs(z), 2 * problem.k, 2 * self.max_k)
        # With no gaps, equal supports give equal rounding, and so a fixed point shows at once.
        wide = jnp.sort(union(state.x.indices, candidates, A.shape[1]), stable=False)
        return State.at(A, problem, _fit_and_prune(A, problem, state.x, wide))


@dataclass(frozen=True)
class TwoStage(StartsFromOST):
    l: int | None  # None stands for k, which may be traced

    kernel = "two_stage"

    @property
    def lookups(self) -> int:
        return self.l or self.max_k

    def step(self, A: Dictionary, problem: Problem, state: State, t: Int[Array, ""]) -> State:
        z = outside(correlations(A, problem, state.x, state.work), state.x.indices)
        _, candidates = ranked(jnp.abs(z), self.l or problem.k, self.l or self.max_k)
        kept = _fit_and_prune(A, problem, state.x, union(state.x.indices, candidates, A.shape[1]))
        new = State.at(A, problem, fit(A, problem.y, kept.indices, kept))
        return select(new.residual_norm < state.residual_norm, new, state)


def _fit_and_prune(A: Dictionary, problem: Problem, x: Sparse, wide: Support) -> Sparse:
    return pruned(differentiable_fit(A, problem.y, wide, x), problem.k, x.indices.size, A.shape[1])
