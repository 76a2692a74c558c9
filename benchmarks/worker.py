"""Time one contender in this process, and print the result as JSON."""

import json
import resource
import sys
import time
from typing import Any

import numpy as np

from benchmarks import contenders
from benchmarks.problems import Shape, draw

_MIN_SECONDS = 2.0
_MIN_RUNS = 2
_LONG_SECONDS = 60.0  # one run this long is enough


def measure(library: str, shape: Shape, options: dict[str, Any]) -> dict[str, float]:
    contender = getattr(contenders, library)
    problems = None if library.endswith("_trials") else draw(shape)  # those draw their own
    run = contender(shape) if problems is None else contender(problems, shape.k, **options)
    start = time.perf_counter()
    x = run()
    first = time.perf_counter() - start
    if problems is None:
        recovered = x
    elif "lam" in options:
        recovered = problems.lasso_solved(np.asarray(x), options["lam"])
    else:
        recovered = problems.recovered(np.asarray(x))
    del x

    times = [first] if first > _LONG_SECONDS else []
    while sum(times) < _LONG_SECONDS and (len(times) < _MIN_RUNS or sum(times) < _MIN_SECONDS):
        start = time.perf_counter()
        run()
        times.append(time.perf_counter() - start)
    seconds = float(np.median(times))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return {
        "seconds": seconds,
        "compile_seconds": max(first - seconds, 0),
        "recovered": recovered,
        "peak_bytes": peak * (1 if sys.platform == "darwin" else 1024),
    }


if __name__ == "__main__":
    library, shape, options = json.loads(sys.argv[1])
    print(json.dumps(measure(library, Shape(*shape), options)))
