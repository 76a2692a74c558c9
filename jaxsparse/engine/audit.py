"""From a loop's outcome to a solution, with every claim checked against A, y and the x returned."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from jaxsparse.basics import rounding
from jaxsparse.basics.numerics import epsilon, matmul, norm, replace_if, safe_norm
from jaxsparse.basics.tangents import quotient
from jaxsparse.engine.scaling import Scaled, Task
from jaxsparse.engine.solution import History, Solution
from jaxsparse.steps.algorithm import Answer
from jaxsparse.steps.dictionary import Dictionary
from jaxsparse.steps.problem import Problem
from jaxsparse.steps.status import FINISHED, Status
from jaxsparse.steps.supports import Sparse, Support

_MOST_DOUBT = 0.01  # as a share of the residual


class Outcome(NamedTuple):
    """How a loop ended, in the problem's scale."""

    x: Sparse
    residual_norm: Float[Array, ""]
    verdict: Int[Array, ""]
    num_steps: Int[Array, ""]
    history: tuple[Sparse, Float[Array, " max_steps"]] | None
    is_warm_start: Bool[Array, ""]


def solution_of(answer: Answer, matrix: Scaled, task: Task, outcome: Outcome) -> Solution:
    A, n, problem = matrix.whole or matrix.dictionary, matrix.dictionary.shape[1], task.problem
    x = _unscaled(matrix.dictionary, task, outcome.x)
    returned = Sparse(x.indices, quotient(x.values, units_of(A, problem, x.indices)))
    r = task.y_whole - image_of(A, returned)
    residual_norm = safe_norm(r)

    doubt, size = (problem.over_channels(v) for v in (_doubt(A, problem, returned), residual_norm))
    # A tolerance is taken to allow for ordinary rounding.
    excess = jnp.maximum(doubt - rounding.CORRELATION * problem.noise_floor, 0)
    status = jnp.where(size + excess <= task.tolerance, Status.CONVERGED, outcome.verdict)
    inaccurate = ~(doubt <= jnp.maximum(_MOST_DOUBT * size, epsilon(r) ** 0.5 * problem.y_norm))
    if answer in (Answer.FIT, Answer.NEARS_FIT):
        exact = answer == Answer.FIT
        claims_a_fit = (
            (status != Status.CONVERGED) & ~outcome.is_warm_start
            if exact
            else status == Status.STATIONARY
        )
        misses = partial(_misses_the_fit, exact, *lax.stop_gradient((A, problem, returned, r)))
        inaccurate |= replace_if(claims_a_fit, misses, jnp.array(False))
    finite = jnp.isfinite(x.values).all() & jnp.isfinite(residual_norm * problem.y_scale)
    overflows = ~problem.in_all_channels(finite)
    for flag, verdict in [
        (inaccurate & jnp.isin(status, jnp.array(FINISHED, jnp.int32)), Status.INACCURATE),
        (overflows & (status != Status.DIVERGED), Status.NONFINITE),
        (~task.valid, Status.INVALID_INPUT),
        (~task.finite, Status.NONFINITE),
        (~task.valid_k, Status.INVALID_K),
    ]:
        status = jnp.where(flag, jnp.int32(verdict), status)

    def row(x: Sparse, own_norm: Array) -> dict[str, Array]:
        own_norm = jnp.where(own_norm == outcome.residual_norm, residual_norm, own_norm)
        return _shown(task, _unscaled(matrix.dictionary, task, x), own_norm, n)

    history = outcome.history and History(**jax.vmap(row)(*outcome.history))
    return Solution(
        **_shown(task, x, residual_norm, n),
        num_steps=outcome.num_steps,
        status=status,
        history=history,
        n=n,
    )


def units_of(A: Dictionary, problem: Problem, indices: Support) -> Float[Array, " slots"]:
    """What a coefficient of 1 on each atom is in the caller's scale."""
    return A.scales(indices) * problem.y_scale


def _unscaled(A: Dictionary, task: Task, x: Sparse) -> Sparse:
    """x in the caller's scale, after the kept atoms."""
    problem, n = task.problem, A.shape[1]
    indices, values = x.indices, x.values * units_of(A, problem, x.indices)
    if A.kept is not None and task.y_kept is not None:
        indices = jnp.concatenate([A.kept.indices, indices])[:n]
        values = jnp.concatenate([A.kept.fitted(task.y_kept, x) * problem.y_scale, values])[:n]
    return Sparse(indices, jnp.where(indices < n, values, 0))


def _shown(task: Task, x: Sparse, residual_norm: Array, n: int) -> dict[str, Array]:
    usable = task.finite & task.valid
    mask = (x.indices < n) & usable
    return {
        "indices": jnp.where(mask, x.indices, 0),
        "values": jnp.where(usable, x.values, jnp.nan),
        "mask": mask,
        "residual_norm": jnp.where(usable, residual_norm * task.problem.y_scale, jnp.nan),
    }


def image_of(A: Dictionary, x: Sparse) -> Inexact[Array, " m"]:
    """Ax. An x in n slots must not gather a copy of A, and one in fewer compiles faster so."""
    n = A.shape[1]
    return A.mv(x.dense(n)) if x.indices.size == n else replace(A, dense_products=False).combined(x)


def _doubt(A: Dictionary, problem: Problem, x: Sparse) -> Float[Array, ""]:
    """About how far rounding, and numbers flushed to zero, may have moved the residual."""
    A, problem, x = lax.stop_gradient((A, problem, x))
    (m, n), tiny = A.shape, float(jnp.finfo(problem.y.dtype).tiny)
    lengths, scales = A.atom_lengths(x.indices), A.scales(x.indices)
    in_atoms = jnp.abs(x.values) * (epsilon(problem.y) * lengths + m**0.5 * tiny * scales)
    in_x = jnp.where(scales > 0, lengths * (tiny / (scales * jnp.minimum(problem.y_scale, 1))), 0)
    doubt = norm(jnp.where(x.indices < n, in_atoms + in_x, 0)) + m**0.5 * tiny / problem.y_scale
    return jnp.where(problem.y_norm > 0, doubt, 0)


def _misses_the_fit(
    exact: bool, A: Dictionary, problem: Problem, x: Sparse, r: Inexact[Array, " m"]
) -> Bool[Array, ""]:
    """Whether the residual is further from orthogonal to the atoms in use than by rounding."""
    if A.gathers(x.indices.size):
        matches = matmul(A.atoms(x.indices).conj(), r)
    else:
        matches = A.rmv_on(x.indices, r)
    lengths = A.atom_lengths(x.indices)
    matches = jnp.where(x.values == 0, problem.projected(matches), matches)
    slope = problem.over_channels(norm(matches / lengths))
    if not exact:  # near the fit, the residual is too flat to pick the best iterate more finely
        return slope > rounding.STALLED_SLOPE * epsilon(r) ** 0.5 * problem.y_norm
    size = problem.y_norm + problem.over_channels(norm(x.values * lengths))
    return slope > rounding.FIT_SLOPE * epsilon(r) * x.indices.size**0.5 * size
