"""How the JAX definition lays a grid of problems over the hardware."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxsparse._devices import cores
from jaxsparse.core import stacks
from jaxsparse.core.algorithm import Algorithm
from jaxsparse.core.dictionary import Dense
from jaxsparse.core.loop import Settings, solve
from jaxsparse.core.placement import Axes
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
class Layout:
    algorithm: Algorithm
    settings: Settings
    wide: bool  # whether to run a batch all at once, as accelerators like
    columns: Axes = ()  # the mesh axes over which A is split

    def uses_gram(self, A: Array | Operator, signals: int) -> bool:
        if isinstance(A, Operator) or self.settings.joint or self.columns:
            return False
        n = A.shape[-1]
        repaid = signals > 1 and 2 * signals * self.algorithm.typical_steps >= n
        return repaid and n * n * A.dtype.itemsize <= _MAX_GRAM_BYTES

    def threads(self, A: Array | Operator, signals: int) -> int:
        """Steps on a Gram matrix are too small for XLA to spread over cores."""
        most = signals // _MIN_SIGNALS_PER_THREAD if self.uses_gram(A, signals) else 1
        return min(cores(), most)


@partial(jax.jit, static_argnums=(0, 1))
def solve_grid(
    layout: Layout, shape: tuple[int, int], sources: Source, requests: Request
) -> Solution:
    """Requests have an axis of matrices and one of signals, and sources the first of these.

    A source's array of length 1 serves all matrices, and is not copied for each.
    """
    own, shared = eqx.partition(sources, lambda leaf: len(leaf) != 1)
    shared = stacks.index(shared, 0)

    def solve_matrix(problems: tuple[Source, Request]) -> Solution:
        source, requests = eqx.combine(problems[0], shared), problems[1]
        return _solve_requests(layout, _prepare(layout, source, requests), requests)

    (m, n), signals = shape, max(requests.y.shape[1], 1)
    matrix_bytes = (m + signals * layout.algorithm.max_k) * n * requests.y.dtype.itemsize
    width = (_WIDE_BLOCK_BYTES if layout.wide else _CACHE_BYTES) // matrix_bytes
    return stacks.map_in_chunks(solve_matrix, (own, requests), width)


def solve_one(
    algorithm: Algorithm, settings: Settings, source: Source, request: Request
) -> Solution:
    """One problem with no special layout, as its steps are differentiated."""
    matrix = scaled(source, request.y.dtype, settings.normalize, algorithm.renormalizes)
    if algorithm.needs_spectrum:
        matrix = matrix._replace(dictionary=matrix.dictionary.with_spectrum())
    problem = posed(matrix, request, algorithm.max_k)
    y = jnp.where(
        problem.y.any(), problem.y, jax.lax.stop_gradient(problem.y)
    )  # steps on 0 are 0/0
    return solve(algorithm, settings, matrix, replace(problem, y=y))


def solve_on_threads(layout: Layout, source: Source, requests: Request) -> Solution:
    """Solve concrete requests that share one matrix, with a share for each core."""
    signals = len(requests.y)
    matrix, shares = _prepare_shares(layout, source, requests, layout.threads(source.A, signals))
    # Compiled here, because settings such as x64 mode are local to a thread.
    run = _solve_share.lower(layout, matrix, shares[0]).compile()
    with ThreadPoolExecutor(len(shares)) as pool:
        solved = list(pool.map(lambda share: jax.block_until_ready(run(matrix, share)), shares))
    return _join(solved, signals)


@partial(jax.jit, static_argnums=(0, 3))
def _prepare_shares(
    layout: Layout, source: Source, requests: Request, count: int
) -> tuple[Scaled, list[Request]]:
    shares = stacks.in_groups(requests, count)
    return _prepare(layout, source, requests), [stacks.index(shares, i) for i in range(count)]


@partial(jax.jit, static_argnums=1)
def _join(shares: list[Solution], signals: int) -> Solution:
    return jax.tree.map(lambda *parts: jnp.concatenate(parts)[:signals], *shares)


def _prepare(layout: Layout, source: Source, requests: Request) -> Scaled:
    normalize, anew = layout.settings.normalize, layout.algorithm.renormalizes
    matrix = scaled(source, requests.y.dtype, normalize, anew, layout.columns)
    A, signals = matrix.dictionary, len(requests.y)
    if layout.algorithm.needs_spectrum:
        A = A.with_spectrum()
    elif isinstance(A, Dense):
        size = A.matrix.size * A.matrix.dtype.itemsize
        if layout.uses_gram(A.matrix, signals):
            A = A.with_gram()
        elif signals >= 8 and size <= _MAX_COPY_BYTES:
            A = A.with_atom_major()
        elif requests.y.size == A.shape[0] and not layout.wide and size > _CACHE_BYTES:
            A = A.with_slabs()
    return matrix._replace(dictionary=A)


def _solve_requests(layout: Layout, matrix: Scaled, requests: Request) -> Solution:
    A, max_k = matrix.dictionary, layout.algorithm.max_k
    m, n = A.shape
    pose = partial(posed, matrix, max_k=max_k, joint=layout.settings.joint)
    run = partial(solve, layout.algorithm, layout.settings, matrix)

    def solve_request(request: Request) -> Solution:
        if not layout.settings.joint:
            return run(pose(request))
        return jax.vmap(lambda y: run(pose(request._replace(y=y))), axis_name=CHANNELS)(request.y)

    atoms = max_k + (A.index.candidates if A.index else 0)
    signal_bytes = 4 * (n + atoms * (m if A.gram is None else n)) * requests.y.dtype.itemsize
    if layout.wide or A.gram is None:
        in_cache = 1 if A.index is not None else min(_BLOCK, _BLOCK_BYTES // signal_bytes)
        width = _WIDE_BLOCK_BYTES // signal_bytes if layout.wide else in_cache
        return stacks.map_in_chunks(solve_request, requests, width)

    # Aᴴy is one product for a block. After it, one signal at a time stays in cache, and none
    # waits for a slower neighbour.
    def solve_block(block: Request) -> Solution:
        return stacks.map_in_chunks(run, jax.vmap(pose)(block), 1)

    return stacks.map_blocks(solve_block, requests, 2 * _BLOCK)


_solve_share = jax.jit(_solve_requests, static_argnums=0)
