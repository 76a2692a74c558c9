"""Running trials: draw a chunk of matrices once, then solve every task on it."""

import itertools
import math
import threading
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from jaxsparse.basics.devices import SPLIT, WHOLE, cores, fetched, memory_of, replicated
from jaxsparse.engine.kernels import usable_kernels
from jaxsparse.ensembles.drawing import check_draws_from_key
from jaxsparse.ensembles.noises import noise_ratio
from jaxsparse.ensembles.signals import DEFAULT_P
from jaxsparse.montecarlo import programs
from jaxsparse.montecarlo.entrants import Entrant, Style, capacity_for
from jaxsparse.montecarlo.metrics import Answers, Judge
from jaxsparse.montecarlo.programs import Program, Spec
from jaxsparse.montecarlo.tasks import Cell, Task
from jaxsparse.montecarlo.totals import Columns
from jaxsparse.native import calls, interrupts
from jaxsparse.operators.algebra import Operator
from jaxsparse.steps.status import Status

_CHUNK_BYTES, _MAX_CHUNK = 2**22, 128  # a chunk of matrices stays in cache from draw to solve
_MAX_WIDE_CHUNK = 2**16
_USUAL_MEMORY = 2**33  # of an accelerator that does not tell its own
_MEMORY_SHARES = 4  # a chunk gets one, since drawing and solving it take several more
_TASKS_IN_CACHE, _MOST_CHUNK_GROWTH = 8, 4
_MIN_CHUNKS = 4
_MOST_CELLS = 16  # that share a call of a kernel, and so its passes over each matrix


Results = dict[Task, Columns]


