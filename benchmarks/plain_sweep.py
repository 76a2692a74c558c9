"""A phase diagram as one would write it without jaxsparse: NumPy, SciPy and scikit-learn.

Usage: python plain_sweep.py CELLS TRIALS, where CELLS is a JSON list of [m, n, [k, ...]]. It
prints each solver's successes in each cell. Set OPENBLAS_NUM_THREADS=1: it has a process per core.
"""

import json
import multiprocessing
import sys
import warnings
from collections import Counter

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from sklearn.linear_model import orthogonal_mp


def omp(A: np.ndarray, y: np.ndarray, k: int) -> np.ndarray:
    with warnings.catch_warnings(action="ignore"):  # of an early end
        return orthogonal_mp(A, y, n_nonzero_coefs=k)


def ompr(A: np.ndarray, y: np.ndarray, k: int, one_at_a_time: bool = True) -> np.ndarray:
    support, seen = np.sort(np.argpartition(-abs(y @ A), k)[:k]), set()
    tolerance = 32 * np.finfo(y.dtype).eps * np.linalg.norm(y)
    for _ in range(100 + 10 * k):
        atoms, x = A[:, support], np.zeros(A.shape[1], A.dtype)
        factor = cho_factor(atoms.T @ atoms, check_finite=False)
        x[support] = values = cho_solve(factor, y @ atoms, check_finite=False)
        residual = y - atoms @ values
        if np.linalg.norm(residual) <= tolerance:
            break
        seen.add(support.tobytes())
        sizes = abs(x + residual @ A)
        if one_at_a_time:
            candidates = np.append(support, np.where(x == 0, sizes, 0).argmax())
            support = np.sort(np.delete(candidates, sizes[candidates].argmin()))
        else:
            support = np.sort(np.argpartition(-sizes, k)[:k])
        if support.tobytes() in seen:
            break
    return x


def htp(A: np.ndarray, y: np.ndarray, k: int) -> np.ndarray:
    return ompr(A, y, k, one_at_a_time=False)


def trial(m: int, n: int, ks: list[int], number: int) -> list[str]:
    """The solves that succeed. One matrix serves every k."""
    rng = np.random.default_rng([m, n, number])
    A = rng.standard_normal((n, m), dtype=np.float32).T  # with each atom in one piece
    A /= np.linalg.norm(A, axis=0)
    recovered = []
    for k in ks:
        x = np.zeros(n, np.float32)
        x[rng.choice(n, k, replace=False)] = rng.choice([-1, 1], k)
        y = A @ x
        for solver in (omp, htp, ompr):
            if np.linalg.norm(solver(A, y, k) - x) <= 0.01 * np.linalg.norm(x):
                recovered.append(f"{solver.__name__} {n} {k}")
    return recovered


if __name__ == "__main__":
    cells, trials = json.loads(sys.argv[1]), int(sys.argv[2])
    work = [(*cell, number) for cell in cells for number in range(trials)]
    with multiprocessing.get_context("fork").Pool() as pool:
        results = pool.starmap(trial, work, chunksize=1)
    print(json.dumps(Counter(name for names in results for name in names)))
