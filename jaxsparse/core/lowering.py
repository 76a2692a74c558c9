"""What a solve becomes on a platform: a CPU kernel where one applies, else the JAX definition."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec
from jaxtyping import Array

from jaxsparse._devices import on_one_cpu
from jaxsparse.core import batching, stacks
from jaxsparse.core.algorithm import Algorithm
from jaxsparse.core.batching import Layout
from jaxsparse.core.grid import Flattening
from jaxsparse.core.job import Job, Operands
from jaxsparse.core.loop import Settings
from jaxsparse.core.placement import (
    Axes,
    Placement,
    any_split,
    hidden_split,
    on_each_device,
    split_of,
    within_mesh_of,
)
from jaxsparse.core.problem import Request
from jaxsparse.core.scaling import Source
from jaxsparse.native import calls, loader
from jaxsparse.operators.base import Operator


def has_kernel(algorithm: Algorithm, settings: Settings, operands: Operands) -> bool:
    (A, keep), request, _ = operands
    return (
        algorithm.own_kernel is not None
        and not isinstance(A, Operator)
        and request.y.dtype.kind == "f"
        and keep is None
        and settings.history_rows is None
        and not settings.joint
    )


def placement_of(job: Job, leaves: Sequence[Any]) -> Placement | None:
    """How sharded input is split: by the columns of A, and along the axes of the batch."""
    anywhere = any_split(leaves)  # what is split in another way is gathered
    if anywhere is None:
        return None
    splits_columns = not (job.algorithm.needs_spectrum or _has_operator(job, leaves))
    columns = split_of(leaves[0], leaves[0].ndim - 1) if splits_columns else None
    used, batch = set(columns.axes if columns else ()), []
    for axis, varying in enumerate(job.grid.axes):
        owners = (i for i, own in enumerate(varying) if own)
        splits = (split_of(leaves[i], job.grid.axes_of(i).index(axis)) for i in owners)
        axes = next((s.axes for s in splits if s and used.isdisjoint(s.axes)), ())
        used.update(axes)
        batch.append(axes)
    return Placement(anywhere.mesh, tuple(batch), columns.axes if columns else ())


def lowered(job: Job, *leaves: Array, on_cpu: bool, kernels_allowed: bool) -> list[Array]:
    """The leaves of the solution. Only the form that is used is traced."""
    kernels = loader.kernels(job.native) if on_cpu and kernels_allowed else None
    placement = job.placement or placement_of(job, leaves)
    if kernels and placement is None and (hidden := hidden_split(leaves)):
        # The compiler cannot split a kernel, and would have every device solve every problem.
        placement = Placement.along_a_batch(hidden, job.grid.sizes(leaves))
        kernels = kernels if placement else None
    columns = placement.columns if placement else ()
    layout = Layout(job.algorithm, job.settings, wide=not on_cpu, columns=columns)
    solve = partial(_on_one_device, job, layout, None if columns else kernels)
    with within_mesh_of(leaves):
        if placement is None:
            return solve(*leaves)
        specs = tuple(_spec(job, placement, i) for i in range(len(leaves)))
        return on_each_device(solve, placement.mesh, specs, _along(placement.batch))(*leaves)


def needs_threads(job: Job, leaves: Sequence[Array]) -> bool:
    """Whether a direct call on the JAX definition would leave cores idle."""
    source = job.operands(leaves).source
    if len(job.grid.axes) != 1 or any(job.grid.axes[0][: len(jax.tree.leaves(source))]):
        return False
    if not on_one_cpu(leaves) or loader.kernels(job.native):
        return False
    return _narrow(job).threads(source.A, *job.grid.sizes(leaves)) > 1


def on_threads(job: Job, leaves: Sequence[Array]) -> list[Array]:
    source, requests = job.operands(leaves).source, _each_request(job, leaves)
    return jax.tree.leaves(batching.solve_on_threads(_narrow(job), source, requests))


def _narrow(job: Job) -> Layout:
    return Layout(job.algorithm, job.settings, wide=False)


@partial(jax.jit, static_argnums=0)
def _each_request(job: Job, leaves: Sequence[Array]) -> Request:
    flattening, operands = _flattened(job, leaves)
    return stacks.index(_broadcast(operands.request, flattening.shape), 0)


def _on_one_device(
    job: Job, layout: Layout, kernels: loader.Kernels | None, *leaves: Array
) -> list[Array]:
    flattening, (sources, requests, _) = _flattened(job, leaves)
    sources = jax.tree.map(lambda leaf: leaf.squeeze(1), sources)
    if kernels:
        fields = _by_kernel(job, kernels, sources, requests, flattening.shape[1])
    else:
        requests = _broadcast(requests, flattening.shape)
        fields = jax.tree.leaves(batching.solve_grid(layout, job.shape, sources, requests))
    return [flattening.restored(field) for field in fields]


def _by_kernel(
    job: Job, kernels: loader.Kernels, sources: Source, requests: Request, signals: int
) -> list[Array]:
    algorithm, A = job.algorithm, sources.A
    assert not isinstance(A, Operator) and algorithm.own_kernel is not None
    step = np.ones((1, 1), A.dtype) if requests.step is None else requests.step
    return calls.solve(
        kernels,
        A,
        requests.y,
        requests.x0,
        [requests.k, requests.max_steps, requests.atol, requests.rtol, step],  # type: ignore[list-item]
        signals=signals,
        slots=algorithm.max_k,
        method=algorithm.own_kernel,
        l=min(getattr(algorithm, "l", None) or 0, job.shape[1]),
        normalize=job.settings.normalize,
        keep_best=job.settings.keep_best,
    )


def _flattened(job: Job, leaves: Sequence[Array]) -> tuple[Flattening, Operands]:
    matrix_leaves = len(jax.tree.leaves(job.operands(leaves).source))
    flattening = Flattening.of(job.grid, leaves, matrix_leaves)
    return flattening, job.operands(flattening.flattened(leaves))


def _broadcast(requests: Request, shape: tuple[int, ...]) -> Request:
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (*shape, *leaf.shape[2:])), requests)


def _has_operator(job: Job, leaves: Sequence[Any]) -> bool:
    return isinstance(job.operands(leaves).source.A, Operator)


def _spec(job: Job, placement: Placement, position: int) -> PartitionSpec:
    own = [placement.batch[axis] for axis in job.grid.axes_of(position)]
    return _along([*own, (), placement.columns] if position == 0 and placement.columns else own)


def _along(axes: Sequence[Axes]) -> PartitionSpec:
    return PartitionSpec(*(names or None for names in axes))
