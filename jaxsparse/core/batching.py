"""How many problems are laid over the hardware.

Every call is a grid: several matrices, each with several requests. `vmap` only enlarges one of
the two axes, so a batch takes the same tuned path however it was written.
"""

import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import PartitionSpec
from jaxtyping import Array

from jaxsparse.core import stacks
from jaxsparse.core.algorithm import Algorithm
from jaxsparse.core.dictionary import Dense
from jaxsparse.core.loop import Settings, solve
from jaxsparse.core.placement import Axes, on_each_device, split_of
from jaxsparse.core.problem import CHANNELS, Request, posed
from jaxsparse.core.scaling import Scaled, Source, scaled
from jaxsparse.core.solution import Solution
from jaxsparse.operators.base import Operator

_MEGABYTE = 2**20
_MAX_GRAM_BYTES = 128 * _MEGABYTE
_MAX_COPY_BYTES = 512 * _MEGABYTE
_CACHE_BYTES = _MEGABYTE  # small matrices are solved together up to this size
_BLOCK_BYTES = 64 * _MEGABYTE  # work space of the signals in flight on a CPU
_WIDE_BLOCK_BYTES = 1024 * _MEGABYTE  # and on an accelerator
_BLOCK = 64  # signals that make a product with A run at the speed of a matrix product
_MIN_SIGNALS_PER_THREAD = 32


@dataclass(frozen=True)
class Job:
    """All that is fixed when compiling, shapes aside."""

    algorithm: Algorithm
    settings: Settings
    wide: bool | None  # to run a batch all at once, as accelerators like; None to ask the lowering
    columns: Axes = ()  # the mesh axes over which A is split

    def uses_gram(self, A: Array | Operator, signals: int) -> bool:
        if isinstance(A, Operator) or self.settings.joint or self.columns:
            return False
        n = A.shape[-1]
        repaid = signals > 1 and 2 * signals * self.algorithm.typical_steps >= n
        return repaid and n * n * A.dtype.itemsize <= _MAX_GRAM_BYTES


