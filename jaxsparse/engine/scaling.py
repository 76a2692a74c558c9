"""From the caller's A and y to what an algorithm sees, in a scale where nothing overflows."""

from dataclasses import replace
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact, Int

from jaxsparse.basics import rounding
from jaxsparse.basics.numerics import are_distinct, epsilon, norm, power_of_two_near, squared
from jaxsparse.basics.tangents import quotient, without_derivative
from jaxsparse.engine.job import Request, Source
from jaxsparse.operators.algebra import Operator
from jaxsparse.operators.norms import column_norms
from jaxsparse.steps.dictionary import Dense, Dictionary
from jaxsparse.steps.kept import Kept
from jaxsparse.steps.matrix_free import MatrixFree
from jaxsparse.steps.problem import CHANNELS, Problem, norm_over_channels
from jaxsparse.steps.sharded import Axes, Sharded
from jaxsparse.steps.spectrum import NO_SVD_DERIVATIVE, Spectrum
from jaxsparse.steps.supports import Support

D = TypeVar("D", bound=Dictionary)


class Scaled(NamedTuple):
    """A with columns of norm at most 1."""

    dictionary: Dictionary
    finite: Bool[Array, ""]
    valid: Bool[Array, ""] | bool = True  # whether traced arrays hold what concrete ones must
    whole: Dictionary | None = None  # before the kept atoms were taken out, if there are any


class Task(NamedTuple):
    """A problem, with what the engine alone needs to know of it. Bad input becomes y = 0."""

    problem: Problem
    max_steps: Int[Array, ""]
    tolerance: Float[Array, ""]
    y_whole: Inexact[Array, " m"]  # before the kept atoms were taken out
    y_kept: Inexact[Array, " rank"] | None  # its coordinates in their span
    finite: Bool[Array, ""]
    valid: Bool[Array, ""]
    valid_k: Bool[Array, ""]


def scaled(
    source: Source,
    dtype: np.dtype,
    normalize: bool,
    renormalize: bool = False,
    columns: Axes = (),
    even_groups: bool = False,
) -> Scaled:
    """With `renormalize`, what the kept atoms leave of the others is normalised again.

    With `columns`, A is this device's part of a matrix that is split over those mesh axes. With
    `even_groups`, each column is divided by the longest of its group.
    """
    A, keep, groups = source
    norms = A.column_norms(dtype) if isinstance(A, Operator) else column_norms(A)
    longest = jnp.where(jnp.isfinite(norms), lax.stop_gradient(norms), jnp.inf).max()
    if columns:
        longest = lax.pmax(longest, columns)
    if normalize and even_groups and groups is not None:
        divisors = groups.spread(jax.ops.segment_max(norms, groups.labels, groups.count))
        size, scale = (
            jnp.ones((), norms.dtype),
            quotient((norms > 0) * jnp.ones_like(norms), divisors),
        )
        lengths, renormalize = norms * scale, False
    elif normalize:
        size, lengths = jnp.ones((), norms.dtype), None
        scale = quotient(jnp.ones_like(norms), norms)
    else:
        size = 2 * power_of_two_near(longest)
        scale, lengths = jnp.where(norms > 0, 1 / size, 0), norms / size

    dictionary: Dictionary
    if isinstance(A, Operator):
        dictionary = MatrixFree(A, dtype, scale=scale, lengths=lengths, unit_step=size**2)
    else:
        dense = Dense(A, scale=scale, lengths=lengths, unit_step=size**2)
        dictionary = Sharded.of(dense, columns) if columns else dense
    valid, whole = A._is_valid() if isinstance(A, Operator) else True, None
    if keep is not None:
        valid, whole = valid & are_distinct(keep, dictionary.shape[1]), dictionary
        kept, renormalize = _kept(dictionary, keep), renormalize and normalize
        if isinstance(dictionary, Sharded):
            local = _without(dictionary.local, kept, dictionary.own(keep), renormalize)
            dictionary = Sharded.of(local, columns)
        else:
            dictionary = _without(dictionary, kept, keep, renormalize)
    if groups is not None:
        dictionary = replace(dictionary, groups=groups.among(dictionary.scale > 0))
    # The reciprocal of a longer column would be flushed to 0.
    return Scaled(dictionary, longest < 0.5 / float(jnp.finfo(dtype).tiny), valid, whole)


def _kept(A: Dictionary, keep: Support) -> Kept:
    lengths = A.atom_lengths(keep)
    columns = (A.atoms(keep) / lengths[:, None]).T
    spectrum = Spectrum.of(without_derivative(NO_SVD_DERIVATIVE, columns))
    return Kept(keep, A.scales(keep) / lengths, spectrum, None)


