"""The two ways to run trials: one cell in memory, or a grid into a folder."""

import itertools
import math
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray
from tqdm import tqdm

from jaxsparse.basics import checks
from jaxsparse.basics.devices import Devices, check_agreement, mesh_of, spans_processes
from jaxsparse.basics.estimates import crossing_quantiles
from jaxsparse.ensembles import drawing
from jaxsparse.ensembles.signals import DEFAULT_P
from jaxsparse.montecarlo import folders, grid, report
from jaxsparse.montecarlo.config import (
    ADAPTIVE_SHARE,
    Config,
    Plan,
    check_entrant,
    judge,
    lines,
    planned,
)
from jaxsparse.montecarlo.hosts import shared_store
from jaxsparse.montecarlo.rows import Row
from jaxsparse.montecarlo.store import Store, joined
from jaxsparse.montecarlo.tasks import Task
from jaxsparse.montecarlo.trials import Bench

_SHARE_FOR_REPORTS = 0.01  # of a running sweep's time
_ADAPTIVE_ROUNDS = 20

Count = Callable[[Task, range], tuple[int, int]]


def success_rate(
    solver: str | Callable[..., Any],
    key: PRNGKeyArray,
    m: int,
    n: int,
    k: int,
    trials: int = 100,
    *,
    matrix: drawing.Matrix = "gaussian",
    signal: drawing.Signal = "signs",
    snr_db: float | None = None,
    noise: drawing.Named = "y",
    p: float = DEFAULT_P,
    solver_k: int | None = None,
    success: Literal["error", "support"] = "error",
    tolerance: float = 0.01,
    metrics: Any = (),
    chunk_size: int | None = None,
    progress: bool = False,
    devices: Devices = None,
    **options: Any,
) -> Row:
    """How often `solver` recovers x on random problems, drawn as in `problem`.

    Args:
        solver: A solver's name, or any function `(A, y, k)` or `(A, y)` that returns a `Solution`
            or a dense x. `options` go to it. Or "oracle", or a trained `Unrolled`.
        solver_k: The k given to the solver, if it is not the true one.
        success: "error" for ‖x̂ − x‖ ≤ tolerance·‖x‖, or "support" for the exact support.
        metrics: "seconds", and functions `(A, x, y, estimate)` of NumPy arrays to a number.
        chunk_size: The most trials to run at once on a device. It does not change the problems.
        devices: Those to share the trials among; by default all of this process.

    >>> import jax, jaxsparse as js
    >>> print(js.montecarlo.success_rate(js.omp, jax.random.key(0), 40, 50, 2, trials=20))
    omp at 40×50, k = 2: 20 of 20 recovered (95% interval 84% to 100%)
    """
    key, trials = checks.random_key(key), checks.static_integer("trials", trials, 1)
    sources = drawing.matrix_source(matrix), drawing.signal_source(signal)
    drawing.check_noise_level(noises := drawing.noise_source(noise), snr_db)
    cell = grid.cell(m, n, k, solver_k, *sources, noises, p=p, snr_db=snr_db)
    task = Task(grid.entrant_of(solver, options, Path()), cell)
    check_entrant(task.entrant, [cell])
    rule, mesh = judge(success, tolerance, metrics), mesh_of(devices, jax.local_devices())
    with jax.set_mesh(None), _progress_bar(progress, trials) as bar:
        seed = int.from_bytes(np.asarray(jax.random.key_data(key), ">u4").tobytes())
        if spans_processes(mesh):
            check_agreement([task.settings(seed), trials, chunk_size])
        bench = Bench(key, [task], rule, trials, _chunk(chunk_size), mesh)
        work = [(chunk, [task]) for chunk in bench.chunks(range(trials))]
        parts = [results[task] for results in bench.run(work, bar)]
    return Row.of(task.settings(seed), joined(parts))


