"""One problem as an algorithm sees it, and the way there from the caller's scale and back."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact, Int

from jaxsparse._numerics import epsilon, matmul, norm, power_of_two_near
from jaxsparse.core.supports import Sparse
from jaxsparse.operators.dense import Dense, column_norms


class Request(NamedTuple):
    """All that may differ between the problems of a batch, A aside, in the caller's scale."""

    y: Inexact[Array, "*batch m"]
    k: Int[Array, "*batch"]
    x0: Inexact[Array, "*batch n"] | None
    atol: Float[Array, "*batch"] | None = None
    rtol: Float[Array, "*batch"] | None = None
    gap_tol: Float[Array, "*batch"] | None = None  # in place of the two above
    step: Float[Array, "*batch"] | None = None
    lam: Float[Array, "*batch"] | None = None


class Scaled(NamedTuple):
    """A with columns of norm at most 1, so that nothing computed from it overflows."""

    operator: Dense
    unit_step: Float[Array, ""]  # what the caller's step of 1 becomes on `operator`
    finite: Bool[Array, ""]


def scaled(A: Inexact[Array, "m n"], normalize: bool) -> Scaled:
    norms = column_norms(A)
    finite = jnp.isfinite(norms).all()
    if normalize:
        scale = jnp.where(norms > 0, 1 / jnp.where(norms > 0, norms, 1), 0)
        return Scaled(Dense(A, scale), jnp.ones((), norms.dtype), finite)
    size = 2 * power_of_two_near(norms.max())
    return Scaled(Dense(A, jnp.where(norms > 0, 1 / size, 0), norms / size), size**2, finite)


class Problem(eqx.Module):
    """A request with y of size about 1. Bad input becomes y = 0, which ends at once."""

    y: Inexact[Array, " m"]
    y_norm: Float[Array, ""]
    y_scale: Float[Array, ""]
    y_correlations: Inexact[Array, " n"] | None  # Aᴴy, kept beside a Gram matrix
    k: Int[Array, ""]
    tolerance: Float[Array, ""]
    x0: Inexact[Array, " n"] | None
    step: Float[Array, ""]
    gap_tol: Float[Array, ""]
    lam: Float[Array, ""]  # the penalty on an atom is lam times its entry of the operator's scale
    finite: Bool[Array, ""]
    valid_k: Bool[Array, ""]

    @property
    def noise_floor(self) -> Float[Array, ""]:
        """A unit atom whose correlation with the residual is below this fits only rounding."""
        return epsilon(self.y) * self.y_norm


def posed(A: Scaled, request: Request, max_k: int) -> Problem:
    finite = A.finite
    for number in (request.y, request.x0, request.step, request.lam):
        finite &= number is None or jnp.isfinite(number).all()
    for number in (request.atol, request.rtol, request.gap_tol):
        finite &= number is None or ~jnp.isnan(number)
    valid_k = (request.k >= 0) & (request.k <= max_k)

    y = jnp.where(finite, request.y, 0)
    y_scale = power_of_two_near(jnp.abs(y).max())
    y = y / y_scale
    y_norm = norm(y)

    zero = jnp.zeros_like(y_norm)
    tolerance = zero - 1  # which no residual meets
    if request.atol is not None and request.rtol is not None:
        tolerance = request.atol / y_scale + request.rtol * y_norm

    x0, scale = request.x0, A.operator.scale
    if x0 is not None:
        x0 = jnp.where((y_norm > 0) & (scale > 0), x0 / y_scale / jnp.where(scale > 0, scale, 1), 0)
    return Problem(
        y=y,
        y_norm=y_norm,
        y_scale=y_scale,
        y_correlations=None if A.operator.gram is None else A.operator.rmv(y),
        k=jnp.where(valid_k & finite, request.k, 0),
        tolerance=jnp.where(finite, tolerance, 0),
        x0=x0,
        step=A.unit_step * (1 if request.step is None else request.step),
        gap_tol=zero if request.gap_tol is None else request.gap_tol,
        lam=zero if request.lam is None else request.lam / y_scale,
        finite=finite,
        valid_k=valid_k,
    )


def residual(A: Dense, problem: Problem, x: Sparse) -> Inexact[Array, " m"]:
    return problem.y - matmul(x.values, A.atoms(x.indices))


def correlations(
    A: Dense, problem: Problem, x: Sparse | None = None, r: Inexact[Array, " m"] | None = None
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
