"""One problem as an algorithm sees it, in a scale of its own."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from jaxsparse._numerics import epsilon, matmul, norm, power_of_two_near, squared
from jaxsparse.core.dictionary import Dictionary
from jaxsparse.core.scaling import Scaled
from jaxsparse.core.supports import Sparse

CHANNELS = "jaxsparse channels"
"""The name of the `vmap` axis over signals that share a support."""

_MARGIN = 4  # between the goal and the tolerance, in epsilons of ‖y‖


class Request(NamedTuple):
    """All that may differ between the problems of a batch, A aside, in the caller's scale."""

    y: Inexact[Array, "*batch m"]
    k: Int[Array, "*batch"]
    x0: Inexact[Array, "*batch n"] | None
    max_steps: Int[Array, "*batch"] | None = None
    atol: Float[Array, "*batch"] | None = None
    rtol: Float[Array, "*batch"] | None = None
    gap_tol: Float[Array, "*batch"] | None = None  # in place of the two above
    step: Float[Array, "*batch"] | None = None
    lam: Float[Array, "*batch"] | None = None
    valid: Bool[Array, "*batch"] | None = None  # whether the checks that the call traced hold


class Problem(eqx.Module):
    """A request with y of size about 1. Bad input becomes y = 0, which ends at once."""

    y: Inexact[Array, " m"]
    y_whole: Inexact[Array, " m"]  # before the kept atoms were taken out
    y_norm: Float[Array, ""]
    y_scale: Float[Array, ""]
    y_kept: Inexact[Array, " rank"] | None  # the part in the kept atoms' span, taken out of y
    y_correlations: Inexact[Array, " n"] | None  # Aᴴy, kept beside a Gram matrix
    k: Int[Array, ""]
    max_steps: Int[Array, ""]
    tolerance: Float[Array, ""]
    goal: Float[Array, ""]  # a little lower, so that rounding x seldom takes it past the tolerance
    x0: Inexact[Array, " n"] | None
    step: Float[Array, ""]
    gap_tol: Float[Array, ""]
    lam: Float[Array, ""]  # the penalty on an atom is lam times its entry of the dictionary's scale
    finite: Bool[Array, ""]
    valid: Bool[Array, ""]
    valid_k: Bool[Array, ""]
    joint: bool = eqx.field(static=True)  # whether it is one of several channels with one support

    @property
    def noise_floor(self) -> Float[Array, ""]:
        """A unit atom whose correlation with the residual is below this fits only rounding."""
        return epsilon(self.y) * self.y_norm

    def over_channels(self, z: Array) -> Array:
        """The 2-norm of z across the channels, or z itself if there are none."""
        return _over_channels(z) if self.joint else z


def _over_channels(z: Array) -> Array:
    return jnp.sqrt(lax.psum(squared(z), CHANNELS))


def posed(matrix: Scaled, request: Request, max_k: int, joint: bool = False) -> Problem:
    A, finite, valid = matrix.dictionary, matrix.finite, matrix.valid & _is_valid(request)
    for number in (request.y, request.x0, request.step, request.lam):
        finite &= number is None or jnp.isfinite(number).all()
    for number in (request.atol, request.rtol, request.gap_tol):
        finite &= number is None or ~jnp.isnan(number)
    valid_k = (request.k >= 0) & (request.k <= max_k)

    if joint:
        finite = lax.psum((~finite).astype(jnp.int32), CHANNELS) == 0
    usable = finite & valid
    y = jnp.where(usable, request.y, 0)
    peak = jnp.abs(lax.stop_gradient(y)).max()
    y_scale = power_of_two_near(lax.pmax(peak, CHANNELS) if joint else peak)
    y = y_whole = y / y_scale
    y_norm = lax.stop_gradient(_over_channels(norm(y)) if joint else norm(y))
    y_kept = None
    if A.kept is not None:
        y, y_kept = A.kept.removed_from(y), A.kept.coordinates(y)

    zero = jnp.zeros_like(y_norm)
    tolerance = goal = zero - 1  # which no residual meets
    if request.atol is not None and request.rtol is not None:
        tolerance = request.atol / y_scale + request.rtol * y_norm
        goal = tolerance - jnp.minimum(_MARGIN * epsilon(y), request.rtol / 2) * y_norm

    x0, scale = request.x0, A.scale
    if x0 is not None:
        x0 = jnp.where((y_norm > 0) & (scale > 0), x0 / y_scale / jnp.where(scale > 0, scale, 1), 0)
    return Problem(
        y=y,
        y_whole=y_whole,
        y_norm=y_norm,
        y_scale=y_scale,
        y_kept=y_kept,
        y_correlations=None if A.gram is None else A.rmv(y),
        k=jnp.where(valid_k & usable, request.k, 0),
        max_steps=jnp.int32(0) if request.max_steps is None else request.max_steps,
        tolerance=jnp.where(usable, tolerance, 0),
        goal=jnp.where(usable, goal, 0),
        x0=x0,
        step=matrix.unit_step * (1 if request.step is None else request.step),
        gap_tol=zero if request.gap_tol is None else request.gap_tol,
        lam=zero if request.lam is None else request.lam / y_scale,
        finite=finite,
        valid=valid,
        valid_k=valid_k,
        joint=joint,
    )


def _is_valid(request: Request) -> Bool[Array, ""]:
    """Whether its numbers lie where concrete ones must."""
    valid = jnp.array(True) if request.valid is None else request.valid
    for number in (request.atol, request.rtol, request.gap_tol, request.lam, request.max_steps):
        valid &= number is None or (number >= 0) & jnp.isfinite(number)
    return valid & (request.step is None or request.step > 0)


def residual(A: Dictionary, problem: Problem, x: Sparse) -> Inexact[Array, " m"]:
    return problem.y - A.combined(x)


def correlations(
    A: Dictionary, problem: Problem, x: Sparse | None = None, r: Inexact[Array, " m"] | None = None
) -> Inexact[Array, " n"]:
    """Aᴴr for the residual r of x, or Aᴴy without them.

    A Gram matrix gives it in k·n operations instead of m·n. Either way the rounding error is
    that of forming y − Ax.
    """
    if A.gram is None or problem.y_correlations is None:
        return A.rmv(problem.y if r is None else r)
    if x is None:
        return problem.y_correlations
    return problem.y_correlations - matmul(x.values, jnp.take(A.gram, x.indices, 0, mode="clip"))
