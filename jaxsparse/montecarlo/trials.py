"""Running trials: draw a chunk of matrices once, then solve every task on it."""

import math
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from jaxsparse._devices import SPLIT, WHOLE, replicated
from jaxsparse.core.batching import cores
from jaxsparse.montecarlo import programs
from jaxsparse.montecarlo.entrants import Entrant, Style, capacity_for
from jaxsparse.montecarlo.problems import DEFAULT_P, Source, noise_ratio
from jaxsparse.montecarlo.programs import Program
from jaxsparse.montecarlo.rows import Outcomes

_CHUNK_BYTES, _MAX_CHUNK = 2**22, 128  # a chunk of matrices stays in cache from draw to solve
_WIDE_CHUNK_BYTES, _MAX_WIDE_CHUNK = 2**30, 4096
_MIN_CHUNKS = 4


@dataclass(frozen=True)
class Cell:
    """The settings of one kind of problem."""

    m: int
    n: int
    k: int
    solver_k: int | None
    matrix: Source
    signal: Source
    p: float | None
    noise: str
    snr_db: float | None

    @property
    def calls_user(self) -> bool:
        return bool(self.matrix.function or self.signal.function)

    def labels(self) -> dict[str, Any]:
        return {**vars(self), "matrix": self.matrix.name, "signal": self.signal.name}


class Task(NamedTuple):
    entrant: Entrant
    cell: Cell

    @property
    def k(self) -> int:
        """The k that the solver is given."""
        return self.cell.solver_k or self.cell.k


class Criterion(NamedTuple):
    """What counts as success: a relative error within `tolerance`, or the exact support."""

    success: str
    tolerance: float


class Bench:
    """Runs the trials of tasks that share their kind and shape of matrix.

    A chunk is split evenly over the devices. On one CPU device chunks run on a thread each, since a
    solver's steps are too small for XLA to spread over cores.
    """

    def __init__(
        self,
        key: PRNGKeyArray,
        tasks: Sequence[Task],
        criterion: Criterion,
        trials: int,
        chunk: int | None,
        mesh: Mesh,
    ) -> None:
        self._key, self._criterion, self._mesh = replicated(key, mesh), criterion, mesh
        self._wide = mesh.devices.flat[0].platform != "cpu"
        # A user's code need not be safe on threads: even batched LAPACK calls are not.
        self._ours = all(task.entrant.built_in and not task.cell.calls_user for task in tasks)
        cell, chunk = tasks[0].cell, chunk if self._ours or self._wide or mesh.size == 1 else 1
        self._share = _chunk_size(cell, math.ceil(trials / mesh.size), chunk, self._wide)
        self._chunk, self._key_spec = self._share * mesh.size, programs.spec_of(key, mesh, WHOLE)
        if cell.matrix.fixed is None:
            self._fixed = None
            self._draw = programs.matrix_program(
                cell.matrix, cell.m, cell.n, self._share, self._key_spec
            )
            self._A = programs.spec_of(self._draw.out_info, mesh, SPLIT)
        else:
            self._fixed = replicated(cell.matrix.fixed, mesh)
            self._A = programs.spec_of(self._fixed, mesh, WHOLE)
        self._signals: dict[Cell, Program] = {}
        self._solvers: dict[Task, Program] = {}
        # A large grid needs more programs than the shared caches keep.
        self._signal_program, self._solver_program = (
            cache(programs.signal_program),
            cache(programs.solver_program),
        )

    def chunks(self, trials: range) -> list[range]:
        return [trials[i : i + self._chunk] for i in range(0, len(trials), self._chunk)]

    def run(
        self, work: Sequence[tuple[range, Sequence[Task]]], bar: tqdm
    ) -> Iterator[dict[Task, Outcomes]]:
        """The outcomes of each chunk of trials. `bar` counts solves as they finish."""
        new = [t for t in dict.fromkeys(t for _, ts in work for t in ts) if t not in self._solvers]
        for task in new:
            bar.set_postfix_str(f"compiling {task.entrant.label}", refresh=task is new[0])
            bar.update(0)
            self._compile(task)
        bar.set_postfix_str("", refresh=False)
        stop = threading.Event()
        run_chunk = partial(self._run_chunk, bar.update, stop)
        if self._wide or self._mesh.size > 1 or not self._ours:
            yield from map(run_chunk, work)
            return
        # BLAS threads on top of ours would only spin while they wait for a core.
        with threadpool_limits(1, "blas"), ThreadPoolExecutor(cores()) as pool:
            try:
                yield from pool.map(run_chunk, work)
            finally:
                stop.set()

    def _compile(self, task: Task) -> None:
        # Here and not on the threads, because settings such as x64 mode are local to a thread.
        cell = task.cell
        static_k = cell.k if cell.signal.function else None
        self._signals[cell] = self._signal_program(
            cell.signal, cell.noise, static_k, self._share, self._key_spec, self._A
        )
        self._solvers[task] = self._solver(task)

    def _solver(self, task: Task) -> Program:
        drawn = self._signals[task.cell].out_info  # type: ignore[attr-defined]
        x, y = (programs.spec_of(part, self._mesh, SPLIT) for part in drawn)
        capacity = capacity_for(task.k, min(task.cell.m, task.cell.n))
        for style in task.entrant.styles():
            size = {Style.TRACED_WITH_CAPACITY: capacity, Style.STATIC: task.k}.get(style, 0)
            program = self._solver_program(task.entrant, style, size, self._A, x, y)
            if program is not None:
                return partial(programs.solve_on_devices, program, self._mesh)
        return partial(programs.solve_on_host, task.entrant, self._mesh)

    def _run_chunk(
        self, tick: Callable[[int], Any], stop: threading.Event, work: tuple[range, Sequence[Task]]
    ) -> dict[Task, Outcomes]:
        trials, tasks = work
        if stop.is_set():
            return {}
        first = np.uint32(trials.start)
        A = self._draw(self._key, first) if self._fixed is None else self._fixed
        results, drawn = {}, None
        for task in tasks:
            if stop.is_set():
                break
            cell = task.cell
            if cell is not drawn:
                settings = np.array([cell.p or DEFAULT_P, noise_ratio(cell.snr_db)], np.float32)
                x, y = self._signals[cell](self._key, first, A, np.int32(cell.k), settings)
                drawn = cell
            scores = self._solvers[task](A, x, y, np.int32(task.k))
            results[task] = self._judge(
                task, trials, programs.Scores(*(s[: len(trials)] for s in scores))
            )
            tick(len(trials))
        return results

    def _judge(self, task: Task, trials: range, scores: Any) -> Outcomes:
        if scores.invalid_k.any():
            raise ValueError(
                f"{task.entrant.label} reported INVALID_K for k = {task.k}; give it a larger max_k"
            )
        by_support = self._criterion.success == "support"
        success = scores.exact_support if by_support else scores.error <= self._criterion.tolerance
        return Outcomes.of(
            zip(trials, success, scores.error, scores.residual, scores.steps, strict=True)
        )


def _chunk_size(cell: Cell, trials: int, largest: int | None, wide: bool) -> int:
    if largest is None:
        entries = cell.m * cell.n if cell.matrix.fixed is None else 4 * (cell.m + cell.n)
        fitting = (_WIDE_CHUNK_BYTES if wide else _CHUNK_BYTES) // (4 * entries)
        cap = _MAX_WIDE_CHUNK if wide else min(_MAX_CHUNK, math.ceil(trials / _MIN_CHUNKS))
        largest = max(1, min(fitting, cap))
    return math.ceil(trials / math.ceil(trials / largest))  # equal chunks, so one compilation
