"""How long a sweep would take, from a small sample of its trials."""

import math
import os
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh
from tqdm import tqdm

from jaxsparse.basics.devices import mesh_of
from jaxsparse.montecarlo import folders
from jaxsparse.montecarlo.config import ADAPTIVE_SHARE, Config, Plan, lines, planned
from jaxsparse.montecarlo.tasks import Task
from jaxsparse.montecarlo.trials import Bench

T = TypeVar("T")

_SHAPES, _CELLS, _FIRST_TRIALS = 3, 6, 4  # in the sample
_ENOUGH_SECONDS = 0.5  # for a timing that overheads do not decide


class Forecast(NamedTuple):
    """The solves that a sweep has yet to run, and about how long they take with compiling."""

    solves: int
    seconds: float

    def __str__(self) -> str:
        units = [("hours", 3600), ("minutes", 60), ("seconds", 1)]
        unit, size = next((unit for unit in units if self.seconds >= 2 * unit[1]), units[-1])
        return f"{self.solves} solves to run, in about {math.ceil(self.seconds / size)} {unit}"


def forecast(
    config: Config, out: str | os.PathLike[str] | None = None, *, resume_changed: bool = False
) -> Forecast:
    """What `sweep(config, out)` would have to do here. It runs a few trials, and writes nothing."""
    with planned(config) as plan:
        left = _trials_left(plan, None if out is None else Path(out), resume_changed)
        groups = [tasks for group in plan.groups if (tasks := [t for t in group if left[t]])]
        groups.sort(key=_size)
        mesh = mesh_of(None, jax.local_devices())
        samples = {_size(tasks): _timed(plan, tasks, mesh) for tasks in _spread(groups, _SHAPES)}

    seconds = 0.0
    for tasks in groups:
        nearest = min(samples, key=lambda size: abs(math.log(size / _size(tasks))))
        compiling, each = samples[nearest]
        seconds += compiling + each * _size(tasks) / nearest * sum(left[task] for task in tasks)
    return Forecast(round(sum(left.values())), seconds)


def _trials_left(plan: Plan, folder: Path | None, resume_changed: bool) -> dict[Task, float]:
    done = dict.fromkeys(plan.tasks, 0)
    if folder is not None:
        with folders.previewed(folder, plan, resume_changed) as store:
            if store is not None:
                trials = range(plan.trials)
                done = {task: store.count(i, trials)[0] for i, task in enumerate(plan.tasks)}
    if not plan.adaptive:
        return {task: plan.trials - count for task, count in done.items()}
    left: dict[Task, float] = {}
    for line in lines(plan.tasks):
        solves = len(line) // ADAPTIVE_SHARE * plan.trials - sum(done[task] for task in line)
        left |= dict.fromkeys(line, solves / len(line))
    return left


def _timed(plan: Plan, tasks: list[Task], mesh: Mesh) -> tuple[float, float]:
    """The seconds to compile these tasks, and for each of their solves."""
    cells = _spread(list(dict.fromkeys(task.cell for task in tasks)), _CELLS)
    sample = [task for task in tasks if task.cell in cells]

    def seconds(bench: Bench, trials: int) -> float:
        start, work = time.perf_counter(), [(c, sample) for c in bench.chunks(range(trials))]
        for _ in bench.run(work, tqdm(disable=True)):
            pass
        return time.perf_counter() - start

    def twice(trials: int) -> tuple[float, float]:
        start = time.perf_counter()
        bench = Bench(plan.key, sample, plan.judge, trials, None, mesh)
        seconds(bench, trials)
        first, again = time.perf_counter() - start, seconds(bench, trials)
        return max(first - again, 0), again

    compiling, solving = twice(trials := min(plan.trials, _FIRST_TRIALS))
    more = min(plan.trials, int(trials * _ENOUGH_SECONDS / solving))
    if more > 2 * trials:
        trials, solving = more, twice(more)[1]
    return compiling, solving / (trials * len(sample))


def _size(tasks: list[Task]) -> int:
    return tasks[0].cell.m * tasks[0].cell.n


def _spread(items: Sequence[T], count: int) -> list[Any]:
    """At most `count` of them, from evenly spaced places."""
    if len(items) <= count:
        return list(items)
    return [items[i] for i in ((np.arange(count) + 0.5) * len(items) / count).astype(int)]
