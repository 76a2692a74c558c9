"""Awkward input under each option. Each option poses a plain problem in an equivalent form."""

import itertools

import jax
import numpy as np
import pytest
from helpers import problem

import jaxsparse as js
from jaxsparse import Status

M, N, K = 96, 128, 3
A = problem(M, N, K)[0]
PHASES = np.resize(
    np.complex64([1, 1j, -1, -1j, 1j]), N
)  # whose products are exact, so that ties stay


def signal(atoms=(7, 50, 90), values=(1.0, 1.1, 1.2)):
    x = np.zeros(N, np.float32)
    x[list(atoms)] = values
    return x


def bordered(A, y, last_column):
    """With one more row and column."""
    row = jax.numpy.zeros((1, N), A.dtype)
    A = jax.numpy.hstack([jax.numpy.vstack([A, row]), abs(A).max() * last_column[:, None]])
    return A, jax.numpy.append(y, abs(y).max())


def solved(name, option, A, y, k):
    """The x of the plain problem, and the status."""
    solve, pair = getattr(js, name), np.float32([1, 0.5])
    if option == "complex":
        found = solve(A * PHASES[None], 1j * y, k, max_k=K)
        return (found.x * PHASES).imag, found.status
    if option == "joint":
        found = solve(A, pair[:, None] * y[None], k, max_k=K, joint=True)
        return found.x[0], found.status[0]
    if option == "groups":
        blocks = jax.numpy.kron(A, np.eye(2, dtype="f")), jax.numpy.kron(y, pair)
        found = solve(*blocks, k, max_k=K, groups=2)
        return found.x[::2], found.status
    if option == "keep":
        found = solve(*bordered(A, y, np.eye(M + 1, dtype="f")[M]), k + 1, max_k=K + 1, keep=[N])
        return found.x[:N], found.status
    found = solve(A, y, k, max_k=K, nonnegative=True)
    return found.x, found.status


TAKERS = {
    "complex": ["mp", "omp", "ols", "romp", "htp", "iht", "cosamp", "subspace_pursuit"],
    "joint": ["omp", "htp", "ompr", "iht", "cosamp", "subspace_pursuit"],
    "groups": ["omp", "htp", "ompr", "iht", "cosamp", "subspace_pursuit"],
    "keep": ["mp", "omp", "ols", "romp", "htp", "iht"],
    "nonnegative": ["omp", "htp", "iht"],
}
DEFINED = [("htp", "joint"), ("iht", "nonnegative"), ("htp", "nonnegative")]


@pytest.fixture(
    params=[(name, option, "kernel") for option, names in TAKERS.items() for name in names]
    + [pytest.param((*pair, "definition"), marks=pytest.mark.slow) for pair in DEFINED],
    ids="-".join,
)
def solve(request, monkeypatch):
    name, option, path = request.param
    if path == "kernel":
        request.getfixturevalue("kernels")
    else:
        monkeypatch.setenv("JAXSPARSE_NATIVE", "0")
    compiled = jax.jit(lambda A, y, k: solved(name, option, A, y, k))
    return lambda A, y, k=K: jax.device_get(compiled(np.float32(A), np.float32(y), k))


def assert_recovers(found, x):
    assert found[1] in (Status.CONVERGED, Status.SPARSITY_REACHED, Status.STATIONARY)
    np.testing.assert_allclose(found[0], x, rtol=1e-4)


def test_hard_inputs(solve):
    y, norms = A @ signal(), np.random.default_rng(0).permutation(np.logspace(-3, 3, N))
    assert_recovers(solve(A * norms, y), signal() / norms)
    for a, b in [*itertools.product([1e-9, 1e9], repeat=2), (1e-25, 1e-25), (1e25, 1e25)]:
        assert_recovers(solve(a * A, b * y), signal() * b / a)
    for x in (signal([0, 1, 2]), signal([0, 5, N - 1])):
        assert_recovers(solve(A, A @ x), x)

    lone = signal([50], [2.0])
    np.testing.assert_allclose(solve(A, A @ lone)[0], lone, atol=1e-5)
    x, status = solve(A, 0 * y)
    assert not x.any() and status == Status.CONVERGED
    assert not solve(A, y, 0)[0].any() and not solve(0 * A, y)[0].any()
    assert solve(A, y, K + 1)[1] == Status.INVALID_K
    x, status = solve(A, y * np.nan)
    assert np.isnan(x).all() and status == Status.NONFINITE

    B = A.copy()
    B[:, 0], B[:, 8], B[:, 51] = 0, B[:, 7], B[:, 50] + B[:, 90]
    for truth in (signal([7], [1.0]), signal([50, 90], [1.0, 0.9])):
        x, _ = solve(B, B @ truth)
        assert x[0] == 0 and np.linalg.norm(B @ (x - truth)) < 0.1

    ties = np.isin(np.arange(M), [90, 3, 40, 33, 70])
    assert np.flatnonzero(solve(np.eye(M, N), ties)[0]).tolist()[:K] == [3, 33, 40]
