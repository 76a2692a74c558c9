"""Iterative hard thresholding, with a fixed or a normalised step."""

from typing import NamedTuple, Unpack

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxsparse import extend as ex
from jaxsparse.extend import Count, Data, Dictionary, Linear, Options, Problem, State, Status
from jaxsparse.solvers.descent import Descent, without_dense_x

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
        return self.descent.started(A, super().init(A, problem))

    def step(self, A: Dictionary, problem: Problem, state: State) -> State:
        size = self.descent.step_size(A, state)
        z = problem.projected(self.descent.moved(A, problem, state, size))
        if A.dense_products and A.groups is None and not jnp.iscomplexobj(z):
            x, dense = _thresholded_by_mask(z, problem)
            new = self.descent.followed(A, state, State.of(x, problem.y - A.mv(dense)), dense)
        else:
            x = ex.thresholded(z, problem.k, problem.max_k, A.groups)
            new = self.descent.followed(A, state, State.at(A, problem, x))
        return new.stop_if(size == 0, Status.INACCURATE)  # it underflows on this A

    def repeats(self, A: Dictionary, old: State, new: State) -> Bool[ArrayLike, ""]:
        return super().repeats(A, without_dense_x(old), without_dense_x(new))

    def is_valid(self) -> Bool[ArrayLike, ""]:
        return self.descent.is_valid()

    def lookups(self, A: Dictionary, problem: Problem) -> ex.Lookups | None:
        return self.descent.allows(ex.Lookups(per_step=problem.max_k))


def _thresholded_by_mask(z: Float[Array, " n"], problem: Problem) -> tuple[ex.Sparse, Array]:
    """Hard thresholding, also as a dense vector, which then needs no scatter."""
    # A GPU might compute z twice, and round it in two ways. A TPU stores it with the product.
    z = lax.platform_dependent(z, tpu=lambda z: z, default=lax.optimization_barrier)
    x = ex.thresholded(z, problem.k, problem.max_k)
    sizes = jnp.where(x.indices < z.size, jnp.abs(x.values), jnp.inf)
    last_tie = jnp.where((sizes == sizes.min()) & (x.indices < z.size), x.indices, -1).max()
    tied = (jnp.abs(z) == sizes.min()) & (jnp.arange(z.size) <= last_tie)
    return x, jnp.where(~(jnp.abs(z) <= sizes.min()) | tied, z, 0)


class _Trial(NamedTuple):
    state: State
    support: ex.Support  # on which the size was measured
    next_size: Float[Array, ""]
    # With no gradient on the support, as at x = 0, an attempt only finds where to measure the size.
    flat: Bool[Array, ""]
    rejected: Bool[Array, ""]
    attempts: Int[Array, ""]


class NormalizedIHT(_Thresholding):
    _kernel = "normalized_iht"

    def step(self, A: Dictionary, problem: Problem, state: State) -> State:
        x, r, k, max_k = state.x, state.residual, problem.k, problem.max_k
        gradient, total = ex.correlations(A, problem, state), problem.sum_over_channels
        if problem.nonnegative:  # an entry that is 0 cannot fall
            gradient = jnp.where(x.dense(A.shape[1]) == 0, problem.projected(gradient), gradient)
        along = ex.Sparse.of(gradient, x.indices)

        def best_size(direction: ex.Sparse, image: Array) -> Float[Array, ""]:
            length, curvature = total(ex.energy(direction.values)), total(ex.energy(image))
            return jnp.where(curvature > 0, length / jnp.where(curvature > 0, curvature, 1), 1)

        def attempt(last: _Trial) -> _Trial:
            size, support = last.next_size, last.support
            z = jnp.where(last.flat, gradient, x.added_to(size * gradient))
            kept = ex.thresholded(problem.projected(z), k, max_k, A.groups)
            image = A.combined(kept)
            new, moved = State.of(kept, problem.y - image), total(_squared_distance(kept, x))
            safe = size * total(ex.energy(r - new.residual)) <= (1 - _MARGIN) * moved
            # The size is the best one only for a move straight along the support.
            straight = (kept.indices == support).all()
            if problem.nonnegative:
                straight &= problem.in_all_channels((ex.Sparse.of(z, support).values >= 0).all())
            return _Trial(
                new,
                jnp.where(last.flat, kept.indices, support),
                jnp.where(last.flat, best_size(kept, image), size / (_SHRINK * (1 - _MARGIN))),
                flat=jnp.array(False),
                rejected=last.flat | (~safe & ~straight),
                attempts=last.attempts + ~last.flat,
            )

        flat = problem.in_all_channels(~along.values.any())
        size = best_size(along, A.combined(along))
        first = _Trial(state, x.indices, size, flat, jnp.array(True), jnp.int32(0))
        return ex.short_loop(
            lambda trial: trial.rejected & (trial.attempts < _MAX_BACKTRACKS), attempt, first, 3
        ).state


def _squared_distance(a: ex.Sparse, b: ex.Sparse) -> Float[Array, ""]:
    """‖a − b‖² for ascending supports, summed term by term so that nothing cancels."""
    method = "compare_all" if a.indices.size <= 128 else "scan"
    slot = jnp.searchsorted(b.indices, a.indices, method=method)
    shared = jnp.take(b.indices, slot, mode="clip") == a.indices
    in_b = ex.energy(b.values.at[slot].add(jnp.where(shared, -a.values, 0), mode="drop"))
    return in_b + ex.energy(jnp.where(shared, 0, a.values))
