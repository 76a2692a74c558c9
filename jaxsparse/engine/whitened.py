"""The option `whiten`: steps see orthonormal rows, and the answer is for A and y as given."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact

from jaxsparse.basics import rounding
from jaxsparse.basics.numerics import epsilon, matmul, norm, squared
from jaxsparse.basics.tangents import quotient, without_derivative
from jaxsparse.engine.audit import Outcome, image_of, solution_of, units_of
from jaxsparse.engine.job import Request, Settings, Source
from jaxsparse.engine.options import DEFAULT_RTOL_IN_EPSILONS
from jaxsparse.engine.scaling import Scaled, Task, scaled
from jaxsparse.engine.solution import History, Solution
from jaxsparse.operators.algebra import Operator
from jaxsparse.operators.base import MOST_DENSE_ENTRIES
from jaxsparse.steps.algorithm import Algorithm, DenseAlgorithm
from jaxsparse.steps.dictionary import Dense
from jaxsparse.steps.spectrum import NO_SVD_DERIVATIVE
from jaxsparse.steps.state import State
from jaxsparse.steps.status import FINISHED, Status
from jaxsparse.steps.supports import Sparse, count_used
from jaxsparse.steps.whitening import RISKY_NOISE_GAIN, Whitening


class Rows(NamedTuple):
    """How the whitened system came from the given one."""

    map: Inexact[Array, "rank m"]  # L, for y in the caller's scale
    lengths: Float[Array, " n"]  # of L times each column of A
    noise_gain: Float[Array, ""]


def matrix_to_whiten(A: Any, dtype: np.dtype) -> Any:
    """A as an array, or None if its rows are known to be orthogonal and of one length."""
    if not isinstance(A, Operator):
        return A
    if A._row_norm is not None:
        return None
    if A.shape[0] * A.shape[1] > MOST_DENSE_ENTRIES:
        raise ValueError(
            f"whiten=True would make this {A.shape[0]}×{A.shape[1]} operator a dense matrix, since "
            "its rows are not known to be orthogonal; if that fits in memory, pass A.as_matrix()"
        )
    return _as_matrix(A, dtype)


_as_matrix = jax.jit(Operator.as_matrix, static_argnums=1)


@partial(jax.jit, static_argnums=1)
def rows_of(A: Inexact[Array, "m n"], normalize: bool) -> Inexact[Array, "rank m"]:
    """L alone."""
    return whitened(Source(A), A.dtype, normalize)[1].map


def whitened(source: Source, dtype: np.dtype, normalize: bool) -> tuple[Source, Rows]:
    """LA, on which x is in the caller's scale. With `normalize`, L is that of the unit columns."""
    A = scaled(Source(source.A), dtype, normalize).dictionary
    assert isinstance(A, Dense)
    unit = without_derivative(NO_SVD_DERIVATIVE, A.matrix * A.scale[None, :])
    rows, white, noise_gain = Whitening.of(unit)
    lengths = jnp.sqrt(squared(white).sum(axis=0))
    if not normalize:  # then all columns were divided by one number, and so must y be
        return source._replace(A=white), Rows(rows * A.scale.max(), lengths, noise_gain)
    norms = quotient(jnp.ones_like(A.scale), A.scale)
    return source._replace(A=white * norms[None, :]), Rows(rows, lengths * norms, noise_gain)


def white_request(request: Request, y: Array) -> Request:
    """With Ly as `y`. The caller's tolerances refer to the given system, so rounding's remains."""
    if request.atol is None or request.rtol is None:
        return request._replace(y=y)
    rtol = jnp.minimum(request.rtol, DEFAULT_RTOL_IN_EPSILONS * epsilon(y))
    return request._replace(y=y, atol=jnp.zeros_like(request.atol), rtol=rtol)


