"""One-step thresholding."""

from typing import Unpack

from jaxsparse import extend as ex
from jaxsparse.extend import Count, Data, Dictionary, Linear, Options, Problem, State, Status


@ex.with_shared_options(without="x0")
def ost(A: Linear, y: Data, k: Count, **options: Unpack[Options]) -> ex.Solution:
    r"""One-step thresholding.

    It takes the k columns that correlate most with y, and fits y on them by least squares. There is
    no second look.

    $$
    S = \text{the } k \text{ largest of } |A^H y|, \qquad x_S = A_S^+ y
    $$

    It is the cheapest solver. Use it only where the non-zeros are few and of like size, and the
    columns are far from parallel.

    Args:
        A: An m×n array or operator.
        y: The measurements, of shape (m,) or (batch, m).
        k: How many non-zeros to find.

    >>> import numpy as np, jaxsparse as js
    >>> js.ost(np.eye(3), [1.0, -5.0, 2.0], 2).x.tolist()
    [0.0, -5.0, 2.0]

    Reference: Algorithm 5.1 of Chi's lecture on greedy recovery (2018).
    """
    return ex.call("ost", OST(), A, y, k, options)


def one_step_estimate(A: Dictionary, problem: Problem) -> State:
    matches = problem.projected(ex.correlations(A, problem))
    return State.fitted(A, problem, ex.largest(matches, problem.k, problem.max_k, A.groups))


class OST(ex.GrowingAlgorithm):
    answer = ex.Answer.FIT
    takes_groups = True
    _kernel = "ost"

    def step(self, A: Dictionary, problem: Problem, state: State) -> State:
        new = one_step_estimate(A, problem)
        full = ex.count_used(new.x.indices, A.shape[1], A.groups) >= problem.k
        return new.stop_if(True, Status.STATIONARY).stop_if(full, Status.SPARSITY_REACHED)

    @staticmethod
    def default_k(m: int, n: int) -> None:
        return None

    def default_max_steps(self, max_k: int) -> int:
        return 1

    def expected_steps(self, max_k: int) -> int:
        return 1

    def lookups(self, A: Dictionary, problem: Problem) -> ex.Lookups:
        return ex.Lookups(per_step=problem.max_k)


class StartsFromOST(ex.Algorithm):
    """For methods whose papers begin with k atoms in hand."""

    answer = ex.Answer.FIT
    takes_groups = True

    def init(self, A: Dictionary, problem: Problem) -> State:
        return one_step_estimate(A, problem) if problem.x0 is None else super().init(A, problem)
