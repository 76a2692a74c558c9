"""One-step thresholding."""

from typing import Unpack

from jaxtyping import Array, Int

from jaxsparse.core.algorithm import Algorithm, Answer, State
from jaxsparse.core.call import Count, Data, Linear, Options, call
from jaxsparse.core.dictionary import Dictionary
from jaxsparse.core.least_squares import fit
from jaxsparse.core.problem import Problem, correlations
from jaxsparse.core.solution import Solution, Status
from jaxsparse.core.supports import largest


def ost(A: Linear, y: Data, k: Count, **options: Unpack[Options]) -> Solution:
    """One-step thresholding: take the k largest |Aᴴy|, and fit y on them by least squares.

    Algorithm 5.1 of Chi's lecture on greedy recovery (2018). It is the cheapest solver, and
    needs coefficients of like size and an incoherent A.

    >>> import numpy as np, jaxsparse as js
    >>> js.ost(np.eye(3), [1.0, -5.0, 2.0], 2).x.tolist()
    [0.0, -5.0, 2.0]
    """
    return call("ost", OST, A, y, k, options)


def one_step_estimate(A: Dictionary, problem: Problem, slots: int) -> State:
    support = largest(correlations(A, problem), problem.k, slots)
    return State.at(A, problem, fit(A, problem.y, support))


class StartsFromOST(Algorithm):
    """For methods whose papers begin with k atoms in hand."""

    answer = Answer.FIT
    starts_with_a_scan = True

    def init(self, A: Dictionary, problem: Problem) -> State:
        if problem.x0 is None:
            return one_step_estimate(A, problem, self.max_k)
        return super().init(A, problem)


class OST(Algorithm):
    answer = Answer.FIT
    kernel = "ost"
    refines = False
    default_max_steps = 1
    typical_steps = 1

    def step(self, A: Dictionary, problem: Problem, state: State, t: Int[Array, ""]) -> State:
        state = one_step_estimate(A, problem, self.max_k)
        full = (state.x.indices < A.shape[1]).sum() >= problem.k
        return state.stop_if(True, Status.STATIONARY).stop_if(full, Status.SPARSITY_REACHED)
