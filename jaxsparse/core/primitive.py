"""A solve as one JAX primitive, which carries its batching, its derivative and its lowering."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax

from jaxsparse import _primitives
from jaxsparse._primitives import Leaves, Primitive, Tangents
from jaxsparse.core import derivatives, lowering
from jaxsparse.core.job import Job
from jaxsparse.core.placement import explicit_sharding
from jaxsparse.native import loader


def native_setting() -> str:
    """The user's choice of kernels, or none if they could not be kept out of an export."""
    return loader.setting() if _primitives.SHOWS_EXPORTS else "0"


def usable_kernels() -> loader.Kernels:
    if not _primitives.SHOWS_EXPORTS:
        return loader.Kernels(None, f"JAX {jax.__version__} does not tell when it exports")
    return loader.kernels(loader.setting())


def _run(job: Job, leaves: Leaves) -> Leaves:
    job = replace(job, placement=lowering.placement_of(job, leaves))
    if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        return _lowered(replace(job, native="0"), leaves, True, False)  # stepwise, for a debugger
    if lowering.needs_threads(job, leaves):
        return lowering.on_threads(job, leaves)
    return _compiled(job, leaves)


def _types(job: Job, leaves: Sequence[Any]) -> list[tuple]:
    sharding = explicit_sharding(leaves, job.placement or lowering.placement_of(job, leaves))
    return [(shape, dtype, sharding(len(shape))) for shape, dtype in job.fields(leaves)]


def _batched(job: Job, leaves: Leaves, varying: Sequence[bool]) -> Leaves:
    return solve(replace(job, grid=job.grid.enlarged(varying), placement=None), leaves)


def _differentiated(job: Job, leaves: Leaves, tangents: Tangents) -> tuple[Leaves, Tangents]:
    return derivatives.with_tangents(job, leaves, tangents, lambda: solve(job, leaves))


def _lowered(job: Job, leaves: Leaves, on_cpu: bool, exporting: bool) -> Leaves:
    return lowering.lowered(job, *leaves, on_cpu=on_cpu, kernels_allowed=not exporting)


solve: Primitive = Primitive(
    "jaxsparse_solve",
    run=_run,
    types=_types,
    batched=_batched,
    differentiated=_differentiated,
    lowered=_lowered,
)
"""From a job and the leaves of its operands to the leaves of the solution."""

_compiled = jax.jit(lambda job, leaves: solve(job, leaves), static_argnums=0)