class Bench:
    """Runs the trials of tasks that share their kind and shape of matrix.

    A chunk is split evenly over the devices. On one CPU device chunks run on a thread each, since a
    solver's steps are too small for XLA to spread over cores.
    """

    def __init__(
        self,
        key: PRNGKeyArray,
        tasks: Sequence[Task],
        judge: Judge,
        trials: int,
        chunk: int | None,
        mesh: Mesh,
    ) -> None:
        self._key, self._judge, self._mesh = replicated(key, mesh), judge, mesh
        self._wide = mesh.devices.flat[0].platform != "cpu"
        # A user's code need not be safe on threads: even batched LAPACK calls are not.
        self._ours = all(task.entrant.built_in and not task.cell.calls_user for task in tasks)
        self._ours &= not isinstance(tasks[0].cell.matrix.fixed, Operator) and not judge.functions
        self._timed = "seconds" in judge.metrics  # so each solve must have the machine to itself
        self._with_x = bool(judge.functions)  # which run on the host
        cell, chunk = tasks[0].cell, chunk if self._ours or self._wide or mesh.size == 1 else 1
        memory = (memory_of(mesh) or _USUAL_MEMORY) if self._wide else None
        self._share = _chunk_size(cell, len(tasks), math.ceil(trials / mesh.size), chunk, memory)
        self._chunk, self._key_spec = self._share * mesh.size, programs.spec_of(key, mesh, WHOLE)
        self._draws = usable_kernels() if not self._wide and calls.draws_from(key) else None
        if cell.matrix.fixed is None:
            self._fixed = None
            check_draws_from_key("matrix", cell.matrix, self._key_spec, cell.m, cell.n)
            known = not cell.matrix.function and cell.matrix.name in calls.MATRICES
            self._draw = programs.matrix_program(
                cell.matrix,
                self._draws if known else None,
                cell.m,
                cell.n,
                self._share,
                self._key_spec,
            )
            self._A = programs.spec_of(self._draw.out_info, mesh, SPLIT)
        else:
            self._fixed = jax.tree.map(partial(replicated, mesh=mesh), cell.matrix.fixed)
            self._A = programs.spec_of(self._fixed, mesh, WHOLE)
        self._cells = Counter(cell.signal_kind for cell in {task.cell for task in tasks})
        self._signals: dict[Any, Program] = {}
        self._solvers: dict[Task, Program] = {}
        self._max_steps: dict[Task, int] = {}  # of the tasks that a kernel solves
        self._warmed: set[Task] = set()
        # A large grid needs more programs than the shared caches keep.
        self._solver_program = cache(programs.solver_program)
        self._kernel_program = cache(programs.kernel_program)
        self._kernel_settings = cache(Entrant.kernel_settings)

    def chunks(self, trials: range) -> list[range]:
        return [trials[i : i + self._chunk] for i in range(0, len(trials), self._chunk)]

    def run(self, work: Sequence[tuple[range, Sequence[Task]]], bar: tqdm) -> Iterator[Results]:
        """The outcomes of each chunk of trials. `bar` counts solves as they finish.

        What was finished when a solver raises is given first, and then the error.
        """
        new = [t for t in dict.fromkeys(t for _, ts in work for t in ts) if t not in self._solvers]
        for task in new:
            bar.set_postfix_str(f"compiling {task.entrant.label}", refresh=task is new[0])
            bar.update(0)
            self._compile(task)
        bar.set_postfix_str("", refresh=False)
        errors: list[Exception] = []
        stop = threading.Event()

        def run_chunk(item: tuple[range, Sequence[Task]]) -> Results:
            results: Results = {}
            try:
                for task, columns in () if stop.is_set() else self._chunk_results(*item):
                    results[task] = columns
                    bar.update(len(item[0]))
                    if stop.is_set():
                        break
            except Exception as error:
                errors.append(error)
                stop.set()
            return results

        if self._wide or self._mesh.size > 1 or not self._ours or self._timed:
            yield from filter(None, map(run_chunk, work))
        else:
            # BLAS threads on top of ours would only spin while they wait for a core.
            with threadpool_limits(1, "blas"), ThreadPoolExecutor(cores()) as pool:
                try:
                    yield from filter(None, pool.map(run_chunk, work))
                except BaseException:
                    stop.set()
                    with interrupts.interrupting():
                        pool.shutdown()
                    raise
        if errors:
            raise errors[0]

    def _compile(self, task: Task) -> None:
        # Here and not on the threads, because settings such as x64 mode are local to a thread.
        entrant, cell = task
        if cell.signal_kind not in self._signals:
            self._signals[cell.signal_kind] = self._signal_program(cell)
        drawn = self._signals[cell.signal_kind].out_info  # type: ignore[attr-defined]
        x, y = (programs.spec_of(part, self._mesh, SPLIT) for part in drawn)
        may_have_kernel = not self._wide and not isinstance(self._A, Operator)
        settings = (
            self._kernel_settings(entrant, cell.m, cell.n, y.dtype) if may_have_kernel else None
        )
        if settings is None:
            self._solvers[task] = self._solver(task, x, y)
            return
        self._max_steps[task] = entrant.max_steps(settings, task.k, min(cell.m, cell.n))
        self._solvers[task] = self._kernel_program(entrant, self._A, x, y)

    def _signal_program(self, cell: Cell) -> Program:
        source, noise, static_k = cell.signal_kind
        check_draws_from_key("signal", source, self._key_spec, cell.n, cell.k)
        plain = not source.function and source.name in calls.SIGNALS and noise.name in calls.NOISES
        usual = (jnp.result_type(float), jnp.result_type(complex))
        plain &= not isinstance(self._A, Operator) and self._A.dtype in usual
        kernels, cells = self._draws if plain else None, self._cells[cell.signal_kind]
        # Trials on a fixed matrix share its passes already.
        shared = kernels and self._fixed is None and not self._timed
        width = _equal_share(cells, _MOST_CELLS) if shared else 1
        return programs.signal_program(
            source, kernels, noise, static_k, (self._share, width), self._key_spec, self._A
        )

    def _solver(self, task: Task, x: Spec, y: Spec) -> Program:
        capacity = capacity_for(task.k, min(task.cell.m, task.cell.n))
        for style in task.entrant.styles():
            size = {Style.TRACED_WITH_CAPACITY: capacity, Style.STATIC: task.k}.get(style, 0)
            program = self._solver_program(task.entrant, style, size, self._with_x, self._A, x, y)
            if program is not None:
                return partial(programs.solve_on_devices, program, self._mesh)
        return partial(programs.solve_on_host, task.entrant, self._mesh)

    def _chunk_results(
        self, trials: range, tasks: Sequence[Task]
    ) -> Iterator[tuple[Task, Columns]]:
        first, mesh, count = np.uint32(trials.start), self._mesh, len(trials)
        A = self._draw(self._key, first) if self._fixed is None else self._fixed
        for cells in self._side_by_side(tasks):
            settings = [
                _each(cells, np.int32, lambda cell: cell.k),
                _each(cells, np.float32, lambda cell: cell.p or DEFAULT_P),
                _each(cells, np.float32, lambda cell: noise_ratio(cell.snr_db)),
            ]
            x, y = self._signals[cells[0].signal_kind](self._key, first, A, *settings)
            on_host = fetched((x, y), mesh) if self._with_x else ()
            for own, answers in self._solved(tasks, cells, count, A, x, y):
                judged = self._judge.columns(answers)
                for place, (i, task) in enumerate(own.items()):
                    _check_statuses(task, answers.status[:, place])
                    columns = {"trial": np.arange(trials.start, trials.stop)}
                    columns |= {name: values[:, place] for name, values in judged.items()}
                    if self._with_x:
                        signals = *(v[:count, i] for v in on_host), answers.x[:, place]
                        columns |= self._judge.own_columns(programs.on_host(A, mesh), *signals)
                    yield task, columns

    def _side_by_side(self, tasks: Sequence[Task]) -> Iterator[list[Any]]:
        """The cells of the tasks, in the groups that are drawn at once, filled up with None."""
        kinds = defaultdict(list)
        for cell in dict.fromkeys(task.cell for task in tasks):
            kinds[cell.signal_kind].append(cell)
        for kind, cells in kinds.items():
            width = self._signals[kind].out_info[0].shape[1]  # type: ignore[attr-defined]
            yield from map(list, itertools.zip_longest(*[iter(cells)] * width))

    def _solved(
        self, tasks: Sequence[Task], cells: list[Any], count: int, *problems: Any
    ) -> Iterator[tuple[dict[int, Task], Answers]]:
        """Some tasks by their places among the cells, and their answers to `count` trials."""
        wanted = set(tasks)
        for entrant in dict.fromkeys(task.entrant for task in tasks):
            row = [task if (task := Task(entrant, cell)) in wanted else None for cell in cells]
            own = [(i, task) for i, task in enumerate(row) if task]
            if own and own[0][1] in self._max_steps:
                counts = (_each(row, np.int32, f) for f in (lambda t: t.k, self._max_steps.get))
                solve = partial(programs.solve_by_kernel, self._solvers[own[0][1]], self._mesh)
                found = self._warm(own[0][1], partial(solve, self._with_x, *problems, *counts))
                places = slice(None) if len(own) == len(cells) else [i for i, _ in own]
                yield dict(own), found.part(slice(count), places)
                continue
            for i, task in own:
                found = self._solved_alone(task, i, count, problems)
                yield {i: task}, found.part(slice(count), None)

    def _solved_alone(self, task: Task, place: int, count: int, problems: Any) -> Answers:
        solve = partial(self._solvers[task], count, *problems, np.int32(place), np.int32(task.k))
        try:
            return self._warm(task, solve)
        except Exception as error:
            solver, cell = task
            error.add_note(f"{solver.label} raised this at {cell.m}×{cell.n}, k = {cell.k}")
            raise

    def _warm(self, task: Task, solve: Callable[[], Answers]) -> Answers:
        """A first call may compile, or find cold caches, so it is not the one that is timed."""
        if self._timed and task not in self._warmed:
            self._warmed.add(task)
            solve()
        return solve()


