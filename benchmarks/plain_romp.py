"""The ROMP paper's sweep as one would write it without jaxsparse, in NumPy and SciPy.

Usage: python plain_romp.py CONFIG, where CONFIG is the sweep's as JSON. It prints each solver's
successes in each cell. Set OPENBLAS_NUM_THREADS=1: it has a process per core.
"""

import itertools
import json
import multiprocessing
import sys
from collections import Counter
from typing import Any

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve, lstsq, solve_triangular

_RTOL = 32 * np.finfo(np.float32).eps


def fit(atoms: np.ndarray, y: np.ndarray) -> np.ndarray:
    if atoms.shape[1] > len(y):
        return lstsq(atoms, y, check_finite=False, lapack_driver="gelsy")[0]
    try:
        factor = cho_factor(atoms.conj().T @ atoms, check_finite=False)
    except LinAlgError:
        return lstsq(atoms, y, check_finite=False, lapack_driver="gelsy")[0]
    return cho_solve(factor, y @ atoms.conj(), check_finite=False)


def romp(A: np.ndarray, y: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    support, residual, tolerance = np.zeros(0, int), y, _RTOL * np.linalg.norm(y)
    while len(support) < 2 * k and np.linalg.norm(residual) > tolerance:
        sizes = abs(residual.conj() @ A)
        sizes[support] = 0
        best = np.argsort(-sizes)[:k]
        ends = np.searchsorted(-sizes[best], -sizes[best] / 2, side="right")
        running = np.append(0, np.cumsum(sizes[best] ** 2))
        start = np.argmax(running[ends] - running[:-1])
        support = np.append(support, best[start : ends[start]])
        values = fit(atoms := A[:, support], y)
        residual = y - atoms @ values
    return support, values


def omp(A: np.ndarray, y: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    """By Gram–Schmidt, since scikit-learn's takes no complex matrix."""
    basis, support = np.zeros((k, len(y)), A.dtype), []
    residual, tolerance = y, _RTOL * np.linalg.norm(y)
    for i in range(k):
        support.append(int(abs(residual.conj() @ A).argmax()))
        atom = A[:, support[-1]]
        fresh = atom - (basis[:i] @ atom.conj()).conj() @ basis[:i]
        basis[i] = fresh / np.linalg.norm(fresh)
        residual = residual - np.vdot(basis[i], residual) * basis[i]
        if np.linalg.norm(residual) <= tolerance:
            break
    adjoint = basis[: len(support)].conj()
    triangle = adjoint @ A[:, support]
    return np.array(support), solve_triangular(triangle, adjoint @ y, check_finite=False)


def trial(config: dict[str, Any], matrix: str, m: int, number: int) -> list[str]:
    """The solves that succeed. One matrix serves every k."""
    rng, n = np.random.default_rng([m, number]), config["n"]
    if matrix == "fourier":
        turns = np.outer(np.arange(n), rng.choice(n, m, replace=False)) % n
        A = np.exp(-2j * np.pi / n * np.arange(n)).astype(np.complex64)[turns].T
    else:
        A = rng.standard_normal((n, m), dtype=np.float32).T  # with each atom in one piece
        A = np.sign(A) if matrix == "bernoulli" else A
    A /= np.linalg.norm(A, axis=0)
    recovered = []
    for signal, k in itertools.product(config["signal"], config["k"]):
        x = np.zeros(n, A.dtype)
        decaying = rng.choice([-1, 1], k) / np.arange(1, k + 1) ** 2
        x[rng.choice(n, k, replace=False)] = 1 if signal == "flat" else decaying
        y = A @ x
        for solver in (romp, omp):
            error = x.copy()
            support, values = solver(A, y, k)
            error[support] -= values
            if np.linalg.norm(error) <= config["tolerance"] * np.linalg.norm(x):
                recovered.append(f"{solver.__name__} {m} {n} {k} {matrix} {signal}")
    return recovered


if __name__ == "__main__":
    given = json.loads(sys.argv[1])
    work = itertools.product([given], given["matrix"], given["m"], range(given["trials"]))
    with multiprocessing.get_context("fork").Pool() as pool:
        results = pool.starmap(trial, work, chunksize=1)
    print(json.dumps(Counter(name for names in results for name in names)))
