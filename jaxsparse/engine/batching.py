"""Running the JAX definition on a grid of problems, as a plan says.

Arrays are stacks, so one that all problems share has an axis of length 1.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxsparse.basics import stacks
from jaxsparse.basics.numerics import matmul
from jaxsparse.basics.rare_work import deferring, for_flagged
from jaxsparse.engine import loop, observing, whitened
from jaxsparse.engine.job import Request, Settings, Source
from jaxsparse.engine.plan import Plan, Storage
from jaxsparse.engine.scaling import Scaled, Task, posed, scaled
from jaxsparse.engine.solution import Solution
from jaxsparse.steps.algorithm import Algorithm
from jaxsparse.steps.dictionary import Dense
from jaxsparse.steps.problem import CHANNELS
from jaxsparse.steps.sharded import Axes
from jaxsparse.steps.status import Status

_POSED = 2048  # signals at once, beside a Gram matrix

Flagged = tuple[Solution, Bool[Array, "..."] | None]
"""With whether each problem needed work that was deferred, or None if none can."""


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
    solutions, flags = _solve_all(settings, plan, columns, sources, requests)
    if flags is None or 0 in flags.shape:
        return solutions
    width, one_matrix = plan.retries_at_once, stacks.length(sources) == 1
    careful = Plan("as given" if plan.storage == "as given" else "by atom", width, width)

    def solve_again(solutions: Solution, some: tuple[Array, ...]) -> Solution:
        # They become the signals of the one matrix, or else matrices with a signal each.
        places = tuple(index[None, :] if one_matrix else index[:, None] for index in some)
        own = stacks.taken(sources, some[:1]), stacks.taken(requests, places)
        solved = _solve_all(settings, careful, columns, *own)[0]
        return jax.tree.map(lambda old, new: old.at[places].set(new), solutions, solved)

    return for_flagged(flags, width, solve_again, solutions)


def _solve_all(
    settings: Settings, plan: Plan, columns: Axes, sources: Source, requests: Request
) -> Flagged:
    defers = plan.retries_at_once > 0

    def solve_alone(source: Source, request: Request) -> Flagged:  # with columns scaled for it
        matrix = prepared(settings, source, request, defers=defers)
        return solve_signal(settings, matrix, request, defers)

    def solve_matrix(item: tuple[Source, Request]) -> Flagged:
        source, requests = item
        if has_own_patterns(requests):
            return stacks.map_items(partial(solve_alone, source), requests, plan.signals_at_once)
        matrix = prepared(settings, source, _common(requests), plan.storage, columns, defers)
        if plan.storage == "gram" and not settings.whiten:
            return stacks.map_blocks(partial(_in_turn, settings, matrix[0]), requests, _POSED), None
        solve = partial(solve_signal, settings, matrix, defers=defers)
        return stacks.map_items(solve, requests, plan.signals_at_once)

    return stacks.map_items(solve_matrix, (sources, requests), plan.matrices_at_once)


def _in_turn(settings: Settings, matrix: Scaled, requests: Request) -> Solution:
    """Signals run one at a time, but Aᴴy is one product for them all."""

    def solve(item: tuple[tuple, Task]) -> Solution:
        return loop.solve(settings, settings.algorithm.filled(item[0]), matrix, item[1])

    tasks = stacks.map_items(partial(task_of, settings, matrix), requests, _POSED)
    return stacks.map_items(solve, (requests.parameters, tasks), 1)


def prepared(
    settings: Settings,
    source: Source,
    request: Request,
    storage: Storage = "as given",
    columns: Axes = (),
    defers: bool = False,
) -> Prepared:
    given = rows = None
    source = observing.on_rows(source, request.observed, settings.whiten or storage != "as given")
    if settings.whiten:
        given = _scaled(settings, source, request)
        source, rows = whitened.whitened(source, request.y.dtype, settings.normalize)
    matrix = _scaled(settings, source, request, columns)
    A = matrix.dictionary
    if isinstance(A, Dense) and storage != "as given":
        A = A.with_atom_major(gram=storage == "gram", dense_products=storage == "dense products")
    algorithm = _algorithm(settings, request, defers)[0]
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


def _algorithm(settings: Settings, request: Request, defers: bool) -> tuple[Algorithm, bool]:
    """The one to run, and whether it only stands in for the caller's."""
    # `prepare` sees None for a parameter that is mapped over, but that must not sway this choice.
    algorithm = settings.algorithm.filled([... if p is None else p for p in request.parameters])
    other = algorithm.for_accelerators() if defers else None
    chosen = jax.tree.map(lambda leaf: None if leaf is ... else leaf, other or algorithm)
    return chosen, other is not None


def solve_signal(
    settings: Settings,
    matrix: Prepared,
    request: Request,
    defers: bool = False,
    reversible: bool = False,
) -> Flagged:
    """One signal, or the channels of one."""
    if settings.joint and request.y.ndim == 2:

        def solve_channel(y: Array, x0: Array | None) -> Flagged:
            return solve_signal(settings, matrix, request._replace(y=y, x0=x0), defers, reversible)

        axes = (0, 0 if request.x0 is not None and request.x0.ndim == 2 else None)
        solution, flags = jax.vmap(solve_channel, axes, axis_name=CHANNELS)(request.y, request.x0)
        return solution, None if flags is None else flags.any()
    algorithm, stands_in = _algorithm(settings, request, defers)
    with deferring(defers, impatient=stands_in) as deferred:
        task, is_met, finished = posed_for(settings, matrix, request)
        solution = finished(loop.solve(settings, algorithm, matrix[0], task, reversible, is_met))
    if stands_in:
        deferred.flags.append((solution.status != Status.CONVERGED) & task.finite & task.valid)
    return solution, deferred.any()


def posed_for(settings: Settings, prepared: Prepared, request: Request) -> Posed:
    matrix, given, rows = prepared
    if given is None or rows is None:
        return Posed(task_of(settings, matrix, request))
    white = task_of(settings, matrix, whitened.white_request(request, matmul(rows.map, request.y)))
    algorithm = settings.algorithm.filled(request.parameters)
    task = task_of(settings, given, request)
    is_met = whitened.tolerance_test(algorithm, given, task, matrix, white)
    finished = partial(whitened.finished, settings, algorithm, given, rows, task)
    return Posed(white, is_met if settings.fits_to_stop else None, finished)


def task_of(settings: Settings, matrix: Scaled, request: Request) -> Task:
    valid = settings.algorithm.filled(request.parameters).is_valid()
    return posed(matrix, request, settings.max_k, settings.joint, valid, settings.nonnegative)


def _common(requests: Request) -> Request:
    """With only those parameters that all signals share, which `Algorithm.prepare` may use."""
    parameters, observed = stacks.own_and_shared((requests.parameters, requests.observed))[1]
    return requests._replace(parameters=parameters, observed=observed)
