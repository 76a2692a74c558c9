"""Whole commands, from the start of the process to its end, with an empty compilation cache."""

import csv
import json
import os
import re
import statistics
import subprocess
import sys
import tempfile
import time
import tomllib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from scipy import stats

ROOT = Path(__file__).parent.parent
SMALL_SWEEP = """
solvers = ["omp", "htp", "ompr"]
m = 200
n = [400, 800]
k = [20, 36, 52, 68, 84]
trials = 60
"""
_ROUNDS = 5
_SAMPLED_TRIALS = 10  # of each cell of the full diagram, for the script
_CHANCE = 1e-4  # that one cell is taken to disagree when it does not


class Diagram(NamedTuple):
    seconds: float
    trials: int
    successes: dict[str, int]  # by solver, n and k


def table() -> Iterator[str]:
    yield "\n| Command | Ours (s) | Script (s) | Speed-up | Recovered | Cells that differ |"
    yield "|---|---|---|---|---|---|"
    small = tomllib.loads(SMALL_SWEEP)
    cells = [[small["m"], n, small["k"]] for n in small["n"]]
    rounds = [(_small_sweep(), _script(cells, small["trials"])) for _ in range(_ROUNDS)]
    ours, theirs = (
        sorted(runs, key=lambda r: r.seconds)[_ROUNDS // 2] for runs in zip(*rounds, strict=True)
    )
    yield _row("`jaxsparse sweep`, 1800 solves at m = 200", ours, theirs)

    full = tomllib.loads((ROOT / "configs" / "ompr_phase.toml").read_text(encoding="utf-8"))
    m, ks = full["m"], [round(rho * full["m"]) for rho in full["rho"]]
    sample = _script([[m, round(m / delta), ks] for delta in full["delta"]], _SAMPLED_TRIALS)
    start_up = _script([], 0).seconds
    whole = start_up + (sample.seconds - start_up) * full["trials"] / _SAMPLED_TRIALS
    ours = _ours(lambda folder: ["-m", "experiments", "ompr_phase", "--full", "-o", folder])
    yield _row(
        "`ompr_phase --full`, 36,000 solves at m = 400", ours, sample._replace(seconds=whole)
    )

    seconds = statistics.median(_demo() for _ in range(_ROUNDS))
    yield f"| `jaxsparse demo` | {seconds:.1f} | | | | |"


def differing_cells(ours: Diagram, theirs: Diagram) -> int:
    """The two draw other problems, so their counts are compared by Fisher's exact test."""
    counts = ((ours.successes[cell], theirs.successes.get(cell, 0)) for cell in ours.successes)
    tables = ([[a, ours.trials - a], [b, theirs.trials - b]] for a, b in counts)
    return sum(stats.fisher_exact(table).pvalue < _CHANCE for table in tables)


def _row(title: str, ours: Diagram, theirs: Diagram) -> str:
    rates = (sum(d.successes.values()) / d.trials / len(ours.successes) for d in (ours, theirs))
    return (
        f"| {title} | {ours.seconds:.1f} | {theirs.seconds:.1f} "
        f"| {theirs.seconds / ours.seconds:.1f}× "
        f"| {' / '.join(f'{rate:.1%}' for rate in rates)} | {differing_cells(ours, theirs)} |"
    )


def _timed(arguments: list[Any], **variables: str) -> tuple[float, str]:
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": cache} | variables
        start = time.perf_counter()
        done = subprocess.run(
            [sys.executable, *arguments], capture_output=True, text=True, cwd=ROOT, env=environment
        )
        seconds = time.perf_counter() - start
    if done.returncode:
        sys.exit(f"{arguments} failed:\n{done.stderr}")
    return seconds, done.stdout


def _script(cells: list[Any], trials: int) -> Diagram:
    arguments = [ROOT / "benchmarks" / "plain_sweep.py", json.dumps(cells), str(trials)]
    seconds, printed = _timed(arguments, OPENBLAS_NUM_THREADS="1")
    return Diagram(seconds, trials, json.loads(printed))


def _ours(command: Callable[[Path], list[Any]]) -> Diagram:
    with tempfile.TemporaryDirectory() as folder:
        seconds, _ = _timed(command(Path(folder)))
        (results,) = Path(folder).rglob("results.csv")
        rows = list(csv.DictReader(results.read_text(encoding="utf-8").splitlines()))
    successes = {f"{row['solver']} {row['n']} {row['k']}": int(row["successes"]) for row in rows}
    return Diagram(seconds, int(rows[0]["trials"]), successes)


def _small_sweep() -> Diagram:
    def command(folder: Path) -> list[Any]:
        (folder / "small.toml").write_text(SMALL_SWEEP, encoding="utf-8")
        return ["-m", "jaxsparse", "sweep", folder / "small.toml", "-o", folder / "results"]

    return _ours(command)


def _demo() -> float:
    with tempfile.TemporaryDirectory() as folder:
        seconds, printed = _timed(["-m", "jaxsparse", "demo", "-o", Path(folder, "demo.png")])
    ratios = [float(ratio) for ratio in re.findall(r"^\S+ +(-?\d+\.\d) ", printed, re.M)]
    if min(ratios, default=0) < 23:
        sys.exit(f"the demo did not recover its ECG:\n{printed}")
    return seconds
