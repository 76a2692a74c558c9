"""Time one contender in this process, and print the result as JSON."""

import json
import resource
import sys
import time
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import contenders
from benchmarks.problems import Shape, Workload, draw

_MIN_SECONDS = 2.0
_MIN_RUNS = 2
_LONG_SECONDS = 60.0  # one run this long is enough


def _workload(library: str, shape: Shape, options: dict[str, Any]) -> Workload:
    if "." in library:  # it makes its own problem
        module, name = library.split(".")
        return getattr(import_module(f"benchmarks.{module}"), name)(shape, **options)
    problems = draw(shape)
    run = getattr(contenders, library)(problems, shape.k, **options)
    return Workload(run, lambda x: problems.recovered(np.asarray(x)))


def _peak_bytes() -> int:
    if sys.platform == "darwin":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    # Linux starts ru_maxrss at the parent's peak, which earlier workloads may have raised.
    return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])


def measure(library: str, shape: Shape, options: dict[str, Any]) -> dict[str, float]:
    run, score, build_seconds = _workload(library, shape, options)
    start = time.perf_counter()
    x = run()
    first = time.perf_counter() - start
    recovered = score(x)
    del x

    times = [first] if first > _LONG_SECONDS else []
    while sum(times) < _LONG_SECONDS and (len(times) < _MIN_RUNS or sum(times) < _MIN_SECONDS):
        start = time.perf_counter()
        run()
        times.append(time.perf_counter() - start)
    seconds = float(np.median(times))
    return {
        "seconds": seconds,
        "compile_seconds": max(first - seconds, 0),
        "recovered": recovered,
        "build_seconds": build_seconds,
        "peak_bytes": _peak_bytes(),
    }


if __name__ == "__main__":
    library, shape, options = json.loads(sys.argv[1])
    print(json.dumps(measure(library, Shape(*shape), options)))
