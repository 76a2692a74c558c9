"""The derivative of a solve.

Where the answer meets an optimality condition, the derivative comes from that. Where it is only
what the steps left, the steps are taken again and differentiated.
"""

import warnings
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxsparse.basics import checks, primitives
from jaxsparse.basics.devices import has_a_mesh
from jaxsparse.basics.primitives import Leaves, Primitive, Tangents
from jaxsparse.basics.tangents import NoDerivativeError
from jaxsparse.engine import batching, fit_gradient, optimality
from jaxsparse.engine.job import Job, Operands
from jaxsparse.engine.loop import CHECKPOINTS
from jaxsparse.engine.placement import automatically, within_mesh_of
from jaxsparse.engine.solution import Solution
from jaxsparse.operators.masked import Masked
from jaxsparse.steps.algorithm import Answer
from jaxsparse.steps.index import Searchable
from jaxsparse.steps.status import Status

_WORK_BYTES = 2**30  # for the problems that are differentiated at once

Moving = dict[int, Array]  # tangents, by their position among the leaves


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Obstacle:
    """Why the steps have no derivative. A compiled function returns it, and so remembers it."""

    reason: str


def with_tangents(
    solve: Primitive, job: Job, leaves: Leaves, tangents: Tangents
) -> tuple[Leaves, Tangents]:
    """A solution's leaves, and their tangents from those of its operands."""
    answer, (A, y, parameters) = job.settings.answer, _positions(job, len(leaves))
    if answer in (Answer.FIT, Answer.NEARS_FIT) and any(
        tangents[i] is not None for i in parameters
    ):
        _warn(
            "this solver's derivative in its own parameters is zero, because it holds the support "
            "fixed; pass them through jax.lax.stop_gradient, or learn steps with js.learn.Unrolled"
        )
        parameters = ()
    moving = {i: move for i in (*A, y, *parameters) if (move := tangents[i]) is not None}
    if not moving:
        return (fields := solve(job, leaves)), [None] * len(fields)

    obstacle = _known_obstacle(job, job.operands(leaves))
    with within_mesh_of(leaves):
        if answer == Answer.STEPS and not obstacle:
            result = _through_the_steps(solve, job, list(leaves), moving)
            if not isinstance(result, _Obstacle):
                return result
            obstacle = result.reason
        fields = solve(job, leaves)
        rule = _of_the_optimum
        if _has_gradient_kernel(job, leaves):
            rule = partial(fit_gradient.tangents, rule)
        found = rule(job, list(fields), list(leaves), moving)
    if obstacle := obstacle or _unfinished(answer, job.solution(fields)):
        _warn(
            f"{obstacle}, so the derivative is not that of the x returned, but that of the "
            "optimum on its support"
        )
    return fields, found


def _has_gradient_kernel(job: Job, leaves: Leaves) -> bool:
    settings = job.settings
    is_a_fit = settings.answer in (Answer.FIT, Answer.NEARS_FIT) and settings.history_rows is None
    return is_a_fit and job.native != "0" and primitives.CAN_TRANSPOSE and not has_a_mesh(leaves)


def _of_the_optimum(job: Job, fields: list[Array], leaves: list[Array], moving: Moving) -> Tangents:
    return _differentiated(job, False, fields, leaves, moving)[1]


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=3)


def _matrix(operands: Operands) -> Any:
    return operands.source.A if operands.indexed is None else operands.indexed


def _positions(job: Job, count: int) -> tuple[list[int], Any, Any]:
    """Where A, y and the algorithm's parameters are among the leaves."""
    operands = job.operands(range(count))
    return jax.tree.leaves(_matrix(operands)), operands.request.y, operands.request.parameters


def _known_obstacle(job: Job, operands: Operands) -> str | None:
    """What keeps the derivative from being exact, as far as the call shows it."""
    if job.settings.stops_short:
        return "with atol or rtol this solver stops short of its limit"
    if job.settings.answer != Answer.STEPS:
        return None
    if job.settings.step_bound is None:
        return "with a traced max_steps this solver's steps cannot be differentiated"
    if isinstance(operands.source.A, Searchable):
        return "with an index this solver's steps cannot be differentiated"
    return None


