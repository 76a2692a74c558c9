"""Time contenders in processes of their own, and set them side by side."""

import json
import os
import statistics
import subprocess
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.problems import Shape


class Result(NamedTuple):
    seconds: float
    compile_seconds: float
    recovered: float  # or another score
    peak_bytes: int
    build_seconds: float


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


def best(results: Iterable[Result]) -> Result:
    """The fastest of those that recover most."""
    return min(results, key=lambda result: (-result.recovered, result.seconds))


def medians(runs: Sequence[Contender], rounds: int) -> list[Result]:
    """Contenders take turns in each round, so that other load on the host falls on all of them."""
    results = zip(*([run() for run in runs] for _ in range(rounds)), strict=True)
    return [Result(*map(statistics.median, zip(*seen, strict=True))) for seen in results]


def race(
    our_runs: dict[str, Contender], their_runs: dict[str, list[Contender]], rounds: int = 1
) -> Iterator[str]:
    """A row for each of our runs, by its title, and each peer at its best settings."""
    runs = [*our_runs.values(), *(run for settings in their_runs.values() for run in settings)]
    median = dict(zip(runs, medians(runs, rounds), strict=True))
    peers = {name: best(median[run] for run in settings) for name, settings in their_runs.items()}
    for title, run in our_runs.items():
        ours = median[run]
        start = f"| {title} | {1e3 * ours.seconds:.0f} | {ours.compile_seconds:.2f} "
        if not peers:
            yield f"{start}| none installed | | | {ours.recovered} |"
        for name, peer in peers.items():
            yield (
                f"{start}| {name} | {1e3 * peer.seconds:.0f} | {peer.seconds / ours.seconds:.2f}× "
                f"| {ours.recovered} / {peer.recovered} |"
            )
