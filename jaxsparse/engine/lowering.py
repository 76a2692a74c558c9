"""What a solve becomes on a platform: a CPU kernel where one applies, else the JAX definition."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.export import is_symbolic_dim
from jax.sharding import PartitionSpec
from jaxtyping import Array

from jaxsparse.engine import batching
from jaxsparse.engine.job import Job
from jaxsparse.engine.kernels import by_kernel
from jaxsparse.engine.placement import (
    Placement,
    any_split,
    hidden_split,
    on_each_device,
    split_of,
    within_mesh_of,
)
from jaxsparse.engine.plan import BLOCK, Workload, plan_for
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
    placement = _placement(job, leaves, for_a_kernel=True)
    if placement is None and hidden_split(leaves):
        return "the devices cannot share the batch evenly"
    return "the columns of A are split over devices" if placement and placement.columns else None


def _placement(job: Job, leaves: Sequence[Any], for_a_kernel: bool) -> Placement | None:
    placement = job.placement or placement_of(job, leaves)
    if for_a_kernel and placement is None and (hidden := hidden_split(leaves)):
        # The compiler cannot split a kernel, and would have every device solve every problem.
        return Placement.along_a_batch(hidden, job.grid.sizes(leaves))
    return placement


def lowered(job: Job, leaves: Sequence[Array], on_cpu: bool, exporting: bool) -> list[Array]:
    """The leaves of the solution. Only the form that is used is traced."""
    usable = on_cpu and not exporting and not sharding_refusal(job, leaves)
    kernels = loader.kernels(job.native) if usable else None
    placement = _placement(job, leaves, for_a_kernel=bool(kernels))
    columns = placement.columns if placement else ()
    solve = partial(_on_one_device, job, kernels, on_cpu, columns)
    with within_mesh_of(leaves):
        if placement is None:
            return solve(*leaves)
        specs = tuple(_spec(job, placement, i) for i in range(len(leaves)))
        return on_each_device(solve, placement.mesh, specs, _along(placement.batch))(*leaves)


def _on_one_device(
    job: Job, kernels: loader.Kernels | None, on_cpu: bool, columns: Axes, *leaves: Array
) -> list[Array]:
    if kernels:
        return by_kernel(kernels, job, leaves)
    # Ctrl-C counts from a program's first look at it, which must not wait for the work on A.
    cap: Any = job.operands(range(len(leaves))).request.max_steps
    start = interruptible(jnp.int32(0), *leaves)
    leaves = tuple(leaf + start if i == cap else leaf for i, leaf in enumerate(leaves))
    flattening, (sources, requests, _) = job.flattened(leaves)
    sources = jax.tree.map(lambda leaf: leaf.squeeze(1), sources)
    own_patterns = batching.has_own_patterns(requests)
    plan = plan_for(_workload(job, leaves, flattening.shape, on_cpu, columns, own_patterns))
    fields = jax.tree.leaves(batching.solve_grid(job.settings, plan, columns, sources, requests))
    return [flattening.restored(field) for field in fields]


def _workload(
    job: Job,
    leaves: Sequence[Array],
    counts: tuple[int, ...],
    on_cpu: bool,
    columns: Axes,
    own_patterns: bool,
) -> Workload:
    settings, ((A, *_), request, _) = job.settings, job.operands(leaves)
    algorithm = settings.algorithm.filled(request.parameters)
    matrices, signals = (BLOCK if is_symbolic_dim(count) else count for count in counts)
    prepares = type(algorithm).prepare is not Algorithm.prepare
    return Workload(
        *settings.shape,
        max_k=settings.widest_support,
        signals=signals,
        expected_steps=settings.expected_steps,
        matrices=matrices,
        itemsize=request.y.dtype.itemsize,
        dense=not (isinstance(A, Operator) or columns or own_patterns),
        sequential=algorithm.for_accelerators() is not None,
        own_factors=own_patterns and (settings.whiten or prepares),
        channels=request.y.shape[-2] if settings.joint else 0,
        candidates=A.candidates if isinstance(A, Searchable) else 0,
        on_cpu=on_cpu,
    )


def _spec(job: Job, placement: Placement, position: int) -> PartitionSpec:
    own = [placement.batch[axis] for axis in job.grid.axes_of(position)]
    return _along([*own, (), placement.columns] if position == 0 and placement.columns else own)


def _along(axes: Sequence[Axes]) -> PartitionSpec:
    return PartitionSpec(*(names or None for names in axes))