def _unfinished(answer: Answer, solution: Solution) -> str | None:
    """The same from the status, which shows only outside `jit` and `vmap`."""
    if answer == Answer.FIT or checks.is_traced(solution.status):
        return None
    cut_short = (solution.status == np.int32(Status.MAX_STEPS)).any()
    return "a solve ran out of steps" if not checks.is_traced(cut_short) and cut_short else None


@partial(jax.jit, static_argnums=(0, 1))
def _through_the_steps(solve: Primitive, job: Job, leaves: list[Array], moving: Moving) -> Any:
    # The steps need only the sharding of this solution, so it is never computed.
    fields = solve(job, lax.stop_gradient(leaves))
    try:
        return _differentiated(job, True, fields, leaves, moving)
    except NoDerivativeError as error:
        return _Obstacle(error.args[0])


@partial(jax.jit, static_argnums=(0, 1))
def _differentiated(
    job: Job, by_steps: bool, fields: list[Array], leaves: list[Array], moving: Moving
) -> tuple[Leaves, Tangents]:
    one = partial(_by_steps if by_steps else _by_optimality, job)
    each = job.grid.mapped(one, _WORK_BYTES // _problem_bytes(job, job.operands(leaves), by_steps))

    def solved(varied: Moving) -> tuple[Moving, list[Array]]:
        moved, still = [varied.get(i, a) for i, a in enumerate(leaves)], lax.stop_gradient(fields)
        found = automatically(each, still, moved, still)
        return {i: a for i, a in enumerate(found) if jnp.issubdtype(a.dtype, jnp.inexact)}, found

    _, found, again = jax.jvp(solved, ({i: leaves[i] for i in moving},), (moving,), has_aux=True)
    return again, [found.get(i) for i in range(len(fields))]


def _by_optimality(job: Job, leaves: list[Array], fields: list[Array]) -> list[Array]:
    operands, settings = job.operands(leaves), job.settings
    (_, keep, groups), request, _ = operands
    groups = groups and replace(groups, joint=False)  # no axis of channels is named here
    algorithm = settings.algorithm.filled(request.parameters)
    A, kept = _matrix(operands), 0 if keep is None else len(keep)
    if request.observed is not None:
        A = Masked.of(A, request.observed)
    goal = optimality.Goal(A, request.y, algorithm.penalty(), algorithm.radius(), groups)
    solution = job.solution(fields)
    if settings.nonnegative:
        solution = _without_zeros(solution)
    return jax.tree.leaves(optimality.attached(solution, goal, settings.normalize, kept))


def _without_zeros(slots: Any) -> Any:
    """A coefficient that x ≥ 0 holds at 0 stays there, though its group or channels are in use."""
    history = {"history": _without_zeros(slots.history)} if getattr(slots, "history", None) else {}
    return replace(slots, mask=slots.mask & (slots.values != 0), **history)


def _by_steps(job: Job, leaves: list[Array], fields: list[Array]) -> list[Array]:
    source, request, _ = job.operands(leaves)
    request = lax.stop_gradient(request)._replace(y=request.y, parameters=request.parameters)
    matrix = batching.prepared(job.settings, source, request)
    return jax.tree.leaves(batching.solve_signal(job.settings, matrix, request, reversible=True))


def _problem_bytes(job: Job, operands: Operands, by_steps: bool) -> int:
    """A bound on the largest array that differentiating one problem makes."""
    settings, y = job.settings, operands.request.y
    m, n = settings.shape
    atoms = optimality.gathered_slots(operands.source.A, job.slots(operands), y)
    if by_steps:  # a step may fit on a few times k atoms, as that of CoSaMP does
        atoms = 3 * settings.widest_support if atoms else 0
    entries = 4 * atoms * max(m, atoms) + (2 * CHECKPOINTS if by_steps else 4) * (m + n)
    channels = y.shape[-2] if settings.joint else 1
    return entries * channels * (1 + (settings.history_rows or 0)) * y.dtype.itemsize