def sweep(
    config: Config,
    out: str | os.PathLike[str],
    *,
    chunk_size: int | None = None,
    progress: bool = True,
    devices: Devices = None,
    resume_changed: bool = False,
) -> list[Row]:
    """Run every solver on every cell of a grid, and write tables and plots into the folder `out`.

    `config` is a TOML file's path or a mapping; `docs/montecarlo.md` lists its keys. Trials are
    stored as they finish, so the same call carries on after any interruption, on any `devices`.
    With more trials, solvers or values in the config, it runs only what is new.
    Under `jax.distributed` every process makes this call and gets the rows, and the first writes.

    It refuses to carry on if a function in the config, or a value that it uses, has changed. With
    `resume_changed` you vouch that the stored trials still hold.
    """
    folder, chunk_size, mesh = Path(out), _chunk(chunk_size), mesh_of(devices, jax.devices())
    shared = spans_processes(mesh)
    written = folder if not shared or jax.process_index() == 0 else None
    with planned(config) as plan:
        claim = folder, plan, checks.flag("resume_changed", resume_changed)
        with shared_store(chunk_size, *claim) if shared else folders.claimed(*claim) as stored:
            try:
                _fill(plan, stored, written, chunk_size, progress and bool(written), mesh)
            finally:
                rows = stored.rows()
                if written and rows:
                    report.write_results(written, rows)
    if written:
        report.write(written, rows)
    return rows


def _fill(
    plan: Plan,
    stored: Store,
    folder: Path | None,
    chunk_size: int | None,
    progress: bool,
    mesh: Mesh,
) -> None:
    """Run the trials that `stored` lacks."""
    position = {task: i for i, task in enumerate(plan.tasks)}

    def count(task: Task, trials: range) -> tuple[int, int]:
        return stored.count(position[task], trials)

    everything = range(plan.trials)
    size = math.ceil(plan.trials / _ADAPTIVE_ROUNDS) if plan.adaptive else plan.trials
    picks = sum(len(line) // ADAPTIVE_SHARE for line in lines(plan.tasks))
    total = plan.trials * (picks if plan.adaptive else len(plan.tasks))
    done = {task: count(task, everything)[0] for task in plan.tasks}
    due = 0.0  # when the table may be written again, which reads every stored trial
    with _progress_bar(progress, total, sum(done.values())) as bar:
        for group in plan.groups:
            most_missing = size if plan.adaptive else size - min(done[task] for task in group)
            if not most_missing:
                continue
            bench = Bench(plan.key, group, plan.judge, most_missing, chunk_size, mesh)
            for trials in (everything[i : i + size] for i in everything[::size]):
                chosen = _near_transitions(group, trials.start, count) if plan.adaptive else group
                for results in bench.run(_missing(bench, chosen, trials, count), bar):
                    stored.add({position[task]: columns for task, columns in results.items()})
            if folder and group[-1] != plan.tasks[-1] and (start := time.monotonic()) >= due:
                report.write_results(folder, stored.rows())
                due = start + (time.monotonic() - start) / _SHARE_FOR_REPORTS


def _missing(
    bench: Bench, tasks: list[Task], trials: range, count: Count
) -> list[tuple[range, list[Task]]]:
    """Chunks of trials, and the tasks that lack each. One starts where a task's trials end."""
    ends = {trials.start + count(task, trials)[0] for task in tasks}
    edges = sorted({trials.start, *ends, trials.stop})
    chunks = [chunk for span in itertools.pairwise(edges) for chunk in bench.chunks(range(*span))]
    work = ((chunk, [t for t in tasks if count(t, chunk)[0] < len(chunk)]) for chunk in chunks)
    return [(chunk, lacking) for chunk, lacking in work if lacking]


def _near_transitions(tasks: list[Task], trials_done: int, count: Count) -> list[Task]:
    """A fifth of each line, spread over where its earlier trials say the transition may be."""
    chosen = []
    for line in lines(tasks):
        ks, picks = [task.cell.k for task in line], len(line) // ADAPTIVE_SHARE
        trials, successes = np.array([count(task, range(trials_done)) for task in line]).T
        for target in crossing_quantiles(ks, successes, trials, (np.arange(picks) + 0.5) / picks):
            nearest = min(line, key=lambda task: abs(task.cell.k - target))
            line.remove(nearest)
            chosen.append(nearest)
    return chosen


def _chunk(size: Any) -> int | None:
    return None if size is None else checks.static_integer("chunk_size", size, 1)


def _progress_bar(shown: bool, total: int, done: int = 0) -> tqdm:
    # The time left comes from the mean rate, since cells differ widely in cost.
    return tqdm(
        total=total,
        initial=done,
        unit="solve",
        smoothing=0,
        mininterval=1,
        miniters=0,
        disable=not shown,
    )
