"""A solve as one JAX primitive, which carries its batching, its derivative and its lowering."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax

from jaxsparse.basics import primitives
from jaxsparse.basics.primitives import Leaves, Primitive, Tangents
from jaxsparse.engine import derivatives, kernels, lowering
from jaxsparse.engine.grid import Grid
from jaxsparse.engine.job import Job, Operands, Settings
from jaxsparse.engine.placement import explicit_sharding, within_mesh_of
from jaxsparse.engine.solution import Solution
from jaxsparse.native import loader


def solve(settings: Settings, operands: Operands) -> Solution:
    leaves, structure = jax.tree.flatten(operands)
    grid, request = Grid(), operands.request
    if request.y.ndim == 2 and not settings.joint:  # a batch is the first axis of the grid
        marks = jax.tree.unflatten(structure, [False] * len(leaves))
        own = {
            name: array.ndim > rank
            for name, rank in [("y", 1), ("x0", 1), ("observed", 1), ("k", 0)]
            if (array := getattr(request, name)) is not None
        }
        grid = grid.enlarged(jax.tree.leaves(marks._replace(request=marks.request._replace(**own))))
    usable = primitives.SHOWS_EXPORTS and not kernels.refusal(settings, structure, request.y.dtype)
    job = Job(settings, structure, grid, loader.setting() if usable else "0")
    with within_mesh_of(leaves):
        return job.solution(SOLVE(job, leaves))


def _run(job: Job, leaves: Leaves) -> Leaves:
    job = replace(job, placement=lowering.placement_of(job, leaves))
    if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        return lowering.lowered(replace(job, native="0"), leaves, on_cpu=True, exporting=False)
    return _compiled(job, leaves)


def _types(job: Job, leaves: Sequence[Any]) -> list[tuple]:
    sharding = explicit_sharding(leaves, job.placement or lowering.placement_of(job, leaves))
    return [(shape, dtype, sharding(len(shape))) for shape, dtype in job.fields(leaves)]


def _batched(job: Job, leaves: Leaves, varying: Sequence[bool]) -> Leaves:
    return SOLVE(replace(job, grid=job.grid.enlarged(varying), placement=None), leaves)


def _differentiated(job: Job, leaves: Leaves, tangents: Tangents) -> tuple[Leaves, Tangents]:
    return derivatives.with_tangents(SOLVE, job, leaves, tangents)


SOLVE: Primitive = Primitive(
    "jaxsparse_solve",
    run=_run,
    types=_types,
    batched=_batched,
    differentiated=_differentiated,
    lowered=lowering.lowered,
)
"""From a job and the leaves of its operands to the leaves of the solution."""

_compiled = jax.jit(SOLVE.__call__, static_argnums=0)
