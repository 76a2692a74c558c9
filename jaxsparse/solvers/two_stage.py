"""Methods that enlarge the support, fit on it, and prune: CoSaMP and the two-stage family."""

from typing import Unpack

from jaxsparse import extend as ex
from jaxsparse.extend import Count, Data, Dictionary, Linear, Options, Problem, State
from jaxsparse.solvers.ost import StartsFromOST


def cosamp(A: Linear, y: Data, k: Count, **options: Unpack[Options]) -> ex.Solution:
    """CoSaMP (Needell and Tropp), as in Algorithm 5.4 of Chi's lecture on greedy recovery (2018).

    Each step merges the 2k largest |Aᴴr| with the support, fits y on those atoms, and keeps the k
    largest coefficients without fitting again.

    >>> import numpy as np, jaxsparse as js
    >>> js.cosamp(np.eye(3), [1.0, -5.0, 2.0], 1).x.tolist()
    [0.0, -5.0, 0.0]
    """
    return ex.call("cosamp", CoSaMP(), A, y, k, options)


def two_stage(
    A: Linear, y: Data, k: Count, *, l: Count | None = None, **options: Unpack[Options]
) -> ex.Solution:
    """Two-stage thresholding, from section 4 of Jain, Tewari and Dhillon (2011).

    It starts from `ost`. Each step adds the l atoms of largest |Aᴴr| (k by default), fits, keeps
    the k largest coefficients, and fits again. A step that does not lower the residual is not
    taken, and ends the solve.

    >>> import numpy as np, jaxsparse as js
    >>> js.two_stage(np.eye(3), [1.0, -5.0, 2.0], 1, l=1, x0=[1.0, 0.0, 0.0]).x.tolist()
    [0.0, -5.0, 0.0]
    """
    budget = None if l is None else ex.atoms_per_step(l, k)
    return ex.call("two_stage", TwoStage(budget), A, y, k, options)


def subspace_pursuit(A: Linear, y: Data, k: Count, **options: Unpack[Options]) -> ex.Solution:
    """Subspace pursuit (Dai and Milenkovic), which is `two_stage` with l = k.

    >>> import numpy as np, jaxsparse as js
    >>> js.subspace_pursuit(np.eye(3), [1.0, -5.0, 2.0], 2).x.tolist()
    [0.0, -5.0, 2.0]
    """
    return ex.call("subspace_pursuit", TwoStage(l=None), A, y, k, options)


class CoSaMP(ex.Algorithm):
    takes_groups = True
    _kernel = "cosamp"

    def step(self, A: Dictionary, problem: Problem, state: State) -> State:
        matches = ex.correlations(A, problem, state)
        candidates = ex.largest(matches, 2 * problem.k, 2 * problem.max_k, A.groups)
        # With no gaps, equal supports give equal rounding, and so a fixed point shows at once.
        slots = state.x.indices.size + candidates.size
        wide = ex.union(state.x.indices, candidates, A.shape[1], slots)
        return State.at(A, problem, _fit_and_prune(A, problem, state.x, wide))

    def expected_steps(self, max_k: int) -> int:
        return 8

    def lookups(self, A: Dictionary, problem: Problem) -> ex.Lookups:
        return ex.Lookups(per_step=2 * problem.max_k)


class TwoStage(StartsFromOST):
    l: int | None  # None stands for k, which may be traced

    _kernel = "two_stage"

    def step(self, A: Dictionary, problem: Problem, state: State) -> State:
        matches = ex.outside(ex.correlations(A, problem, state), state.x.indices)
        candidates = ex.largest(matches, self.l or problem.k, self.l or problem.max_k, A.groups)
        wide = ex.union(state.x.indices, candidates, A.shape[1])
        kept = _fit_and_prune(A, problem, state.x, wide)
        new = State.fitted(A, problem, kept.indices, kept)
        return ex.select(new.residual_norm < state.residual_norm, new, state)

    def expected_steps(self, max_k: int) -> int:
        return 8

    def lookups(self, A: Dictionary, problem: Problem) -> ex.Lookups:
        return ex.Lookups(per_step=self.l or problem.max_k, at_start=problem.max_k)


def _fit_and_prune(A: Dictionary, problem: Problem, x: ex.Sparse, wide: ex.Support) -> ex.Sparse:
    fit = ex.fit(A, problem.y, wide, x)
    return ex.pruned(fit, problem.k, problem.max_k, A.shape[1], A.groups)
