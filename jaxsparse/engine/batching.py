"""Running the JAX definition on a grid of problems, as a plan says.

Arrays are stacks, so one that all problems share has an axis of length 1.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxsparse.basics import stacks
from jaxsparse.basics.numerics import matmul
from jaxsparse.engine import loop, observing, whitened
from jaxsparse.engine.job import Request, Settings, Source
from jaxsparse.engine.plan import BLOCK, Plan, Storage
from jaxsparse.engine.scaling import Scaled, Task, posed, scaled
from jaxsparse.engine.solution import Solution
from jaxsparse.steps.dictionary import Dense
from jaxsparse.steps.problem import CHANNELS
from jaxsparse.steps.sharded import Axes


class Prepared(NamedTuple):
    """All the work on A that the signals share."""

    matrix: Scaled  # which the steps see
    given: Scaled | None = None  # with `whiten`, the caller's
    rows: whitened.Rows | None = None


class Posed(NamedTuple):
    """One signal's task for the steps, and with `whiten` its way back to the caller's system."""

    task: Task
    is_met: loop.Test | None = None
    finished: Callable[[Solution], Solution] = lambda solution: solution


@partial(jax.jit, static_argnums=(0, 1, 2))
def solve_grid(
    settings: Settings, plan: Plan, columns: Axes, sources: Source, requests: Request
) -> Solution:
    """Requests have an axis of matrices and one of signals, and sources the first of these."""

    def solve_matrix(item: tuple[Source, Request]) -> Solution:
        source, requests = item
        if has_own_patterns(requests):  # then each signal normalises the columns for itself
            one = partial(solve_one, settings, source)
            return stacks.map_items(one, requests, plan.signals_at_once)
        matrix = prepared(settings, source, _common(requests), plan.storage, columns)
        return _solve_signals(settings, plan, matrix, requests)

    return stacks.map_items(solve_matrix, (sources, requests), plan.matrices_at_once)


@partial(jax.jit, static_argnames=("settings", "storage", "columns", "reversible"))
def solve_one(
    settings: Settings,
    source: Source,
    request: Request,
    storage: Storage = "as given",
    columns: Axes = (),
    reversible: bool = False,
) -> Solution:
    """A call with no batch."""
    matrix = prepared(settings, source, request, storage, columns)
    return solve_signal(settings, matrix, request, reversible)


def prepared(
    settings: Settings,
    source: Source,
    request: Request,
    storage: Storage = "as given",
    columns: Axes = (),
) -> Prepared:
    given = rows = None
    source = observing.on_rows(source, request.observed, settings.whiten or storage != "as given")
    if settings.whiten:
        given = _scaled(settings, source, request)
        source, rows = whitened.whitened(source, request.y.dtype, settings.normalize)
    matrix = _scaled(settings, source, request, columns)
    A = matrix.dictionary
    if isinstance(A, Dense) and storage != "as given":
        A = {"by atom": A.with_atom_major, "gram": A.with_gram, "slabs": A.with_slabs}[storage]()
    algorithm = settings.algorithm.filled(request.parameters)
    matrix = matrix._replace(dictionary=replace(A, prepared=algorithm.prepare(A)))
    return Prepared(matrix, given, rows)


def _scaled(settings: Settings, source: Source, request: Request, columns: Axes = ()) -> Scaled:
    rules = (settings.normalize, settings.renormalize, columns, settings.even_groups)
    matrix = scaled(source, request.y.dtype, *rules)
    if request.observed is None:
        return matrix
    count = request.observed.sum(dtype=jnp.int32)
    return matrix._replace(dictionary=replace(matrix.dictionary, observed_rows=count))


def has_own_patterns(requests: Request) -> bool:
    """Whether the signals of a stack differ in the rows that were observed."""
    return requests.observed is not None and requests.observed.shape[-2] != 1


def solve_signal(
    settings: Settings, matrix: Prepared, request: Request, reversible: bool = False
) -> Solution:
    """One signal, or the channels of one."""
    if settings.joint and request.y.ndim == 2:

        def solve_channel(y: Array, x0: Array | None) -> Solution:
            return solve_signal(settings, matrix, request._replace(y=y, x0=x0), reversible)

        x0_axis = 0 if request.x0 is not None and request.x0.ndim == 2 else None
        return jax.vmap(solve_channel, (0, x0_axis), axis_name=CHANNELS)(request.y, request.x0)
    task, is_met, finished = posed_for(settings, matrix, request)
    return finished(
        loop.solve(settings, matrix.matrix, request.parameters, task, reversible, is_met)
    )


def posed_for(settings: Settings, prepared: Prepared, request: Request) -> Posed:
    matrix, given, rows = prepared
    if given is None or rows is None:
        return Posed(task_of(settings, matrix, request))
    white = task_of(settings, matrix, whitened.white_request(request, matmul(rows.map, request.y)))
    algorithm, task = (
        settings.algorithm.filled(request.parameters),
        task_of(settings, given, request),
    )
    is_met = whitened.tolerance_test(algorithm, given, task, matrix, white)
    finished = partial(whitened.finished, settings, algorithm, given, rows, task)
    return Posed(white, is_met if settings.fits_to_stop else None, finished)


def task_of(settings: Settings, matrix: Scaled, request: Request) -> Task:
    valid = settings.algorithm.filled(request.parameters).is_valid()
    return posed(matrix, request, settings.max_k, settings.joint, valid, settings.nonnegative)


def solve_on_threads(settings: Settings, plan: Plan, source: Source, requests: Request) -> Solution:
    """Solve concrete requests that share one matrix, with a share for each thread."""
    matrix, shares = _prepared_shares(settings, plan, source, requests)
    # Compiled here, because settings such as x64 mode are local to a thread.
    run = _solve_share.lower(settings, plan, matrix, shares[0]).compile()
    with ThreadPoolExecutor(len(shares)) as pool:
        solved = list(pool.map(lambda share: jax.block_until_ready(run(matrix, share)), shares))
    return _joined(solved, stacks.length(requests))


def _solve_signals(
    settings: Settings, plan: Plan, prepared: Prepared, requests: Request
) -> Solution:
    if plan.storage != "gram" or plan.signals_at_once > 1 or settings.whiten:
        one = partial(solve_signal, settings, prepared)
        return stacks.map_items(one, requests, plan.signals_at_once)
    matrix = prepared.matrix

    # The signals then run one at a time, but Aᴴy is still one product for a block of them.
    def solve_block(block: Request) -> Solution:
        tasks = stacks.map_items(partial(task_of, settings, matrix), block, 2 * BLOCK)
        items = (block.parameters, tasks)
        return stacks.map_items(lambda item: loop.solve(settings, matrix, *item), items, 1)

    return stacks.map_blocks(solve_block, requests, 2 * BLOCK)


_solve_share = jax.jit(_solve_signals, static_argnums=(0, 1))


@partial(jax.jit, static_argnums=(0, 1))
def _prepared_shares(
    settings: Settings, plan: Plan, source: Source, requests: Request
) -> tuple[Prepared, list[Request]]:
    matrix = prepared(settings, source, _common(requests), plan.storage)
    return matrix, stacks.split(requests, plan.threads)


@partial(jax.jit, static_argnums=1)
def _joined(shares: list[Solution], signals: int) -> Solution:
    return jax.tree.map(lambda *parts: jnp.concatenate(parts)[:signals], *shares)


def _common(requests: Request) -> Request:
    """With only those parameters that all signals share, which `Algorithm.prepare` may use."""
    parameters, observed = stacks.own_and_shared((requests.parameters, requests.observed))[1]
    return requests._replace(parameters=parameters, observed=observed)
