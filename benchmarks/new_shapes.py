"""The first answer for a shape, from NumPy to NumPy, in a process that has solved others."""

import itertools
from collections.abc import Callable
from functools import partial

import numpy as np

from benchmarks.problems import Problems, Shape, Workload, draw

_SPREAD = range(-10, 10)


def jaxsparse(shape: Shape, solver: str) -> Workload:
    import jaxsparse as js

    return _each_once(shape, lambda A, y: np.asarray(getattr(js, solver)(A, y, shape.k).x))


def scikit_learn(shape: Shape, precompute: bool) -> Workload:
    from sklearn.linear_model import orthogonal_mp

    solve = partial(orthogonal_mp, n_nonzero_coefs=shape.k, precompute=precompute)
    return _each_once(shape, lambda A, y: solve(A, y.T).T)


def _each_once(shape: Shape, solve: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> Workload:
    changes = np.random.default_rng(0).permutation(list(itertools.product(_SPREAD, repeat=2)))
    waiting = [draw(shape._replace(m=shape.m + int(a), n=shape.n + int(b))) for a, b in changes]

    def run() -> tuple[Problems, np.ndarray]:
        problems = waiting.pop()
        return problems, solve(problems.A, problems.y)

    return Workload(run, lambda solved: solved[0].recovered(solved[1]))
