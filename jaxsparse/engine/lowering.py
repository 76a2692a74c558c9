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
from jaxsparse.engine.grid import Flattening
from jaxsparse.engine.job import Job, Operands, Request, Settings, Source
from jaxsparse.engine.placement import (
    Placement,
    any_split,
    hidden_split,
    on_each_device,
    split_of,
    within_mesh_of,
)
from jaxsparse.engine.plan import Plan, Workload, plan_for
from jaxsparse.native import calls, loader
from jaxsparse.operators.algebra import Operator
from jaxsparse.steps.algorithm import Algorithm
from jaxsparse.steps.index import Searchable
from jaxsparse.steps.sharded import Axes


def has_kernel(settings: Settings, operands: Operands) -> bool:
    (A, keep, groups), request, _ = operands
    return (
        vars(settings.algorithm.kind).get("_kernel") is not None
        and not isinstance(A, Operator)
        and request.y.dtype.kind == "f"
        and keep is None
        and groups is None
        and not (settings.whiten and request.observed is not None)
        and settings.history_rows is None
        and not settings.joint
        and not settings.fits_to_stop
        and not (settings.whiten and settings.shape[0] > settings.shape[1])
    )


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


def lowered(job: Job, leaves: Sequence[Array], on_cpu: bool, exporting: bool) -> list[Array]:
    """The leaves of the solution. Only the form that is used is traced."""
    kernels = loader.kernels(job.native) if on_cpu and not exporting else None
    placement = job.placement or placement_of(job, leaves)
    if kernels and placement is None and (hidden := hidden_split(leaves)):
        # The compiler cannot split a kernel, and would have every device solve every problem.
        placement = Placement.along_a_batch(hidden, job.grid.sizes(leaves))
        kernels = kernels if placement else None
    columns = placement.columns if placement else ()
    solve = partial(_on_one_device, job, None if columns else kernels, on_cpu, columns)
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
    settings, (source, request, _) = job.settings, job.operands(leaves)
    if not kernels and not job.grid.axes:
        storage = _plan(settings, source, request, 1, on_cpu, columns).storage
        return jax.tree.leaves(batching.solve_one(settings, source, request, storage, columns))
    flattening, (sources, requests, _) = _flattened(job, leaves)
    sources, signals = jax.tree.map(lambda leaf: leaf.squeeze(1), sources), flattening.shape[1]
    if kernels:
        fields = _by_kernel(settings, kernels, sources, requests, signals)
    else:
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


def _by_kernel(
    settings: Settings, kernels: loader.Kernels, sources: Source, requests: Request, signals: int
) -> list[Array]:
    algorithm, A = settings.algorithm.filled(requests.parameters), sources.A
    assert not isinstance(A, Operator) and algorithm._kernel is not None
    numbers, constants = algorithm._for_kernel(A.dtype, settings.shape[1])
    shared = {name: getattr(requests, name) for name in ("k", "max_steps", "atol", "rtol")}
    observed = requests.observed
    if observed is not None and not batching.has_own_patterns(requests):
        A, observed = jnp.where(observed.mT, A, 0), None  # so that signals can share a Gram matrix
    return calls.solve(
        kernels,
        A,
        requests.y,
        requests.x0,
        observed,
        shared | numbers,
        signals=signals,
        slots=settings.slots,
        method=algorithm._kernel,
        normalize=settings.normalize,
        keep_best=settings.keep_best,
        whiten=settings.whiten,
        **constants,
    )


def _flattened(job: Job, leaves: Sequence[Array]) -> tuple[Flattening, Operands]:
    matrix_leaves = len(jax.tree.leaves(job.operands(leaves).source))
    flattening = Flattening.of(job.grid, leaves, matrix_leaves)
    return flattening, job.operands(flattening.flattened(leaves))


@partial(jax.jit, static_argnums=0)
def _requests(job: Job, leaves: Sequence[Array]) -> Request:
    """Those for the one matrix."""
    return stacks.index(_flattened(job, leaves)[1].request, 0)


def _spec(job: Job, placement: Placement, position: int) -> PartitionSpec:
    own = [placement.batch[axis] for axis in job.grid.axes_of(position)]
    return _along([*own, (), placement.columns] if position == 0 and placement.columns else own)


def _along(axes: Sequence[Axes]) -> PartitionSpec:
    return PartitionSpec(*(names or None for names in axes))
