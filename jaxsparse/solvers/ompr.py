"""The OMPR family: a gradient step, partial hard thresholding, and least squares."""

from dataclasses import dataclass
from functools import partial
from typing import Unpack

from jaxtyping import Array, Inexact, Int

from jaxsparse import _checks as checks
from jaxsparse.core.algorithm import State
from jaxsparse.core.call import Count, Data, Linear, Options, Real, call
from jaxsparse.core.dictionary import Dictionary
from jaxsparse.core.least_squares import fit
from jaxsparse.core.problem import Problem, correlations
from jaxsparse.core.solution import Solution
from jaxsparse.core.supports import Support, partially_thresholded, thresholded
from jaxsparse.solvers.ost import StartsFromOST


def ompr(
    A: Linear, y: Data, k: Count, *, l: Count = 1, step: Real = 1.0, **options: Unpack[Options]
) -> Solution:
    """OMP with replacement: Algorithm 2 of Jain, Tewari and Dhillon (2011).

    It starts from `ost`. Each step forms z = x + step·Aᴴr, takes the k largest entries of z with
    at most l from outside the support, and fits y on them. An l of k or more gives `htp`.

    >>> import numpy as np, jaxsparse as js
    >>> js.ompr(np.eye(3), [1.0, -5.0, 2.0], 1, x0=[1.0, 0.0, 0.0]).x.tolist()
    [0.0, -5.0, 0.0]
    """
    budget = checks.atoms_per_step(l, k)
    step = checks.real_number("step", step, zero_allowed=False)
    return call("ompr", partial(OMPR, l=budget), A, y, k, options, step=step)


def htp(A: Linear, y: Data, k: Count, *, step: Real = 1.0, **options: Unpack[Options]) -> Solution:
    """Hard thresholding pursuit (Foucart), which is `ompr` with l = k.

    >>> import numpy as np, jaxsparse as js
    >>> js.htp(np.eye(3), [1.0, -5.0, 2.0], 2).x.tolist()
    [0.0, -5.0, 2.0]
    """
    step = checks.real_number("step", step, zero_allowed=False)
    return call("htp", partial(OMPR, l=None), A, y, k, options, step=step)


@dataclass(frozen=True)
class OMPR(StartsFromOST):
    l: int | None  # None stands for k, which may be traced

    kernel = "ompr"

    @property
    def lookups(self) -> int:
        return min(self.l or self.max_k, self.max_k)

    @property
    def typical_steps(self) -> int:
        return 8 + self.max_k // (self.l or self.max_k)

    def step(self, A: Dictionary, problem: Problem, state: State, t: Int[Array, ""]) -> State:
        x = state.x
        z = x.added_to(problem.step * correlations(A, problem, x, state.work))
        return self.project(A, problem, z, x.indices)

    def project(
        self, A: Dictionary, problem: Problem, z: Inexact[Array, " n"], old: Support
    ) -> State:
        if self.l is None or self.l >= self.max_k:
            kept = thresholded(z, problem.k, self.max_k)
        else:
            kept = partially_thresholded(z, old, problem.k, self.max_k, self.l)
        return State.at(A, problem, fit(A, problem.y, kept.indices, kept))
