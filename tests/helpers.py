"""Seeded problems, and the tables of solvers that tests run over."""

import numpy as np
import pytest

REFINING = ["cosamp", "subspace_pursuit", "two_stage", "iht", "htp", "ompr"]
SOLVERS = ["ost", "mp", "omp", "ols", "romp", *REFINING]
every_solver = pytest.mark.parametrize("name", SOLVERS)
refining_solvers = pytest.mark.parametrize("name", REFINING)


def gaussian(rng, shape, dtype):
    real = rng.standard_normal(shape)
    return real + 1j * rng.standard_normal(shape) if np.dtype(dtype).kind == "c" else real


def problem(m, n, k, seed=0, dtype=np.float32, batch=(), noise=0.0):
    """A with unit columns, x with k Gaussian non-zeros, and y."""
    rng = np.random.default_rng(seed)
    A = gaussian(rng, (m, n), dtype)
    A /= np.linalg.norm(A, axis=0)
    x = gaussian(rng, (*batch, n), dtype) * (rng.random((*batch, n)).argsort(axis=-1) < k)
    y = x @ A.T + noise * gaussian(rng, (*batch, m), dtype)
    return A.astype(dtype), x.astype(dtype), y.astype(dtype)


def relative_error(estimate, truth):
    return np.linalg.norm(np.asarray(estimate) - truth) / np.linalg.norm(truth)


def true_residual_norm(A, y, solution):
    x = np.asarray(solution.x)
    return np.linalg.norm(y - x.astype(np.result_type(x, np.float64)) @ A.T, axis=-1)