def tolerance_test(
    algorithm: Algorithm, given: Scaled, task: Task, white: Scaled, white_task: Task
) -> Callable[[Sparse], Bool[Array, ""]]:
    """Whether an iterate of the whitened system would give an answer within the tolerance."""

    def is_met(x: Sparse) -> Bool[Array, ""]:
        values = x.values * white.dictionary.scales(x.indices) * white_task.problem.y_scale
        state = lax.stop_gradient(_last_fit(algorithm, given, task, Sparse(x.indices, values)))
        return task.problem.over_channels(state.residual_norm) <= task.problem.goal

    return is_met


def finished(
    settings: Settings, algorithm: Algorithm, given: Scaled, rows: Rows, task: Task, white: Solution
) -> Solution:
    """The solution of the given system, from that of the whitened one."""
    A = given.dictionary
    kept = 0 if A.kept is None else A.kept.indices.size

    def fitted(row: Solution | History) -> State:
        # The kept atoms come first. They are fitted anew to what the others leave.
        mask, indices, values = (
            jnp.pad(field, (0, kept))[kept : kept + settings.slots]
            for field in (row.mask, row.indices, row.values)
        )
        x = Sparse(jnp.where(mask, indices, A.shape[1]), jnp.where(mask, values, 0))
        return _last_fit(algorithm, given, task, x)

    state, past = fitted(white), lax.map(fitted, white.history) if white.history else None
    verdict = jnp.where(white.status == Status.CONVERGED, Status.STATIONARY, white.status)
    history = (past.x, past.residual_norm) if past else None
    outcome = Outcome(
        state.x, state.residual_norm, verdict, white.num_steps, history, jnp.array(False)
    )
    solution = solution_of(settings.answer, given, task, outcome)
    ok = jnp.isin(solution.status, jnp.array(FINISHED, jnp.int32))
    has_a_choice = (task.problem.k > 0) | isinstance(algorithm, DenseAlgorithm)
    drowned = ok & has_a_choice & _is_drowned(*lax.stop_gradient((given, rows, task, state)))
    status = jnp.where(drowned, jnp.int32(Status.INACCURATE), solution.status)
    return eqx.tree_at(lambda solution: solution.status, solution, status)


def _last_fit(algorithm: Algorithm, given: Scaled, task: Task, x: Sparse) -> State:
    """x is in the caller's scale."""
    A, problem = given.dictionary, task.problem
    start = Sparse(x.indices, quotient(x.values, units_of(A, problem, x.indices)))
    fit = algorithm.last_fit(A, problem, start)
    return State.of(fit, problem.y - image_of(A, fit))


def _is_drowned(given: Scaled, rows: Rows, task: Task, state: State) -> Bool[Array, ""]:
    """Whether noise, as whitening amplified it, may have decided which atoms x has."""
    A, problem, x, r = given.dictionary, task.problem, state.x, state.residual
    m, n = A.measurements, A.shape[1]
    rank = jnp.minimum(m, n)
    used = count_used(x.indices, n)
    size = jnp.abs(rows.map).max()  # taken out, so that no square overflows
    # The steps may have fitted just the noise that L amplifies most, so also take r for white.
    as_white = state.residual_norm * jnp.sqrt(squared(rows.map / size).sum() / m)
    noise = jnp.maximum(norm(matmul(rows.map / size, r)), as_white)
    by_chance = noise * jnp.sqrt(2 * math.log(n) / jnp.maximum(rank - used, 1).astype(noise.dtype))
    lengths = A.scales(x.indices) * Sparse.of(rows.lengths, x.indices).values / size
    terms = jnp.abs(x.values) * lengths
    if A.groups is not None:
        of_groups = A.groups.norms(Sparse(x.indices, terms).dense(n))
        terms = Sparse.of(A.groups.spread(of_groups), x.indices).values
    if A.groups is None or not A.groups.joint:
        terms = problem.over_channels(terms)
    weak = (used == 0) | ((x.indices < n) & (terms < problem.over_channels(by_chance))).any()
    noisy = problem.over_channels(state.residual_norm) > rounding.DRIFT * problem.noise_floor
    fits_anything = (used >= rank) & (rank < n)
    return (rows.noise_gain >= RISKY_NOISE_GAIN) & ((noisy & weak) | fits_anything)
