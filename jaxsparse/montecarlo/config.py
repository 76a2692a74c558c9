"""A sweep's config: read it, check all of it, and expand it into tasks."""

import codecs
import itertools
import os
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxsparse.basics import checks
from jaxsparse.ensembles.signals import DEFAULT_P
from jaxsparse.montecarlo import grid, outside
from jaxsparse.montecarlo.entrants import Entrant
from jaxsparse.montecarlo.metrics import Judge, named_metrics
from jaxsparse.montecarlo.tasks import Cell, Task

ADAPTIVE_SHARE = 5
"""Adaptive mode spends one solve where the full grid spends this many."""

DEFAULTS = {
    "seed": 0,
    "matrix": "gaussian",
    "signal": "signs",
    "p": DEFAULT_P,
    "noise": "y",
    "snr_db": None,
    "solver_k": None,
    "success": "error",
    "tolerance": 0.01,
    "dtype": "float32",
    "adaptive": False,
}
SCALARS = ("trials", "seed", "success", "tolerance", "dtype", "adaptive")
_KEYS = ("solvers", "m", "n", "delta", "k", "rho", "trials", "metrics", *DEFAULTS)
_MAX_CONFIG_BYTES = 2**20

Config = str | os.PathLike[str] | Mapping[str, Any]


@dataclass(frozen=True)
class Plan:
    """A checked config. The solvers of a cell are neighbours in `tasks`."""

    tasks: list[Task]
    trials: int
    seed: int
    judge: Judge
    adaptive: bool
    identity: dict[str, Any]  # equal for configs that give the same results, defaults left out
    functions: dict[str, Any]  # the user's functions and objects, by their names

    @property
    def key(self) -> PRNGKeyArray:
        """`jax.random.key(seed)`, whatever JAX's settings."""
        words = jax.device_put(np.array([0, self.seed], np.uint32))
        return jax.random.wrap_key_data(words, impl="threefry2x32")

    @property
    def groups(self) -> list[list[Task]]:
        """The tasks that share their matrices."""
        groups = itertools.groupby(self.tasks, lambda t: (t.cell.matrix, t.cell.m, t.cell.n))
        return [list(group) for _, group in groups]

    @cached_property
    def rows(self) -> list[dict[str, Any]]:
        """The settings of each task's row. All name the same parameters."""
        rows = [task.settings(self.seed) for task in self.tasks]
        blank = dict.fromkeys(name for row in rows for name in row.get("parameters", ()))
        if not blank:
            return rows
        return [row | {"parameters": blank | row.get("parameters", {})} for row in rows]


@contextmanager
def planned(config: Config) -> Iterator[Plan]:
    """The plan, within the settings of JAX that it must run under."""
    settings, folder = read(config), Path() if isinstance(config, Mapping) else Path(config).parent
    dtype = checks.choice("dtype", settings.get("dtype", "float32"), ("float32", "float64"))
    with jax.set_mesh(None), jax.enable_x64(dtype == "float64"), jax.threefry_partitionable(True):
        yield plan(settings, folder)


def read(config: Config) -> dict[str, Any]:
    if isinstance(config, Mapping):
        return dict(config)
    if not isinstance(config, str | os.PathLike):
        raise TypeError(f"config must be a TOML file's path or a mapping, but is {config!r}")
    with Path(config).open("rb") as file:
        content = file.read(_MAX_CONFIG_BYTES + 1)
    if len(content) > _MAX_CONFIG_BYTES:
        raise ValueError(f"{config} is over 1 MiB, so it is not a sweep's config")
    try:
        return tomllib.loads(_decoded(content).replace("\r\n", "\n").replace("\r", "\n"))
    except (tomllib.TOMLDecodeError, UnicodeError) as error:
        raise ValueError(f"{config} is not valid TOML: {error}") from None


def plan(config: Mapping[str, Any], folder: Path = Path()) -> Plan:
    """`folder` is where the files and modules that it names are sought first."""
    for key in config:
        checks.choice("a key of the config", key, _KEYS)
    for key in ("solvers", "trials"):
        if key not in config:
            raise ValueError(f"the config needs the key {key!r}")
    settings = {**DEFAULTS, **config}
    trials, seed = grid.whole(settings["trials"]), grid.whole(settings["seed"])
    trials = checks.static_integer("trials", trials, 1, 2**31 - 1, "2³¹ − 1")
    seed = checks.static_integer("seed", seed, 0, 2**32 - 1, "2³² − 1")
    metrics = settings.get("metrics", [])
    if isinstance(metrics, list):
        metrics = [outside.imported(m, folder) if outside.is_code(m) else m for m in metrics]
    rule = judge(settings["success"], settings["tolerance"], metrics)
    adaptive = checks.flag("adaptive", settings["adaptive"])
    entrants, axes = grid.entrants_of(settings["solvers"], folder), grid.axes_of(settings, folder)
    cells = list(dict.fromkeys(grid.cells_of(axes)))
    for solver in entrants:
        check_entrant(solver, cells)
    tasks = [Task(solver, cell) for cell in cells for solver in entrants]
    if adaptive and (count := min(map(len, lines(tasks)))) < ADAPTIVE_SHARE:
        raise ValueError(
            f"adaptive = true chooses among values of k, so it needs at least {ADAPTIVE_SHARE}, "
            f"but the grid has {count}"
        )

    described = {key: [getattr(v, "identity", v) for v in values] for key, values in axes.items()}
    scalars = (trials, seed, rule.success, rule.tolerance, settings["dtype"], adaptive)
    identity: dict[str, Any] = {"solvers": [solver.identity for solver in entrants], **described}
    identity |= dict(zip(SCALARS, scalars, strict=True))
    for key, default in DEFAULTS.items():
        if identity[key] in (default, [default]):
            del identity[key]
    functions = {
        f"{key} {source.name}": source.function
        for key in ("matrix", "signal")
        for source in axes[key]
        if source.function
    }
    functions |= {f"solver {e.label}": e.code for e in entrants if e.code is not None}
    functions |= {f"metric {name}": metric for name, metric in rule.functions.items()}
    return Plan(tasks, trials, seed, rule, adaptive, identity, functions)


def lines(tasks: Sequence[Task]) -> list[list[Task]]:
    """Tasks that differ in k alone, in ascending order of it."""
    groups: dict[Task, list[Task]] = {}
    for task in tasks:
        groups.setdefault(Task(task.entrant, replace(task.cell, k=0)), []).append(task)
    return [sorted(group, key=lambda task: task.cell.k) for group in groups.values()]


def judge(success: Any, tolerance: Any, metrics: Any) -> Judge:
    success = checks.choice("success", success, ("error", "support"))
    return Judge(success, grid.positive("tolerance", tolerance), named_metrics(metrics))


def check_entrant(solver: Entrant, cells: list[Cell]) -> None:
    tasks = [Task(solver, cell) for cell in cells]
    largest_k = max(tasks, key=lambda task: task.k)
    for task in {largest_k, min(tasks, key=lambda task: min(task.cell.m, task.cell.n))}:
        solver.check(task.cell.m, task.cell.n, task.k)
    for source in {cell.matrix for cell in cells} if solver.trained_on is not None else ():
        if not outside.is_same_matrix(source.fixed, solver.trained_on):
            raise ValueError(
                f"{solver.label} has learned weights for one matrix, which {source.name!r} is not; "
                "give that matrix as the config's"
            )


def _decoded(content: bytes) -> str:
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:  # Windows' legacy code page, as in an accented comment
        return content.decode("cp1252")
