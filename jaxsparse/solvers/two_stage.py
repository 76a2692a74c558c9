"""Methods that enlarge the support, fit on it, and prune: CoSaMP and the two-stage family."""

from typing import Unpack

from jaxsparse import extend as ex
from jaxsparse.extend import Count, Data, Dictionary, Linear, Options, Problem, State
from jaxsparse.solvers.ost import StartsFromOST


@ex.with_shared_options()
def cosamp(A: Linear, y: Data, k: Count, **options: Unpack[Options]) -> ex.Solution:
    r"""Compressive sampling matching pursuit.

    It merges the 2k columns that best match the residual r with the support, and fits y on them.
    Then it keeps the k largest coefficients, by the hard threshold H, without fitting again.

    $$
    T = \text{supp}(x) \cup \text{supp}(H_{2k}(A^H r)), \qquad x \leftarrow H_k(A_T^+ y)
    $$

    Use it when k is known and well below m/3. It can wander on a problem that it cannot solve, and
    then reports `MAX_STEPS` with the best x that it met.

    Args:
        A: An m×n array or operator.
        y: The measurements, of shape (m,) or (batch, m).
        k: How many non-zeros to find.

    >>> import numpy as np, jaxsparse as js
    >>> js.cosamp(np.eye(3), [1.0, -5.0, 2.0], 1).x.tolist()
    [0.0, -5.0, 0.0]

    Reference: Needell and Tropp (2009), as in Algorithm 5.4 of Chi's lecture on greedy recovery
    (2018).
    """
    return ex.call("cosamp", CoSaMP(), A, y, k, options)


@ex.with_shared_options()
def two_stage(
    A: Linear, y: Data, k: Count, *, l: Count | None = None, **options: Unpack[Options]
) -> ex.Solution:
    r"""Two-stage thresholding.

    From the answer of `ost`, it adds the l columns that best match the residual r, fits, keeps the
    k largest coefficients, and fits again. A step that does not lower the residual is not taken,
    and ends the solve.

    $$
    T = S \cup \text{supp}(H_l(A^H r)), \qquad S \leftarrow \text{supp}(H_k(A_T^+ y)),
    \qquad x_S = A_S^+ y
    $$

    Use it to study the step from l = 1, which is slow and careful, to l = k, which is
    `subspace_pursuit`.

    Args:
        A: An m×n array or operator.
        y: The measurements, of shape (m,) or (batch, m).
        k: How many non-zeros to find.
        l: How many columns a step may add. The default is k.

    >>> import numpy as np, jaxsparse as js
    >>> js.two_stage(np.eye(3), [1.0, -5.0, 2.0], 1, l=1, x0=[1.0, 0.0, 0.0]).x.tolist()
    [0.0, -5.0, 0.0]

    Reference: section 4 of Jain, Tewari and Dhillon (2011).
    """
    budget = None if l is None else ex.atoms_per_step(l, k)
    return ex.call("two_stage", TwoStage(budget), A, y, k, options)


@ex.with_shared_options()
def subspace_pursuit(A: Linear, y: Data, k: Count, **options: Unpack[Options]) -> ex.Solution:
    r"""Subspace pursuit, which is `two_stage` with l = k.

    It adds the k columns that best match the residual r, fits, keeps the k largest coefficients,
    and fits again. It ends when that no longer lowers the residual.

    $$
    T = S \cup \text{supp}(H_k(A^H r)), \qquad S \leftarrow \text{supp}(H_k(A_T^+ y)),
    \qquad x_S = A_S^+ y
    $$

    It is the first to try when k is known: it is fast, needs no step size, and can undo a wrong
    choice. With `whiten=True` it recovers nearly as much as `basis_pursuit`.

    Args:
        A: An m×n array or operator.
        y: The measurements, of shape (m,) or (batch, m).
        k: How many non-zeros to find.

    >>> import numpy as np, jaxsparse as js
    >>> js.subspace_pursuit(np.eye(3), [1.0, -5.0, 2.0], 2).x.tolist()
    [0.0, -5.0, 2.0]

    Reference: Dai and Milenkovic (2009).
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
        after, before = (problem.over_channels(s.residual_norm) for s in (new, state))
        return ex.select(after < before, new, state)

    def expected_steps(self, max_k: int) -> int:
        return 8

    def lookups(self, A: Dictionary, problem: Problem) -> ex.Lookups:
        return ex.Lookups(per_step=self.l or problem.max_k, at_start=problem.max_k)


def _fit_and_prune(A: Dictionary, problem: Problem, x: ex.Sparse, wide: ex.Support) -> ex.Sparse:
    fit = ex.fit(A, problem.y, wide, x)
    return ex.pruned(fit, problem.k, problem.max_k, A.shape[1], A.groups)
