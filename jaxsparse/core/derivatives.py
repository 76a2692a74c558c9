"""The derivative of a solve.

Where the answer meets an optimality condition, the derivative comes from that. Where it is only
what the steps left, the steps are taken again and differentiated.
"""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxsparse import _checks as checks
from jaxsparse._primitives import Leaves, Tangents
from jaxsparse.core import batching, optimality
from jaxsparse.core.algorithm import Answer
from jaxsparse.core.dictionary import gathers
from jaxsparse.core.index import Searchable
from jaxsparse.core.job import Job, Operands
from jaxsparse.core.loop import CHECKPOINTS
from jaxsparse.core.placement import automatically, within_mesh_of
from jaxsparse.core.solution import Solution, Status
from jaxsparse.operators.base import Operator

_WORK_BYTES = 2**30  # for the problems that are differentiated at once


def with_tangents(
    job: Job, leaves: Leaves, tangents: Tangents, solve: Callable[[], Leaves]
) -> tuple[Leaves, Tangents]:
    """A solution's leaves, and their tangents from those of its operands."""
    positions, moving = job.operands(range(len(leaves))), job.operands(tangents)
    if moving.request.step is not None:
        _warn(
            "a solver's derivative in `step` is zero, because it holds the support fixed; learn "
            "steps with js.learn.Unrolled, or pass jax.lax.stop_gradient(step)"
        )
    counted = jax.tree.leaves(_arguments(positions))
    varied = {i: tangents[i] for i in counted if tangents[i] is not None}
    if not varied:
        return (fields := solve()), [None] * len(fields)

    obstacle = _obstacle(job, job.operands(leaves), bool(jax.tree.leaves(_arguments(moving)[0])))
    by_steps = job.algorithm.answer == Answer.STEPS and not obstacle
    with within_mesh_of(leaves):
        fields = solve()  # of which the steps need only the sharding
        again, found = _differentiated(job, by_steps, list(fields), list(leaves), varied)
    if not by_steps and (obstacle := obstacle or _unfinished(job, job.solution(fields))):
        _warn(
            f"{obstacle}, so the derivative is not that of the x returned, but that of the "
            "optimum on its support"
        )
    return again if by_steps else fields, [found.get(i) for i in range(len(fields))]


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=3)


def _arguments(operands: Operands) -> tuple[Any, Any, Any]:
    """A, y and lam, in which a solution has derivatives."""
    source, request, indexed = operands
    return source.A if indexed is None else indexed, request.y, request.lam


def _obstacle(job: Job, operands: Operands, in_matrix: bool) -> str | None:
    """What keeps the derivative from being exact, as far as that is known when tracing."""
    algorithm, (A, keep) = job.algorithm, operands.source
    if job.settings.stops_short:
        return "with atol or rtol this solver stops short of its limit"
    if algorithm.answer != Answer.STEPS:
        return None
    if job.settings.step_bound is None:
        return "with a traced max_steps this solver's steps cannot be differentiated"
    if in_matrix and (algorithm.needs_spectrum or keep is not None):
        return "this solve takes an SVD, so its steps cannot be differentiated in A"
    if isinstance(A, Operator) and (
        isinstance(A, Searchable) or not gathers(A, algorithm.fitted_slots)
    ):
        return "with an index or an iterative fit this solver's steps cannot be differentiated"
    return None


def _unfinished(job: Job, solution: Solution) -> str | None:
    """The same from the status, which shows only outside `jit` and `vmap`."""
    if job.algorithm.answer == Answer.FIT or checks.is_traced(solution.status):
        return None
    cut_short = (solution.status == np.int32(Status.MAX_STEPS)).any()
    return "a solve ran out of steps" if not checks.is_traced(cut_short) and cut_short else None


@partial(jax.jit, static_argnums=(0, 1))
def _differentiated(
    job: Job, by_steps: bool, fields: list[Array], leaves: list[Array], tangents: dict[int, Array]
) -> tuple[list[Array], dict[int, Array]]:
    one = partial(_by_steps if by_steps else _by_optimality, job)
    each = job.grid.mapped(one, _WORK_BYTES // _problem_bytes(job, job.operands(leaves), by_steps))

    def solved(varied: dict[int, Array]) -> tuple[dict[int, Array], list[Array]]:
        moved, still = [varied.get(i, a) for i, a in enumerate(leaves)], lax.stop_gradient(fields)
        found = automatically(each, still, moved, still)
        return {i: a for i, a in enumerate(found) if jnp.issubdtype(a.dtype, jnp.inexact)}, found

    _, found, again = jax.jvp(
        solved, ({i: leaves[i] for i in tangents},), (tangents,), has_aux=True
    )
    return again, found


def _by_optimality(job: Job, leaves: list[Array], fields: list[Array]) -> list[Array]:
    operands = job.operands(leaves)
    kept = 0 if operands.source.keep is None else len(operands.source.keep)
    solution, normalize = job.solution(fields), job.settings.normalize
    return jax.tree.leaves(optimality.attached(solution, *_arguments(operands), normalize, kept))


def _by_steps(job: Job, leaves: list[Array], _: list[Array]) -> list[Array]:
    source, request, _ = job.operands(leaves)  # type: ignore[assignment]
    request = lax.stop_gradient(request)._replace(y=request.y)
    settings = replace(job.settings, reversible=True)
    return jax.tree.leaves(batching.solve_one(job.algorithm, settings, source, request))


def _problem_bytes(job: Job, operands: Operands, by_steps: bool) -> int:
    """A bound on the largest array that differentiating one problem makes."""
    (m, n), A, y = job.shape, operands.source.A, operands.request.y
    atoms = (
        job.algorithm.fitted_slots
        if by_steps
        else optimality.gathered_slots(A, job.slots(operands), y)
    )
    entries = 4 * atoms * max(m, atoms) + (2 * CHECKPOINTS if by_steps else 4) * (m + n)
    channels = y.shape[-2] if job.settings.joint else 1
    return entries * channels * (1 + (job.settings.history_rows or 0)) * y.dtype.itemsize
