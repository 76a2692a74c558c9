"""The OMPR family: a gradient step, partial hard thresholding, and least squares."""

from typing import Unpack

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Inexact

from jaxsparse import extend as ex
from jaxsparse.extend import Count, Data, Dictionary, Linear, Options, Problem, State
from jaxsparse.solvers.descent import Descent, without_dense_x
from jaxsparse.solvers.ost import StartsFromOST


@ex.with_shared_options()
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
    r"""Orthogonal matching pursuit with replacement.

    From the answer of `ost`, it takes a gradient step to z. The new support S holds the k largest
    entries of z, of which at most l may be new, and y is fitted on it.

    $$
    z = x + \text{step} \cdot A^H r + \text{momentum} \cdot (x - x_\text{before}),
    \qquad x_S = A_S^+ y
    $$

    Use it when k is known, and for its guarantee. With `whiten=True` and a schedule from
    `js.learn.tune`, it recovers as much as `basis_pursuit` in less time.

    Args:
        A: An m×n array or operator.
        y: The measurements, of shape (m,) or (batch, m).
        k: How many non-zeros to find.
        l: How many columns a step may replace. An l of k or more gives `htp`.
        step: A number, or a 1-D schedule that repeats.
        momentum: A number, or a 1-D schedule that repeats.

    >>> import numpy as np, jaxsparse as js
    >>> js.ompr(np.eye(3), [1.0, -5.0, 2.0], 1, x0=[1.0, 0.0, 0.0]).x.tolist()
    [0.0, -5.0, 0.0]

    Reference: Algorithm 2 of Jain, Tewari and Dhillon (2011).
    """
    algorithm = OMPR(ex.atoms_per_step(l, k), Descent.of(step, momentum))
    return ex.call("ompr", algorithm, A, y, k, options)


@ex.with_shared_options()
def htp(
    A: Linear,
    y: Data,
    k: Count,
    *,
    step: Data = 1.0,
    momentum: Data = 0.0,
    nonnegative: bool = False,
    **options: Unpack[Options],
) -> ex.Solution:
    r"""Hard thresholding pursuit, which is `ompr` with l = k.

    It picks a support as `iht` does, by a gradient step and the hard threshold H. Then it fits y on
    that support by least squares, and so ends in a few steps.

    $$
    S = \text{supp}(H_k(x + \text{step} \cdot A^H r + \text{momentum} \cdot
    (x - x_\text{before}))), \qquad x_S = A_S^+ y
    $$

    Use it when k is known; it is among the fastest. On a problem that it cannot solve it may wander
    until `MAX_STEPS`, which `step=0.5` usually mends.

    Args:
        A: An m×n array or operator.
        y: The measurements, of shape (m,) or (batch, m).
        k: How many non-zeros to find.
        step: A number, or a 1-D schedule that repeats.
        momentum: A number, or a 1-D schedule that repeats.
        nonnegative: Keep the k largest positive entries, and fit with x ≥ 0. The data must be real.

    >>> import numpy as np, jaxsparse as js
    >>> js.htp(np.eye(3), [1.0, -5.0, 2.0], 2).x.tolist()
    [0.0, -5.0, 2.0]

    Reference: Foucart (2011).
    """
    algorithm = OMPR(None, Descent.of(step, momentum))
    return ex.call("htp", algorithm, A, y, k, options, nonnegative=nonnegative)


class OMPR(StartsFromOST):
    l: int | None  # None stands for k, which may be traced
    descent: Descent

    _kernel = "ompr"

    def init(self, A: Dictionary, problem: Problem) -> State:
        init = ex.Algorithm.init if self.starts_by_a_step(A, problem) else StartsFromOST.init
        return self.descent.started(A, init(self, A, problem))

    def starts_by_a_step(self, A: Dictionary, problem: Problem) -> bool:
        """From zero, a plain step of `htp` is `ost`."""
        plain = self.l is None and self.descent.period == 1 and self.descent.momenta is None
        return plain and problem.x0 is None and not A.offers_candidates

    def step(self, A: Dictionary, problem: Problem, state: State) -> State:
        size = self.descent.step_size(A, state)
        if self.starts_by_a_step(A, problem):  # the start must not feel a size that overflows
            size = jnp.where(state.x.indices[0] == A.shape[1], 1, size)
        z = problem.projected(self.descent.moved(A, problem, state, size))
        return self.descent.followed(A, state, replaced(A, problem, z, state.x.indices, self.l))

    def repeats(self, A: Dictionary, old: State, new: State) -> Bool[ArrayLike, ""]:
        return super().repeats(A, without_dense_x(old), without_dense_x(new))

    def is_valid(self) -> Bool[ArrayLike, ""]:
        return self.descent.is_valid()

    def expected_steps(self, max_k: int) -> int:
        return 8 + max_k // (self.l or max_k)

    def lookups(self, A: Dictionary, problem: Problem) -> ex.Lookups | None:
        max_k = problem.max_k
        return self.descent.allows(ex.Lookups(min(self.l or max_k, max_k), at_start=max_k))


def replaced(
    A: Dictionary, problem: Problem, z: Inexact[Array, " n"], old: ex.Support, l: int | None
) -> State:
    """The fit on the k largest entries of z, of which at most l are not in `old`."""
    if l is None or l >= problem.max_k:
        kept = ex.thresholded(z, problem.k, problem.max_k, A.groups)
    else:
        kept = ex.partially_thresholded(z, old, problem.k, problem.max_k, l, A.groups)
    return State.fitted(A, problem, kept.indices, kept)
