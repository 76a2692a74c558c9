"""How many problems are laid over the hardware.

Every call is a grid: several matrices, each with several requests. `vmap` only enlarges one of
the two axes, so a batch takes the same tuned path however it was written.
"""

import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Inexact

from jaxsparse.core import stacks
from jaxsparse.core.algorithm import Algorithm
from jaxsparse.core.loop import Settings, solve
from jaxsparse.core.problem import Request, Scaled, posed, scaled
from jaxsparse.core.solution import Solution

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
    wide: bool  # whether to run a batch all at once, as accelerators like

    def uses_gram(self, A: Array, signals: int) -> bool:
        n = A.shape[-1]
        repaid = signals > 1 and 2 * signals * self.algorithm.typical_steps >= n
        return repaid and n * n * A.dtype.itemsize <= _MAX_GRAM_BYTES


def solve_batch(job: Job, A: Inexact[Array, "m n"], requests: Request) -> Solution:
    """Solve requests, stacked along their first axis, that share one matrix."""
    signals = len(requests.y)
    threads = min(cores(), signals // _MIN_SIGNALS_PER_THREAD)
    if threads < 2 or job.wide or not job.uses_gram(A, signals) or not _on_host(A, requests):
        return _solve_in_one_program(job, A, requests)
    # Steps on a Gram matrix are too small for XLA to spread over cores, so give each its share.
    matrix, shares = _prepare_shares(job, A, requests, threads)
    if not _on_host(matrix):  # constants under an outer jit
        return _solve_in_one_program(job, A, requests)
    # Compiled here, because settings such as x64 mode are local to a thread.
    run = _solve_share.lower(job, matrix, shares[0]).compile()
    with ThreadPoolExecutor(threads) as pool:
        solved = list(pool.map(lambda share: jax.block_until_ready(run(matrix, share)), shares))
    return _join(solved, signals)


def runs_wide() -> bool:
    return jax.default_backend() != "cpu"


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _on_host(*trees: Any) -> bool:
    return not any(
        isinstance(leaf, jax.core.Tracer) or len(leaf.devices()) > 1
        for leaf in jax.tree.leaves(trees)
    )


@partial(jax.jit, static_argnums=(0, 3))
def _prepare_shares(
    job: Job, A: Array, requests: Request, count: int
) -> tuple[Scaled, list[Request]]:
    shares = stacks.in_groups(requests, count)
    return _prepare(job, A, len(requests.y)), [stacks.index(shares, i) for i in range(count)]


@partial(jax.jit, static_argnums=1)
def _join(shares: list[Solution], signals: int) -> Solution:
    return jax.tree.map(lambda *parts: jnp.concatenate(parts)[:signals], *shares)


def _prepare(job: Job, A: Array, signals: int) -> Scaled:
    matrix = scaled(A, job.settings.normalize)
    if job.algorithm.needs_spectrum:
        return matrix._replace(operator=matrix.operator.with_spectrum())
    if job.uses_gram(A, signals):
        return matrix._replace(operator=matrix.operator.with_gram())
    size = A.size * A.dtype.itemsize
    if signals >= 8 and size <= _MAX_COPY_BYTES:
        return matrix._replace(operator=matrix.operator.with_atom_major())
    if signals == 1 and not job.wide and size > _CACHE_BYTES:
        return matrix._replace(operator=matrix.operator.with_slabs())
    return matrix


def _solve_requests(job: Job, matrix: Scaled, requests: Request) -> Solution:
    A, max_k = matrix.operator, job.algorithm.max_k
    m, n = A.shape
    pose = partial(posed, matrix, max_k=max_k)
    run = partial(solve, job.algorithm, job.settings, A)
    signal_bytes = 4 * (n + max_k * (m if A.gram is None else n)) * A.matrix.dtype.itemsize
    if job.wide or A.gram is None:
        in_cache = min(_BLOCK, _BLOCK_BYTES // signal_bytes)
        width = _WIDE_BLOCK_BYTES // signal_bytes if job.wide else in_cache
        return stacks.map_in_chunks(lambda r: run(pose(r)), requests, width)

    # Aᴴy is one product for a block. After it, one signal at a time stays in cache, and none
    # waits for a slower neighbour.
    def solve_block(block: Request) -> Solution:
        return stacks.map_in_chunks(run, jax.vmap(pose)(block), 1)

    return stacks.map_blocks(solve_block, requests, 2 * _BLOCK)


_solve_share = jax.jit(_solve_requests, static_argnums=0)


@partial(jax.jit, static_argnums=0)
def _solve_in_one_program(job: Job, A: Array, requests: Request) -> Solution:
    def solve_matrix(problems: tuple[Array, Request]) -> Solution:
        A, requests = problems
        return _solve_requests(job, _prepare(job, A, len(requests.y)), requests)

    @jax.custom_batching.custom_vmap
    def solve_grid(matrices: Array, requests: Request) -> Solution:
        _, m, n = matrices.shape
        signals = max(requests.y.shape[1], 1)
        matrix_bytes = (m + signals * job.algorithm.max_k) * n * matrices.dtype.itemsize
        width = (_WIDE_BLOCK_BYTES if job.wide else _CACHE_BYTES) // matrix_bytes
        return stacks.map_in_chunks(solve_matrix, (matrices, requests), width)

    @solve_grid.def_vmap
    def enlarge_grid(size: int, batched: Any, matrices: Array, requests: Request) -> Any:
        own_matrices, own_requests = batched
        requests = jax.tree.map(
            lambda own, a: a if own else jnp.broadcast_to(a, (size, *a.shape)),
            own_requests,
            requests,
        )
        _, count, signals, _ = requests.y.shape
        if own_matrices:
            merged = solve_grid(*stacks.merge_axes((matrices, requests), 0))
            solution = stacks.split_axis(merged, 0, (size, count))
        else:
            merged = solve_grid(matrices, stacks.merge_axes(stacks.swap_first_axes(requests), 1))
            solution = stacks.swap_first_axes(stacks.split_axis(merged, 1, (size, signals)))
        return solution, jax.tree.map(lambda _: True, solution)

    return stacks.index(solve_grid(*jax.tree.map(lambda a: a[None], (A, requests))), 0)
