"""Run the workloads, each contender in its own process, and print Markdown tables."""

import argparse
import json
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from functools import partial
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.problems import Shape

MANY = Shape(256, 1024, 32, 1000)
TRIALS = Shape(400, 2000, 40, 100, own_matrices=True)
NEIGHBOURS = [Shape(250, 1000, 30, 777), Shape(128, 512, 12, 3000), Shape(500, 1500, 50, 500)]
NOISY_ROUNDS = 5  # for workloads that stream large matrices through a shared cache
CR_SPARSE_NAMES = {"cosamp": "cosamp", "subspace_pursuit": "sp", "iht": "iht", "htp": "htp"}


class Result(NamedTuple):
    seconds: float
    compile_seconds: float
    recovered: int
    peak_bytes: int


def measure(
    library: str, shape: Shape, python: str = sys.executable, blas_threads: int = 0, **options: Any
) -> Result:
    limit = {"OPENBLAS_NUM_THREADS": str(blas_threads)} if blas_threads else {}
    done = subprocess.run(
        [python, "-m", "benchmarks.worker", json.dumps([library, shape, options])],
        capture_output=True,
        text=True,
        cwd=Path(__file__).parent.parent,
        env=os.environ | limit,
    )
    if done.returncode:
        sys.exit(f"{library} failed:\n{done.stderr}")
    return Result(**json.loads(done.stdout.splitlines()[-1]))


Contender = Callable[[], Result]


