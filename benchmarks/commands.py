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
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

ROOT = Path(__file__).parent.parent
SMALL_SWEEP = """
solvers = ["omp", "htp", "ompr"]
m = 200
n = [400, 800]
k = [20, 36, 52, 68, 84]
trials = 60
"""
_CELL = ("solver", "n", "k")
_ROUNDS = 5
_SAMPLED_TRIALS = 10  # of each cell of the full diagram, for the script
_CHANCE = 1e-4  # that one cell is taken to disagree when it does not


class Diagram(NamedTuple):
    seconds: float
    trials: int
    successes: dict[str, int]  # by the settings of each cell


def table() -> Iterator[str]:
    yield "\n| Command | Ours (s) | Script (s) | Speed-up | Recovered | Cells that differ |"
    yield "|---|---|---|---|---|---|"
    small = tomllib.loads(SMALL_SWEEP)
    cells = [[small["m"], n, small["k"]] for n in small["n"]]
    rounds = [(_sweep(SMALL_SWEEP), _script(cells, small["trials"])) for _ in range(_ROUNDS)]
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

    yield _romp_row()

    seconds = statistics.median(_demo() for _ in range(_ROUNDS))
    yield f"| `jaxsparse demo` | {seconds:.1f} | | | | |"


def with_options() -> Iterator[str]:
    yield "\n| Command | Plain (s) | With the option (s) | Ratio | Answers |\n|---|---|---|---|---|"
    for matrix in ("complex_gaussian", "fourier"):
        pairs = [
            (_sweep(SMALL_SWEEP), _sweep(f'{SMALL_SWEEP}matrix = "{matrix}"')) for _ in range(3)
        ]
        rates = " / ".join(f"{_rate(diagram):.0%}" for diagram in pairs[0])
        times = [(plain.seconds, other.seconds) for plain, other in pairs]
        yield _pair_row(f"the short sweep, on `{matrix}` matrices", times, f"{rates} recovered")
    if find_spec("sklearn"):
        for title, flags in (("k chosen", []), ("`-k 4`", ["-k", "4"])):
            times = [(_recover(flags), _recover([*flags, "--intercept"])) for _ in range(3)]
            yield _pair_row(f"`recover --intercept`, {title}", times, "as NumPy's fit")


def _pair_row(title: str, times: list[tuple[float, float]], answers: str) -> str:
    plain, other = map(statistics.median, zip(*times, strict=True))
    return f"| {title} | {plain:.1f} | {other:.1f} | {other / plain:.2f} | {answers} |"


def _recover(flags: list[str]) -> float:
    """On the diabetes table of Efron, Hastie, Johnstone and Tibshirani (2004)."""
    from sklearn.datasets import load_diabetes

    X, y = load_diabetes(return_X_y=True, scaled=False)
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder, name) for name in ("X.csv", "y.csv", "x.npy")]
        for path, array in zip(files, (X, y), strict=False):
            np.savetxt(path, array, delimiter=",")
        seconds, _ = _timed(["-m", "jaxsparse", "recover", *files[:2], "-o", files[2], *flags])
        x = np.load(files[2])
    used = X[:, x != 0] - ("--intercept" in flags) * X[:, x != 0].mean(axis=0)
    if not (x.any() and np.allclose(x[x != 0], np.linalg.lstsq(used, y)[0])):
        sys.exit(f"recover {flags} did not give the fit on its support: {x}")
    return seconds


def _romp_row() -> str:
    text = (ROOT / "configs" / "romp_recovery.toml").read_text(encoding="utf-8")
    text = text.partition("[reduced]")[0]
    full = tomllib.loads(text)
    start_up, sample = (
        _plain("plain_romp.py", [json.dumps(full | {"trials": trials})], trials)
        for trials in (0, full["trials"] // 10)
    )
    whole = start_up.seconds + 10 * (sample.seconds - start_up.seconds)
    ours = _sweep(text, ("solver", "m", "n", "k", "matrix", "signal"))
    return _row("the ROMP paper's sweep, 462,000 solves", ours, sample._replace(seconds=whole))


def differing_cells(ours: Diagram, theirs: Diagram) -> int:
    """The two draw other problems, so their counts are compared by Fisher's exact test."""
    counts = ((ours.successes[cell], theirs.successes.get(cell, 0)) for cell in ours.successes)
    tables = ([[a, ours.trials - a], [b, theirs.trials - b]] for a, b in counts)
    return sum(stats.fisher_exact(table).pvalue < _CHANCE for table in tables)


def _row(title: str, ours: Diagram, theirs: Diagram) -> str:
    rates = (_rate(diagram, len(ours.successes)) for diagram in (ours, theirs))
    return (
        f"| {title} | {ours.seconds:.1f} | {theirs.seconds:.1f} "
        f"| {theirs.seconds / ours.seconds:.1f}× "
        f"| {' / '.join(f'{rate:.1%}' for rate in rates)} | {differing_cells(ours, theirs)} |"
    )


def _rate(diagram: Diagram, cells: int | None = None) -> float:
    return sum(diagram.successes.values()) / diagram.trials / (cells or len(diagram.successes))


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
    return _plain("plain_sweep.py", [json.dumps(cells), str(trials)], trials)


def _plain(script: str, arguments: list[str], trials: int) -> Diagram:
    seconds, printed = _timed([ROOT / "benchmarks" / script, *arguments], OPENBLAS_NUM_THREADS="1")
    return Diagram(seconds, trials, json.loads(printed))


def _ours(command: Callable[[Path], list[Any]], cell: tuple[str, ...] = _CELL) -> Diagram:
    with tempfile.TemporaryDirectory() as folder:
        seconds, _ = _timed(command(Path(folder)))
        (results,) = Path(folder).rglob("results.csv")
        rows = list(csv.DictReader(results.read_text(encoding="utf-8").splitlines()))
    successes = {" ".join(row[name] for name in cell): int(row["successes"]) for row in rows}
    return Diagram(seconds, int(rows[0]["trials"]), successes)


def _sweep(config: str, cell: tuple[str, ...] = _CELL) -> Diagram:
    def command(folder: Path) -> list[Any]:
        (folder / "config.toml").write_text(config, encoding="utf-8")
        return ["-m", "jaxsparse", "sweep", folder / "config.toml", "-o", folder / "results"]

    return _ours(command, cell)


def _demo() -> float:
    with tempfile.TemporaryDirectory() as folder:
        seconds, printed = _timed(["-m", "jaxsparse", "demo", "-o", Path(folder, "demo.png")])
    ratios = [float(ratio) for ratio in re.findall(r"^\S+ +(-?\d+\.\d) ", printed, re.M)]
    if min(ratios, default=0) < 23:
        sys.exit(f"the demo did not recover its ECG:\n{printed}")
    return seconds
