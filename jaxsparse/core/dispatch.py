"""From checked arrays to a solution with derivatives, on the devices where the arrays lie."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import PartitionSpec

from jaxsparse import _checks as checks
from jaxsparse.core import stacks
from jaxsparse.core.algorithm import Algorithm
from jaxsparse.core.batching import Job, solve_batch
from jaxsparse.core.derivative_rules import constant_step
from jaxsparse.core.derivatives import differentiable
from jaxsparse.core.loop import Settings
from jaxsparse.core.placement import (
    Axes,
    any_split,
    automatically,
    on_accelerator,
    on_each_device,
    split_of,
    within_mesh_of,
)
from jaxsparse.core.problem import Request
from jaxsparse.core.scaling import Source
from jaxsparse.core.solution import Solution


def dispatch(
    algorithm: Algorithm, settings: Settings, source: Source, request: Request, A: Any
) -> Solution:
    """`A` is what derivatives are taken in. It is `source.A`, unless that is an index."""
    with within_mesh_of((A, source, request)):
        return _dispatch(algorithm, settings, source, request, A)


def _dispatch(
    algorithm: Algorithm, settings: Settings, source: Source, request: Request, A: Any
) -> Solution:
    inputs = (A, source, request)
    job = Job(algorithm, settings, on_accelerator(inputs))
    if not any(map(checks.is_traced, jax.tree.leaves(inputs))):
        return _solve_where_it_lies(job, source, request)
    if checks.is_traced(request.step):
        request = request._replace(step=constant_step(request.step))
    solution = _solve_where_it_lies(job, *jax.tree.map(_held_still, (source, request)))
    kept = 0 if source.keep is None else len(source.keep)
    attach = partial(differentiable, normalize=settings.normalize, kept=kept)
    return automatically(attach, solution, solution, A, request.y, request.lam)


def _held_still(array: Any) -> Any:
    return jax.lax.stop_gradient(array) if checks.is_traced(array) else array


def _solve_where_it_lies(job: Job, source: Source, request: Request) -> Solution:
    columns = None if job.algorithm.needs_spectrum else split_of(source.A, 1)
    batch = None if _is_one_problem(job, request) else split_of(request.y, 0)
    if batch and columns and set(batch.axes) & set(columns.axes):
        batch = None
    split = columns or batch or any_split((source, request))  # the last is gathered
    if split is None:
        return _solve(job, source, request)
    job = replace(job, columns=columns.axes if columns else ())
    return _solve_on_mesh(job, split.mesh, batch.axes if batch else None, source, request)


@partial(jax.jit, static_argnums=(0, 1, 2))
def _solve_on_mesh(
    job: Job, mesh: Any, batch: Axes | None, source: Source, request: Request
) -> Solution:
    whole, along = PartitionSpec(), PartitionSpec(batch) if batch else PartitionSpec()
    sources = jax.tree.map(lambda _: whole, source)
    if job.columns:
        sources = sources._replace(A=PartitionSpec(None, job.columns))
    requests = jax.tree.map(lambda leaf: along if leaf.ndim == 2 else whole, request)
    return on_each_device(partial(_solve, job), mesh, (sources, requests), along)(source, request)


def _is_one_problem(job: Job, request: Request) -> bool:
    return request.y.ndim == 1 or job.settings.joint


def _solve(job: Job, source: Source, request: Request) -> Solution:
    if _is_one_problem(job, request):
        return _solve_one(job, source, request)
    return solve_batch(job, source, _for_each_signal(request)._replace(y=request.y))


@partial(jax.jit, static_argnums=0)
def _solve_one(job: Job, source: Source, request: Request) -> Solution:
    return stacks.index(solve_batch(job, source, stacks.index(request, None)), 0)


@jax.jit
def _for_each_signal(request: Request) -> Request:
    signals, x0 = len(request.y), request.x0
    scalars = request._replace(y=None, x0=None)  # type: ignore[arg-type]
    return jax.tree.map(lambda scalar: jnp.broadcast_to(scalar, signals), scalars)._replace(
        x0=None if x0 is None else jnp.broadcast_to(x0, (signals, x0.shape[-1]))
    )