def race(
    title: str, our_run: Contender, their_runs: dict[str, list[Contender]], rounds: int = 1
) -> Iterator[str]:
    """A row for each peer, at the fastest of the settings under which it recovers most.

    Contenders take turns in each round, so that other load on the host falls on all of them.
    """
    runs = [our_run, *(run for settings in their_runs.values() for run in settings)]
    results = zip(*([run() for run in runs] for _ in range(rounds)), strict=True)
    median = {run: sorted(seen)[rounds // 2] for run, seen in zip(runs, results, strict=True)}
    ours = median[our_run]
    peers = {name: [median[run] for run in settings] for name, settings in their_runs.items()}
    start = f"| {title} | {1e3 * ours.seconds:.0f} | {ours.compile_seconds:.1f} "
    if not peers:
        yield f"{start}| none installed | | | {ours.recovered} |"
    for name, settings in peers.items():
        peer = min(settings, key=lambda result: (-result.recovered, result.seconds))
        yield (
            f"{start}| {name} | {1e3 * peer.seconds:.0f} | {peer.seconds / ours.seconds:.2f}× "
            f"| {ours.recovered} / {peer.recovered} |"
        )


def race_omp(shape: Shape, with_scikit_learn: bool = True) -> Iterator[str]:
    m, n, k, signals, own_matrices = shape
    peers: dict[str, list[Contender]] = {}
    if with_scikit_learn and find_spec("sklearn"):
        choices = [False] if own_matrices else [False, True]  # a Gram matrix per trial never pays
        peers["scikit-learn"] = [
            partial(measure, "scikit_learn", shape, precompute=p) for p in choices
        ]
    if find_spec("spams"):
        peers["SPAMS"] = [partial(measure, "spams", shape, blas_threads=b) for b in (0, 1)]
    kind = "trials under `jit(vmap)`" if own_matrices else "signals"
    title = f"`omp`, {m}×{n}, k = {k}, {signals} {kind}"
    ours = partial(measure, "jaxsparse", shape, solver="omp")
    return race(title, ours, peers, NOISY_ROUNDS if own_matrices else 1)


def race_success_rate() -> Iterator[str]:
    peers: dict[str, list[Contender]] = {}
    if find_spec("sklearn"):
        peers["NumPy and scikit-learn"] = [
            partial(measure, "scikit_learn_trials", TRIALS, blas_threads=b) for b in (0, 1)
        ]
    title = "`success_rate(omp)`, 400×2000, k = 40, 100 trials, drawing included"
    return race(title, partial(measure, "jaxsparse_trials", TRIALS), peers, NOISY_ROUNDS)


def race_thresholding(cr_sparse_python: str | None) -> Iterator[str]:
    shape = MANY._replace(signals=200)
    for solver, their_name in CR_SPARSE_NAMES.items():
        peers: dict[str, list[Contender]] = {}
        if cr_sparse_python:
            settings: list[dict[str, Any]] = {
                "iht": [{"normalized": True}],
                "htp": [{"normalized": True}, {"normalized": False}],
            }.get(solver, [{}])
            # One BLAS thread, as its old JAX needs; XLA still has every core.
            peers["cr-sparse"] = [
                partial(
                    measure, "cr_sparse", shape, cr_sparse_python, 1, solver=their_name, **options
                )
                for options in settings
            ]
        ours = partial(measure, "jaxsparse", shape, solver=solver, rtol=1e-4)
        yield from race(f"`{solver}`, 256×1024, k = 32, 200 signals", ours, peers)


def compiling() -> Iterator[str]:
    yield "\n| Compiling, 1024×2048, 128 signals | k = 16 (s) | k = 256 (s) | Ratio |"
    yield "|---|---|---|---|"
    for solver in ("omp", "htp"):
        small, large = (
            measure("jaxsparse", Shape(1024, 2048, k, 128), solver=solver).compile_seconds
            for k in (16, 256)
        )
        yield f"| `{solver}` | {small:.1f} | {large:.1f} | {large / small:.2f} |"


def growth() -> Iterator[str]:
    yield "\n| `omp`, k = 32 | Per signal (µs) | Peak memory (GB) | Recovered |"
    yield "|---|---|---|---|"
    for n, signals in ((1024, 10_000), (1024, 100_000), (100_000, 64)):
        result = measure("jaxsparse", MANY._replace(n=n, signals=signals), solver="omp")
        yield (
            f"| 256×{n}, {signals} signals | {1e6 * result.seconds / signals:.0f} "
            f"| {result.peak_bytes / 1e9:.2f} | {result.recovered} |"
        )


def trial_growth() -> Iterator[str]:
    yield "\n| `success_rate(omp)`, 400×2000, k = 40 | Per trial (ms) | Peak memory (GB) |"
    yield "|---|---|---|"
    for trials in (1000, 10_000):
        result = measure("jaxsparse_trials", TRIALS._replace(signals=trials))
        yield (
            f"| {trials} trials | {1e3 * result.seconds / trials:.1f} "
            f"| {result.peak_bytes / 1e9:.2f} |"
        )


def main() -> None:
    workloads = {
        "many": lambda: race_omp(MANY),
        "trials": lambda: race_omp(TRIALS),
        "success-rate": race_success_rate,
        "neighbours": lambda: (row for shape in NEIGHBOURS for row in race_omp(shape, False)),
        "thresholding": lambda: race_thresholding(arguments.cr_sparse),
        "compiling": compiling,
        "growth": growth,
        "trial-growth": trial_growth,
    }
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=workloads, default=list(workloads))
    parser.add_argument("--cr-sparse", metavar="PYTHON", help="an interpreter that has cr-sparse")
    arguments: argparse.Namespace = parser.parse_args()

    for module in ("sklearn", "spams"):
        if not find_spec(module):
            print(f"Skipping {module}; `pip install '.[bench]'` adds it.", file=sys.stderr)
    if arguments.cr_sparse:
        arguments.cr_sparse = os.path.abspath(arguments.cr_sparse)
    else:
        print("Skipping cr-sparse; docs/speed.md says how to add it.", file=sys.stderr)

    print(f"JAX {version('jax')}, {os.cpu_count()} cores\n")
    if set(arguments.only) - {"compiling", "growth", "trial-growth"}:
        print("| Workload | Ours (ms) | Compile (s) | Peer | Theirs (ms) | Speed-up | Recovered |")
        print("|---|---|---|---|---|---|---|")
    for name, workload in workloads.items():
        if name in arguments.only:
            for row in workload():
                print(row, flush=True)


if __name__ == "__main__":
    main()
