"""Iterative half thresholding, for a penalty of Σ|x|^½."""

from typing import Unpack

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact

from jaxsparse import extend as ex
from jaxsparse.extend import Count, Data, Dictionary, Linear, Options, Problem, Real, State, Status

_SHARE = 0.99  # of the longest step for which the paper's objective is sure to fall


@ex.with_shared_options(without="groups")
def half_thresholding(
    A: Linear, y: Data, k: Count, *, step: Real | None = None, **options: Unpack[Options]
) -> ex.Solution:
    r"""Iterative half thresholding.

    It takes a gradient step z = x + step·Aᴴr, and applies the proximal map of a penalty on Σ|x|^½.
    The threshold t is the (k + 1)th largest |z|, so the k largest entries stay, a little shrunk.

    $$
    x_j = \frac{2}{3} z_j \left(1 + \cos\left(\frac{2}{3} \left(\pi -
    \arccos \frac{(t / |z_j|)^{3/2}}{\sqrt{2}}\right)\right)\right)
    $$

    Use it to compare with its paper. It needs only products with A, but many of them.

    Args:
        A: An m×n array or operator.
        y: The measurements, of shape (m,) or (batch, m).
        k: How many non-zeros to find.
        step: The default is 0.99/‖A‖², with the norm estimated by power iteration.

    >>> import jax, jaxsparse as js
    >>> A, x, y = js.montecarlo.problem(jax.random.key(0), 100, 200, 8)
    >>> bool(abs(js.half_thresholding(A, y, 8).x - x).max() < 1e-4)
    True

    Reference: Xu, Chang, Xu and Zhang (2012).
    """
    algorithm = HalfThresholding(None if step is None else ex.real_parameter("step", step))
    return ex.call("half_thresholding", algorithm, A, y, k, options)


class HalfThresholding(ex.Algorithm):
    step_size: Float[Array, ""] | None

    def is_valid(self) -> Bool[ArrayLike, ""]:
        return ex.in_range(self.step_size)

    def default_max_steps(self, max_k: int) -> int:
        return 4000

    def expected_steps(self, max_k: int) -> int:
        return 200

    def lookups(self, A: Dictionary, problem: Problem) -> ex.Lookups:
        return ex.Lookups(per_step=problem.max_k + 1)

    def prepare(self, A: Dictionary) -> Float[Array, ""]:
        return ex.squared_norm(A)

    def step(self, A: Dictionary, problem: Problem, state: State) -> State:
        step = _SHARE / A.prepared if self.step_size is None else self.step_size * A.unit_step
        z = state.x.added_to(step * ex.correlations(A, problem, state))
        sizes, atoms = ex.ranked(jnp.abs(z), problem.k + 1, problem.max_k + 1)
        threshold = jnp.take(sizes, problem.k, mode="fill", fill_value=0)
        support = jnp.where(jnp.arange(problem.max_k) < problem.k, atoms[: problem.max_k], z.size)
        kept = ex.Sparse.of(z, jnp.sort(support))
        new = State.at(A, problem, ex.Sparse(kept.indices, _half(kept.values, threshold)))
        return new.stop_if(step == 0, Status.INACCURATE)  # it underflows on this A


def _half(z: Inexact[Array, " slots"], threshold: Float[Array, ""]) -> Inexact[Array, " slots"]:
    """The proximal map, for entries that are 0 or at least the threshold in size."""
    shrinks = (z != 0) & (threshold > 0)
    ratio = jnp.where(shrinks, threshold, 1) / jnp.abs(jnp.where(shrinks, z, 1))
    # The paper's factor in a form that is exactly 1 for a ratio of 0, so that x can settle.
    angle = jnp.where(shrinks, jnp.arcsin(ratio**1.5 / 2**0.5) / 3, 0)
    return z * (1 - 2 / 3 * jnp.sin(angle) ** 2 - jnp.sin(2 * angle) / 3**0.5)