def _check_statuses(task: Task, statuses: np.ndarray) -> None:
    if (statuses == Status.INVALID_K).any():
        raise ValueError(
            f"{task.entrant.label} reported INVALID_K for k = {task.k}; give it a larger max_k"
        )
    if (statuses == Status.INVALID_INPUT).any():
        raise ValueError(
            f"{task.entrant.label} reported INVALID_INPUT: {Status.INVALID_INPUT.message}"
        )


def _each(items: Sequence[Any], dtype: type, value: Callable[[Any], Any]) -> np.ndarray:
    """A number for each item, and 0 for None, which makes an empty problem."""
    return np.array([0 if item is None else value(item) for item in items], dtype)


def _equal_share(count: int, largest: int) -> int:
    """Equal parts need one compilation."""
    return math.ceil(count / math.ceil(count / largest))


def _chunk_size(
    cell: Cell, tasks: int, trials: int, largest: int | None, memory: int | None
) -> int:
    """`memory` is that of an accelerator, or None on a CPU."""
    entries = cell.m * cell.n if cell.matrix.fixed is None else 4 * (cell.m + cell.n)
    if largest is None and memory is not None:
        trial_bytes = entries * jnp.result_type(complex).itemsize
        largest = min(memory // _MEMORY_SHARES // trial_bytes, _MAX_WIDE_CHUNK)
    elif largest is None:
        # With many tasks on each matrix, Python's work for each of them outweighs the cache.
        room = _CHUNK_BYTES * min(max(tasks // _TASKS_IN_CACHE, 1), _MOST_CHUNK_GROWTH)
        largest = min(room // (4 * entries), _MAX_CHUNK, math.ceil(trials / _MIN_CHUNKS))
    return _equal_share(trials, max(largest, 1))