def _without(A: D, kept: Kept, places: Support, renormalize: bool) -> D:
    """A with the span of the kept atoms, which stand at `places`, taken out."""
    shadows = A.rmv_many(kept.spectrum.left.T).conj()
    if renormalize:
        lost = A.energy_error(rounding.UPDATED_ENERGY)
        gains = lax.rsqrt(jnp.maximum(1 - squared(shadows).sum(axis=0), lost))
        A, shadows = replace(A, scale=A.scale * gains, lengths=gains), shadows * gains[None, :]
    kept, scale = kept._replace(shadows=shadows), A.scale.at[places].set(0, mode="drop")
    if not isinstance(A, Dense):
        return replace(A, scale=scale, kept=kept)
    # A matrix is changed once, so that its fast layouts need not know.
    rest = kept.removed_from_atoms(A.matrix.T * scale[:, None])
    scale = jnp.where(rest.any(axis=1), scale, 0)
    matrix = rest.T / jnp.where(scale > 0, scale, 1)[None, :]
    return replace(A, matrix=matrix, scale=scale, kept=kept)


def posed(
    matrix: Scaled,
    request: Request,
    max_k: int,
    joint: bool = False,
    in_range: ArrayLike = True,
    nonnegative: bool = False,
) -> Task:
    """`in_range` says whether the algorithm accepts the request's parameters."""
    A, (finite, valid) = matrix.dictionary, _judged(request, jnp.asarray(in_range))
    finite, valid = finite & matrix.finite, valid & matrix.valid
    if joint:
        finite = lax.psum((~finite).astype(jnp.int32), CHANNELS) == 0
    usable, valid_k = finite & valid, (request.k >= 0) & (request.k <= max_k)

    y = jnp.where(usable, request.y, 0)
    peak = jnp.abs(lax.stop_gradient(y)).max()
    y_scale = power_of_two_near(lax.pmax(peak, CHANNELS) if joint else peak)
    y = y_whole = y / y_scale
    y_norm = lax.stop_gradient(norm_over_channels(norm(y)) if joint else norm(y))
    y_kept = None
    if A.kept is not None:
        y, y_kept = A.kept.removed_from(y), A.kept.coordinates(y)

    tolerance = goal = jnp.full_like(y_norm, -1)  # which no residual meets
    if request.atol is not None and request.rtol is not None:
        tolerance = request.atol / y_scale + request.rtol * y_norm
        # Aim a little lower, so that rounding x seldom takes it past the tolerance.
        goal = tolerance - jnp.minimum(rounding.GOAL_MARGIN * epsilon(y), request.rtol / 2) * y_norm

    x0, scale = request.x0, A.scale
    if x0 is not None:
        x0 = jnp.where((y_norm > 0) & (scale > 0), x0 / y_scale / jnp.where(scale > 0, scale, 1), 0)
        x0 = jnp.maximum(x0, 0) if nonnegative else x0
    problem = Problem(
        y=y,
        k=jnp.where(valid_k & usable, request.k, 0),
        max_k=max_k,
        x0=x0,
        y_norm=y_norm,
        y_scale=y_scale,
        goal=jnp.where(usable, goal, 0),
        y_correlations=None if A.gram is None else A.rmv(y),
        joint=joint,
        nonnegative=nonnegative,
    )
    tolerance = jnp.where(usable, tolerance, 0)
    return Task(problem, request.max_steps, tolerance, y_whole, y_kept, finite, valid, valid_k)


def _judged(request: Request, in_range: Bool[Array, ""]) -> tuple[Array, Array]:
    """Whether its numbers are finite, and whether they lie where concrete ones must."""
    finite, valid = jnp.isfinite(request.y).all(), in_range & (request.max_steps >= 0)
    finite &= request.x0 is None or jnp.isfinite(request.x0).all()
    valid &= True if request.valid is None else request.valid
    for tolerance in (request.atol, request.rtol):
        if tolerance is not None:
            finite &= ~jnp.isnan(tolerance)
            valid &= (tolerance >= 0) & jnp.isfinite(tolerance)
    for parameter in request.parameters:
        if jnp.issubdtype(parameter.dtype, jnp.inexact):  # an algorithm may have a use for Inf
            finite &= jnp.where(in_range, ~jnp.isnan(parameter), jnp.isfinite(parameter)).all()
    return finite, valid