def solve_batch(job: Job, source: Source, requests: Request) -> Solution:
    """Solve requests, stacked along their first axis, that share one matrix."""
    signals = len(requests.y)
    threads = min(cores(), signals // _MIN_SIGNALS_PER_THREAD)
    shared = threads > 1 and job.wide is False and job.uses_gram(source.A, signals)
    if not shared or not _on_host(source, requests):
        return _solve_in_one_program(job, source, requests)
    # Steps on a Gram matrix are too small for XLA to spread over cores, so give each its share.
    matrix, shares = _prepare_shares(job, source, requests, threads)
    if not _on_host(matrix):  # constants under an outer jit
        return _solve_in_one_program(job, source, requests)
    # Compiled here, because settings such as x64 mode are local to a thread.
    run = _solve_share.lower(job, matrix, shares[0]).compile()
    with ThreadPoolExecutor(threads) as pool:
        solved = list(pool.map(lambda share: jax.block_until_ready(run(matrix, share)), shares))
    return _join(solved, signals)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _on_host(*trees: Any) -> bool:
    return not any(
        isinstance(leaf, jax.core.Tracer) or len(leaf.devices()) > 1
        for leaf in jax.tree.leaves(trees)
    )


@partial(jax.jit, static_argnums=(0, 3))
def _prepare_shares(
    job: Job, source: Source, requests: Request, count: int
) -> tuple[Scaled, list[Request]]:
    shares = stacks.in_groups(requests, count)
    return _prepare(job, source, requests), [stacks.index(shares, i) for i in range(count)]


@partial(jax.jit, static_argnums=1)
def _join(shares: list[Solution], signals: int) -> Solution:
    return jax.tree.map(lambda *parts: jnp.concatenate(parts)[:signals], *shares)


def _prepare(job: Job, source: Source, requests: Request) -> Scaled:
    normalize, anew = job.settings.normalize, job.algorithm.renormalizes
    matrix = scaled(source, requests.y.dtype, normalize, anew, job.columns)
    A, signals = matrix.dictionary, len(requests.y)
    if job.algorithm.needs_spectrum:
        A = A.with_spectrum()
    elif isinstance(A, Dense):
        size = A.matrix.size * A.matrix.dtype.itemsize
        if job.uses_gram(A.matrix, signals):
            A = A.with_gram()
        elif signals >= 8 and size <= _MAX_COPY_BYTES:
            A = A.with_atom_major()
        elif requests.y.size == A.shape[0] and not job.wide and size > _CACHE_BYTES:
            A = A.with_slabs()
    return matrix._replace(dictionary=A)


def _solve_requests(job: Job, matrix: Scaled, requests: Request) -> Solution:
    A, max_k = matrix.dictionary, job.algorithm.max_k
    m, n = A.shape
    pose = partial(posed, matrix, max_k=max_k, joint=job.settings.joint)
    run = partial(solve, job.algorithm, job.settings, A)

    def solve_request(request: Request) -> Solution:
        if not job.settings.joint:
            return run(pose(request))
        return jax.vmap(lambda y: run(pose(request._replace(y=y))), axis_name=CHANNELS)(request.y)

    atoms = max_k + (A.index.candidates if A.index else 0)
    signal_bytes = 4 * (n + atoms * (m if A.gram is None else n)) * requests.y.dtype.itemsize
    if job.wide or A.gram is None:
        in_cache = 1 if A.index is not None else min(_BLOCK, _BLOCK_BYTES // signal_bytes)
        width = _WIDE_BLOCK_BYTES // signal_bytes if job.wide else in_cache
        return stacks.map_in_chunks(solve_request, requests, width)

    # Aᴴy is one product for a block. After it, one signal at a time stays in cache, and none
    # waits for a slower neighbour.
    def solve_block(block: Request) -> Solution:
        return stacks.map_in_chunks(run, jax.vmap(pose)(block), 1)

    return stacks.map_blocks(solve_block, requests, 2 * _BLOCK)


_solve_share = jax.jit(_solve_requests, static_argnums=0)


@partial(jax.jit, static_argnums=0)
def _solve_in_one_program(job: Job, source: Source, requests: Request) -> Solution:
    m, n = source.A.shape

    def solve_matrices(job: Job, sources: Source, requests: Request) -> Solution:
        def solve_matrix(problems: tuple[Source, Request]) -> Solution:
            source, requests = problems
            return _solve_requests(job, _prepare(job, source, requests), requests)

        signals = max(requests.y.shape[1], 1)
        matrix_bytes = (m + signals * job.algorithm.max_k) * n * requests.y.dtype.itemsize
        width = (_WIDE_BLOCK_BYTES if job.wide else _CACHE_BYTES) // matrix_bytes
        return stacks.map_in_chunks(solve_matrix, (sources, requests), width)

    @jax.custom_batching.custom_vmap
    def solve_grid(sources: Source, requests: Request) -> Solution:
        lone = requests.y.shape[:2] == (1, 1) and m * n * requests.y.dtype.itemsize <= _CACHE_BYTES
        if job.wide is not None or lone:  # one small problem has one layout
            return solve_matrices(job, sources, requests)
        narrow, wide = (partial(solve_matrices, replace(job, wide=w)) for w in (False, True))
        return lax.platform_dependent(sources, requests, cpu=narrow, default=wide)

    @solve_grid.def_vmap
    def over_batch(size: int, batched: Any, sources: Source, requests: Request) -> Any:
        enlarged: Any = partial(enlarge_grid, batched)
        own = jax.tree.leaves(eqx.filter((sources, requests), tuple(batched)))
        if split := split_of(own[0], 0):
            along = PartitionSpec(split.axes)
            specs = jax.tree.map(lambda own: along if own else PartitionSpec(), tuple(batched))
            enlarged = on_each_device(enlarged, split.mesh, specs, along)
        solution = enlarged(sources, requests)
        return solution, jax.tree.map(lambda _: True, solution)

    def enlarge_grid(batched: Any, sources: Source, requests: Request) -> Solution:
        size = stacks.length(eqx.filter((sources, requests), tuple(batched)))
        own_sources, own_requests = batched
        requests = jax.tree.map(
            lambda own, a: a if own else jnp.broadcast_to(a, (size, *a.shape)),
            own_requests,
            requests,
        )
        count, signals = requests.y.shape[1:3]
        if not any(jax.tree.leaves(own_sources)):
            merged = solve_grid(sources, stacks.merge_axes(stacks.swap_first_axes(requests), 1))
            solution = stacks.swap_first_axes(stacks.split_axis(merged, 1, (size, signals)))
        elif all(jax.tree.leaves(own_sources)):
            merged = solve_grid(*stacks.merge_axes((sources, requests), 0))
            solution = stacks.split_axis(merged, 0, (size, count))
        else:  # an array that they share is not copied for each
            own, shared = eqx.partition(sources, own_sources)
            solution = lax.map(
                lambda p: solve_grid(eqx.combine(p[0], shared), p[1]), (own, requests)
            )
        return solution

    return stacks.index(solve_grid(*stacks.index((source, requests), None)), 0)
