"""Running trials: draw a chunk of matrices once, then solve every task on it."""

import math
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache, lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding
from jaxtyping import Array, PRNGKeyArray
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from jaxsparse._devices import AXIS, SPLIT, WHOLE, fetched, replicated
from jaxsparse._numerics import matmul, norm
from jaxsparse.core.batching import cores
from jaxsparse.core.solution import Status
from jaxsparse.montecarlo.entrants import Entrant, Style, capacity_for
from jaxsparse.montecarlo.problems import DEFAULT_P, Source, draw_matrix, draw_signal, noise_ratio
from jaxsparse.montecarlo.rows import Outcomes

_CHUNK_BYTES, _MAX_CHUNK = 2**22, 128  # a chunk of matrices stays in cache from draw to solve
_WIDE_CHUNK_BYTES, _MAX_WIDE_CHUNK = 2**30, 4096
_MIN_CHUNKS = 4

Program = Callable[..., Any]
Spec = jax.ShapeDtypeStruct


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


class _Scores(NamedTuple):
    error: Array
    exact_support: Array
    residual: Array
    steps: Array
    invalid_k: Array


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
        self._chunk, self._key_spec = self._share * mesh.size, _spec(key, mesh, WHOLE)
        if cell.matrix.fixed is None:
            self._fixed = None
            self._draw = _matrix_program(cell.matrix, cell.m, cell.n, self._share, self._key_spec)
            self._A = _spec(self._draw.out_info, mesh, SPLIT)
        else:
            self._fixed = replicated(cell.matrix.fixed, mesh)
            self._A = _spec(self._fixed, mesh, WHOLE)
        self._signals: dict[Cell, Program] = {}
        self._solvers: dict[Task, Program] = {}
        # A large grid needs more programs than the shared caches keep.
        self._signal_program, self._solver_program = cache(_signal_program), cache(_solver_program)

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
        x, y = (_spec(part, self._mesh, SPLIT) for part in drawn)
        capacity = capacity_for(task.k, min(task.cell.m, task.cell.n))
        for style in task.entrant.styles():
            size = {Style.TRACED_WITH_CAPACITY: capacity, Style.STATIC: task.k}.get(style, 0)
            program = self._solver_program(task.entrant, style, size, self._A, x, y)
            if program is not None:
                return partial(_solve_on_devices, program, self._mesh)
        return partial(_solve_on_host, task.entrant, self._mesh)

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
            results[task] = self._judge(task, trials, _Scores(*(s[: len(trials)] for s in scores)))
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


def _spec(array: Any, mesh: Mesh, placement: Any) -> Spec:
    return Spec(array.shape, array.dtype, sharding=NamedSharding(mesh, placement))


def _lowered(function: Program, *arguments: Any) -> Any:
    """`function` of each device's trials. The first argument's spec gives the mesh."""
    mesh = arguments[0].sharding.mesh
    specs = [a if isinstance(a, Spec) else _spec(a, mesh, WHOLE) for a in arguments]
    placements = tuple(spec.sharding.spec for spec in specs)
    mapped = jax.shard_map(
        function, mesh=mesh, in_specs=placements, out_specs=SPLIT, check_vma=False
    )
    return jax.jit(mapped).lower(*specs)


def _cached(build: Callable[..., Any]) -> Callable[..., Any]:
    """Keep recent programs. Keeping all would exhaust a process's memory maps in a long study.

    A user's function is traced afresh in each run, since what it closes over may have changed.
    """
    recent = lru_cache(maxsize=32)(lambda x64, *arguments: build(*arguments))

    def program(origin: Entrant | Source, *arguments: Any) -> Any:
        if origin.built_in if isinstance(origin, Entrant) else origin.function is None:
            return recent(jnp.zeros(()).dtype, origin, *arguments)
        return build(origin, *arguments)

    return program


def _trial_keys(key: PRNGKeyArray, first: Array, share: int) -> PRNGKeyArray:
    numbers = first + (jax.lax.axis_index(AXIS) * share + jnp.arange(share)).astype(jnp.uint32)
    return jax.vmap(jax.random.fold_in, (None, 0))(key, numbers)


def _matrix_axis(A: Any) -> int | None:
    return 0 if A.ndim == 3 else None


@_cached
def _matrix_program(source: Source, m: int, n: int, share: int, key: Spec) -> Program:
    def draw(key: PRNGKeyArray, first: Array) -> Array:
        return jax.vmap(lambda key: draw_matrix(source, key, m, n))(_trial_keys(key, first, share))

    return _lowered(draw, key, np.uint32(0)).compile()


@_cached
def _signal_program(
    source: Source, noise: str, static_k: int | None, share: int, key: Spec, A: Spec
) -> Program:
    def draw(key: PRNGKeyArray, first: Array, A: Array, k: Array, settings: Array) -> Any:
        def one(key: PRNGKeyArray, A: Array) -> Any:
            return draw_signal(source, noise, key, A, static_k or k, settings[0], settings[1])

        return jax.vmap(one, (0, _matrix_axis(A)))(_trial_keys(key, first, share), A)

    return _lowered(draw, key, np.uint32(0), A, np.int32(0), np.zeros(2, np.float32)).compile()


@_cached
def _solver_program(
    entrant: Entrant, style: Style, size: int, A: Spec, x: Spec, y: Spec
) -> Program | None:
    """A chunk's scores, or None if the solver cannot be traced in this style."""

    def trial(A: Array, x: Array, y: Array, k: Array) -> _Scores:
        return _score(A, x, y, entrant(style, A, y, size if style == Style.STATIC else k, size))

    try:
        lowered = _lowered(jax.vmap(trial, (_matrix_axis(A), 0, 0, None)), A, x, y, np.int32(0))
    except Exception:
        if entrant.built_in:
            raise
        return None  # a real fault is raised again by the last resort, on concrete arrays
    return lowered.compile()


def _solve_on_devices(program: Program, mesh: Mesh, *arguments: Any) -> _Scores:
    return fetched(program(*arguments), mesh)


def _solve_on_host(entrant: Entrant, mesh: Mesh, A: Any, x: Any, y: Any, k: np.int32) -> _Scores:
    A, x, y = fetched((A, x, y), mesh)

    def trial(i: int) -> _Scores:
        matrix = A[i] if A.ndim == 3 else A
        answer = entrant(entrant.styles()[-1], np.array(matrix), np.array(y[i]), int(k), int(k))
        return _score(matrix, x[i], y[i], answer)

    return jax.tree.map(lambda *scores: np.stack(scores), *map(trial, range(len(y))))


def _score(A: Array, x: Array, y: Array, answer: Any) -> _Scores:
    found = getattr(answer, "x", answer)
    if getattr(found, "shape", None) != x.shape:
        raise TypeError(
            f"a solver must return a Solution or an x of shape {x.shape}, but gave "
            f"{getattr(found, 'shape', type(found).__name__)}"
        )
    found = jnp.asarray(found)
    return _Scores(
        error=norm(found - x) / norm(x),
        exact_support=((found != 0) == (x != 0)).all(),
        residual=norm(y - matmul(A, found)),
        steps=jnp.asarray(getattr(answer, "num_steps", jnp.nan)),
        invalid_k=jnp.asarray(hasattr(answer, "ok") and answer.status == Status.INVALID_K),
    )
