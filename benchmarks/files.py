"""Reading a large text file."""

import atexit
import shutil
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import jaxsparse as js
from benchmarks.problems import Shape, Workload


def csv(shape: Shape, ours: bool) -> Workload:
    A = np.random.default_rng(0).standard_normal((shape.m, shape.n))
    path = Path(tempfile.mkdtemp(), "A.csv")
    atexit.register(shutil.rmtree, path.parent)
    np.savetxt(path, A, fmt="%.9g", delimiter=",")
    run = partial(js.files.read, path) if ours else partial(np.loadtxt, path, delimiter=",")
    return Workload(run, lambda found: int(np.allclose(found, A, 1e-8, 0)))
