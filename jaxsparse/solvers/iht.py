"""Iterative hard thresholding, with a fixed or a normalised step."""

from typing import NamedTuple, Unpack

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxsparse import extend as ex
from jaxsparse.extend import Count, Data, Dictionary, Linear, Options, Problem, State, Status
from jaxsparse.solvers.descent import Descent

_MARGIN = 0.01  # c in Blumensath and Davies (2010)
_SHRINK = 2  # their κ
_MAX_BACKTRACKS = 50


@ex.with_shared_options()
def iht(
    A: Linear,
    y: Data,
    k: Count,
    *,
    step: Data | None = None,
    momentum: Data = 0.0,
    nonnegative: bool = False,
    **options: Unpack[Options],
) -> ex.Solution:
    r"""Iterative hard thresholding.

    It takes a gradient step on ‖y − Ax‖², and keeps the k largest entries by the hard threshold H.
    It needs no least-squares fit, only products with A.

    $$
    x \leftarrow H_k(x + \text{step} \cdot A^H r + \text{momentum} \cdot (x - x_\text{before}))
    $$

    Use it on a large operator, or with k in the thousands, where fits would be costly.

    Args:
        A: An m×n array or operator.
        y: The measurements, of shape (m,) or (batch, m).
        k: How many non-zeros to find.
        step: A number, or a 1-D schedule that repeats. It is used as given, and may diverge. The
            default is the normalised step: the best one for the present support, cut back if the
            support changes until the residual is sure to fall. That needs no tuning at any scale of
            A.
        momentum: A number, or a 1-D schedule that repeats. It needs a `step`.
        nonnegative: Keep the k largest positive entries, so that x ≥ 0. The data must be real.

    >>> import numpy as np, jaxsparse as js
    >>> js.iht(np.eye(3), [1.0, -5.0, 2.0], 2).x.tolist()
    [0.0, -5.0, 2.0]

    Reference: Blumensath and Davies (2009), and (2010) for the normalised step.
    """
    descent = Descent.of(1.0 if step is None else step, momentum)
    if step is None and descent.momenta is not None:
        raise ValueError("iht's normalised step takes no momentum; pass a step too, such as 0.5")
    algorithm = NormalizedIHT() if step is None else IHT(descent)
    return ex.call("iht", algorithm, A, y, k, options, nonnegative=nonnegative)


class _Thresholding(ex.Algorithm):
    answer = ex.Answer.NEARS_FIT
    takes_groups = True

    def default_max_steps(self, max_k: int) -> int:
        return 5000

    def expected_steps(self, max_k: int) -> int:
        return 20

    def lookups(self, A: Dictionary, problem: Problem) -> ex.Lookups | None:
        return ex.Lookups(per_step=problem.max_k)


class IHT(_Thresholding):
    descent: Descent

    _kernel = "iht"

    def init(self, A: Dictionary, problem: Problem) -> State:
        return self.descent.started(super().init(A, problem))

    def step(self, A: Dictionary, problem: Problem, state: State) -> State:
        z = problem.projected(self.descent.moved(A, problem, state))
        x = ex.thresholded(z, problem.k, problem.max_k, A.groups)
        new = State.at(A, problem, x, self.descent.memory_after(state))
        underflows = self.descent.step_size(A, state) == 0  # on this A
        return new.stop_if(underflows, Status.INACCURATE)

    def is_valid(self) -> Bool[ArrayLike, ""]:
        return self.descent.is_valid()

    def lookups(self, A: Dictionary, problem: Problem) -> ex.Lookups | None:
        return self.descent.allows(ex.Lookups(per_step=problem.max_k))


class _Trial(NamedTuple):
    state: State
    next_size: Float[Array, ""]
    rejected: Bool[Array, ""]
    attempts: Int[Array, ""]


class NormalizedIHT(_Thresholding):
    _kernel = "normalized_iht"

    def step(self, A: Dictionary, problem: Problem, state: State) -> State:
        x, r, k, max_k = state.x, state.residual, problem.k, problem.max_k
        gradient, total = ex.correlations(A, problem, state), problem.sum_over_channels
        if problem.nonnegative:  # an entry that is 0 cannot fall
            gradient = jnp.where(x.dense(A.shape[1]) == 0, problem.projected(gradient), gradient)
        # With no gradient on the support, as at x = 0, measure the step where the gradient is.
        flat = problem.in_all_channels(~ex.Sparse.of(gradient, x.indices).values.any())
        support = ex.replace_if(flat, lambda: ex.largest(gradient, k, max_k, A.groups), x.indices)
        along = ex.Sparse.of(gradient, support).values
        curvature = total(ex.energy(A.combined(ex.Sparse(support, along))))
        # Where the whole gradient is zero, the ratio is 0/0.
        size = total(ex.energy(along)) / jnp.where(curvature > 0, curvature, 1)
        size = jnp.where(curvature > 0, size, 1)

        def attempt(last: _Trial) -> _Trial:
            size = last.next_size
            z = x.added_to(size * gradient)
            new = State.at(A, problem, ex.thresholded(problem.projected(z), k, max_k, A.groups))
            moved = total(_squared_distance(new.x, x))
            safe = size * total(ex.energy(r - new.residual)) <= (1 - _MARGIN) * moved
            # The size is the best one only for a move straight along the support.
            straight = (new.x.indices == support).all()
            if problem.nonnegative:
                straight &= problem.in_all_channels((ex.Sparse.of(z, support).values >= 0).all())
            return _Trial(
                new, size / (_SHRINK * (1 - _MARGIN)), ~safe & ~straight, last.attempts + 1
            )

        first = _Trial(state, size, jnp.array(True), jnp.int32(0))
        return lax.while_loop(
            lambda trial: trial.rejected & (trial.attempts < _MAX_BACKTRACKS), attempt, first
        ).state


def _squared_distance(a: ex.Sparse, b: ex.Sparse) -> Float[Array, ""]:
    """‖a − b‖² for ascending supports, summed term by term so that nothing cancels."""
    method = "compare_all" if a.indices.size <= 128 else "scan"
    slot = jnp.searchsorted(b.indices, a.indices, method=method)
    shared = jnp.take(b.indices, slot, mode="clip") == a.indices
    in_b = ex.energy(b.values.at[slot].add(jnp.where(shared, -a.values, 0), mode="drop"))
    return in_b + ex.energy(jnp.where(shared, 0, a.values))
