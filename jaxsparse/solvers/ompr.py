"""The OMPR family: a gradient step, partial hard thresholding, and least squares."""

from typing import Any, Unpack

from jaxtyping import Array, ArrayLike, Bool, Inexact

from jaxsparse import extend as ex
from jaxsparse.extend import Count, Data, Dictionary, Linear, Options, Problem, State
from jaxsparse.solvers.descent import Descent
from jaxsparse.solvers.ost import StartsFromOST


def ompr(
    A: Linear,
    y: Data,
    k: Count,
    *,
    l: Count = 1,
    step: Data = 1.0,
    momentum: Data = 0.0,
    **options: Unpack[Options],
) -> ex.Solution:
    """OMP with replacement: Algorithm 2 of Jain, Tewari and Dhillon (2011).

    It starts from `ost`. Each step forms z = x + step·Aᴴr, takes the k largest entries of z with
    at most l from outside the support, and fits y on them. An l of k or more gives `htp`.

    With `momentum`, z also gains that multiple of the last move of x. It and `step` are each a
    number, or a 1-D schedule that repeats. `js.learn.tune` finds good ones.

    >>> import numpy as np, jaxsparse as js
    >>> js.ompr(np.eye(3), [1.0, -5.0, 2.0], 1, x0=[1.0, 0.0, 0.0]).x.tolist()
    [0.0, -5.0, 0.0]
    """
    algorithm = OMPR(ex.atoms_per_step(l, k), Descent.of(step, momentum))
    return ex.call("ompr", algorithm, A, y, k, options)


def htp(
    A: Linear,
    y: Data,
    k: Count,
    *,
    step: Data = 1.0,
    momentum: Data = 0.0,
    **options: Unpack[Options],
) -> ex.Solution:
    """Hard thresholding pursuit (Foucart), which is `ompr` with l = k.

    >>> import numpy as np, jaxsparse as js
    >>> js.htp(np.eye(3), [1.0, -5.0, 2.0], 2).x.tolist()
    [0.0, -5.0, 2.0]
    """
    return ex.call("htp", OMPR(None, Descent.of(step, momentum)), A, y, k, options)


class OMPR(StartsFromOST):
    l: int | None  # None stands for k, which may be traced
    descent: Descent

    _kernel = "ompr"

    def init(self, A: Dictionary, problem: Problem) -> State:
        return self.descent.started(super().init(A, problem))

    def step(self, A: Dictionary, problem: Problem, state: State) -> State:
        z = self.descent.moved(A, problem, state)
        new = replaced(A, problem, z, state.x.indices, self.l)
        return new.with_own(self.descent.memory_after(state))

    def is_valid(self) -> Bool[ArrayLike, ""]:
        return self.descent.is_valid()

    def expected_steps(self, max_k: int) -> int:
        return 8 + max_k // (self.l or max_k)

    def lookups(self, A: Dictionary, problem: Problem) -> ex.Lookups | None:
        max_k = problem.max_k
        return self.descent.allows(ex.Lookups(min(self.l or max_k, max_k), at_start=max_k))

    def _for_kernel(self, dtype: Any, n: int) -> tuple[dict[str, Any], dict[str, Any]]:
        return self.descent.for_kernel(), super()._for_kernel(dtype, n)[1]


def replaced(
    A: Dictionary, problem: Problem, z: Inexact[Array, " n"], old: ex.Support, l: int | None
) -> State:
    """The fit on the k largest entries of z, of which at most l are not in `old`."""
    if l is None or l >= problem.max_k:
        kept = ex.thresholded(z, problem.k, problem.max_k, A.groups)
    else:
        kept = ex.partially_thresholded(z, old, problem.k, problem.max_k, l, A.groups)
    return State.fitted(A, problem, kept.indices, kept)
