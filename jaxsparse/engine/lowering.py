"""What a solve becomes on a platform: a CPU kernel where one applies, else the JAX definition."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import PartitionSpec
from jaxtyping import Array

from jaxsparse.basics import stacks
from jaxsparse.basics.devices import cores, on_one_cpu
from jaxsparse.engine import batching
from jaxsparse.engine.job import Job, Request, Settings, Source
from jaxsparse.engine.kernels import by_kernel
from jaxsparse.engine.placement import (
    Placement,
    any_split,
    hidden_split,
    on_each_device,
    split_of,
    within_mesh_of,
)
from jaxsparse.engine.plan import Plan, Workload, plan_for
from jaxsparse.native import loader
from jaxsparse.native.polling import interruptible
from jaxsparse.operators.algebra import Operator
from jaxsparse.steps.algorithm import Algorithm
from jaxsparse.steps.index import Searchable
from jaxsparse.steps.sharded import Axes


def placement_of(job: Job, leaves: Sequence[Any]) -> Placement | None:
    """How sharded input is split: by the columns of A, and along the axes of the batch."""
    anywhere = any_split(leaves)  # what is split in another way is gathered
    if anywhere is None:
        return None
    (A, _, groups), request, _ = job.operands(leaves)
    plain = groups is None and request.observed is None and not job.settings.whiten
    columns = split_of(A, A.ndim - 1) if plain and not isinstance(A, Operator) else None
    used, batch = set(columns.axes if columns else ()), []
    for axis, varying in enumerate(job.grid.axes):
        owners = (i for i, own in enumerate(varying) if own)
        splits = (split_of(leaves[i], job.grid.axes_of(i).index(axis)) for i in owners)
        axes = next((s.axes for s in splits if s and used.isdisjoint(s.axes)), ())
        used.update(axes)
        batch.append(axes)
    return Placement(anywhere.mesh, tuple(batch), columns.axes if columns else ())


def sharding_refusal(job: Job, leaves: Sequence[Any]) -> str | None:
    """Why no kernel can run on leaves that lie as these do, or None if one can."""
    placement = _kernel_placement(job, leaves)
    if placement is None and hidden_split(leaves):
        return "the devices cannot share the batch evenly"
    return "the columns of A are split over devices" if placement and placement.columns else None


def _kernel_placement(job: Job, leaves: Sequence[Any]) -> Placement | None:
    placement = job.placement or placement_of(job, leaves)
    if placement is None and (hidden := hidden_split(leaves)):
        # The compiler cannot split a kernel, and would have every device solve every problem.
        return Placement.along_a_batch(hidden, job.grid.sizes(leaves))
    return placement


def lowered(job: Job, leaves: Sequence[Array], on_cpu: bool, exporting: bool) -> list[Array]:
    """The leaves of the solution. Only the form that is used is traced."""
    usable = on_cpu and not exporting and not sharding_refusal(job, leaves)
    kernels = loader.kernels(job.native) if usable else None
    placement = (
        _kernel_placement(job, leaves) if kernels else job.placement or placement_of(job, leaves)
    )
    columns = placement.columns if placement else ()
    solve = partial(_on_one_device, job, kernels, on_cpu, columns)
    with within_mesh_of(leaves):
        if placement is None:
            return solve(*leaves)
        specs = tuple(_spec(job, placement, i) for i in range(len(leaves)))
        return on_each_device(solve, placement.mesh, specs, _along(placement.batch))(*leaves)


def on_threads(job: Job, leaves: Sequence[Array]) -> list[Array] | None:
    """The leaves of the solution to a direct call, if one compiled program would idle cores."""
    source, request, _ = job.operands(leaves)
    if len(job.grid.axes) != 1 or any(job.grid.axes[0][: len(jax.tree.leaves(source))]):
        return None
    if loader.kernels(job.native) or request.observed is not None or not on_one_cpu(leaves):
        return None
    plan = _plan(job.settings, source, request, job.grid.sizes(leaves)[0], cores=cores())
    if plan.threads == 1:
        return None
    solution = batching.solve_on_threads(job.settings, plan, source, _requests(job, leaves))
    return jax.tree.leaves(solution)


def _on_one_device(
    job: Job, kernels: loader.Kernels | None, on_cpu: bool, columns: Axes, *leaves: Array
) -> list[Array]:
    if kernels:
        return by_kernel(kernels, job, leaves)
    # Ctrl-C counts from a program's first look at it, which must not wait for the work on A.
    cap: Any = job.operands(range(len(leaves))).request.max_steps
    start = interruptible(jnp.int32(0), *leaves)
    leaves = tuple(leaf + start if i == cap else leaf for i, leaf in enumerate(leaves))
    settings, (source, request, _) = job.settings, job.operands(leaves)
    if not job.grid.axes:
        storage = _plan(settings, source, request, 1, on_cpu, columns).storage
        return jax.tree.leaves(batching.solve_one(settings, source, request, storage, columns))
    flattening, (sources, requests, _) = job.flattened(leaves)
    sources, signals = jax.tree.map(lambda leaf: leaf.squeeze(1), sources), flattening.shape[1]
    own = batching.has_own_patterns(requests)
    plan = _plan(settings, source, request, signals, on_cpu, columns, own_patterns=own)
    fields = jax.tree.leaves(batching.solve_grid(settings, plan, columns, sources, requests))
    return [flattening.restored(field) for field in fields]


def _plan(
    settings: Settings,
    source: Source,
    request: Request,
    signals: int,
    on_cpu: bool = True,
    columns: Axes = (),
    cores: int = 1,
    own_patterns: bool = False,
) -> Plan:
    kind = settings.algorithm.kind
    work = Workload(
        *settings.shape,
        max_k=settings.widest_support,
        signals=signals,
        expected_steps=settings.expected_steps,
        itemsize=request.y.dtype.itemsize,
        dense=not (isinstance(source.A, Operator) or columns or own_patterns),
        in_step=kind._in_step,
        own_factors=own_patterns and (settings.whiten or kind.prepare is not Algorithm.prepare),
        channels=request.y.shape[-2] if settings.joint else 0,
        candidates=source.A.candidates if isinstance(source.A, Searchable) else 0,
        on_cpu=on_cpu,
        cores=cores,
    )
    return plan_for(work)


@partial(jax.jit, static_argnums=0)
def _requests(job: Job, leaves: Sequence[Array]) -> Request:
    """Those for the one matrix."""
    return stacks.index(job.flattened(leaves)[1].request, 0)


def _spec(job: Job, placement: Placement, position: int) -> PartitionSpec:
    own = [placement.batch[axis] for axis in job.grid.axes_of(position)]
    return _along([*own, (), placement.columns] if position == 0 and placement.columns else own)


def _along(axes: Sequence[Axes]) -> PartitionSpec:
    return PartitionSpec(*(names or None for names in axes))
