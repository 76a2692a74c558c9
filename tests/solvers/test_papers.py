"""Each solver against independent readings, in 64 bits."""

import itertools
from functools import partial

import jax
import numpy as np
import pytest
import reference
from helpers import problem, relative_error
from sklearn.linear_model import orthogonal_mp

import jaxsparse as js

pytestmark = pytest.mark.usefixtures("x64", "both_paths")

STEPS = 25
WITHOUT_KERNEL = ("stomp", "foba", "half_thresholding")
VARIANTS = [
    ("ost", {}),
    ("mp", {}),
    ("omp", {}),
    ("romp", {}),
    ("romp", {"max_support": 11}),
    ("cosamp", {}),
    ("subspace_pursuit", {}),
    ("two_stage", {"l": 2}),
    ("two_stage", {"l": 30}),  # more atoms than rows, so the fit is the minimum-norm one
    ("iht", {}),
    ("iht", {"step": 0.4}),
    ("htp", {}),
    ("ompr", {}),
    ("ompr", {"l": 3, "step": 0.7}),
    ("stomp", {"threshold": 2.0}),
    ("foba", {}),
    ("half_thresholding", {"step": 0.4}),
]


def steps_of(solve):
    """The solution, and each step's x and residual norm."""
    solution = solve(max_steps=STEPS, iterate="last", history=True)
    history = jax.device_get(solution.history)
    iterates = np.zeros((STEPS, solution.n), history.values.dtype)
    np.add.at(iterates, (np.arange(STEPS)[:, None], history.indices), history.values)
    return solution, iterates, history.residual_norm


@pytest.mark.parametrize(("name", "options"), VARIANTS, ids=str)
@pytest.mark.parametrize("dtype", [np.float64, pytest.param(np.complex128, marks=pytest.mark.slow)])
def test_follows_the_paper_step_by_step(name, options, dtype, monkeypatch):
    if name in WITHOUT_KERNEL:
        monkeypatch.setenv("JAXSPARSE_NATIVE", "0")
    k, recovered, compared = 8, [], 0
    for seed, (true_k, noise) in enumerate([(8, 0), (8, 1e-3), (8, 0.05), (20, 0)] * 4):
        A, x, y = problem(36, 60, true_k, seed, dtype, noise=noise)
        if seed == 0:  # easy for every solver
            A = np.hstack([np.eye(36), A[:, :24]])
            x = np.r_[np.linspace(1, 1.2, k), np.zeros(60 - k)].astype(dtype)
            A[:k, 36:] *= 0.1
            A /= np.linalg.norm(A, axis=0)
            y = A @ x
        solution, iterates, residual_norms = steps_of(
            partial(getattr(js, name), A, y, k, **options)
        )
        expected = list(itertools.islice(getattr(reference, name)(A, y, k, **options), STEPS))
        steps = int(solution.num_steps)
        for t, want in enumerate(expected[:steps]):
            np.testing.assert_allclose(iterates[t], want, atol=1e-8)
            assert residual_norms[t] == pytest.approx(np.linalg.norm(y - A @ want), abs=1e-8)
        assert steps <= len(expected)
        if steps < len(expected) and solution.status != js.Status.CONVERGED:
            # It may stop sooner only if the paper's next iterate is one it has seen.
            seen = [*expected[:steps], np.asarray(solution.x)]
            assert min(abs(expected[steps] - old).max() for old in seen) < 1e-8
        recovered.append(relative_error(solution.x, x) < 0.01)
        compared += steps
    assert any(recovered) and not all(recovered)
    assert compared >= 8


@pytest.mark.parametrize("signals", [1, 80], ids=["plain", "gram"])
def test_omp_matches_scikit_learn(signals):
    A, _, y = problem(50, 120, 15, dtype=np.float64, batch=(signals,), noise=0.02)
    by_k = orthogonal_mp(A, y.T, n_nonzero_coefs=20).T.reshape(signals, -1)
    np.testing.assert_allclose(js.omp(A, y, 20).x, by_k, atol=1e-10)
    by_tolerance = orthogonal_mp(A, y.T, tol=0.2**2).T.reshape(signals, -1)
    np.testing.assert_allclose(js.omp(A, y, atol=0.2).x, by_tolerance, atol=1e-10)


def test_named_members_equal_their_families():
    A, _, y = problem(36, 60, 14, dtype=np.float64)
    np.testing.assert_array_equal(js.htp(A, y, 14).x, js.ompr(A, y, 14, l=14).x)
    np.testing.assert_array_equal(js.subspace_pursuit(A, y, 14).x, js.two_stage(A, y, 14, l=14).x)


@pytest.mark.parametrize("seed", range(5))
def test_thresholding_gives_the_nearest_allowed_vector(seed):
    rng = np.random.default_rng(seed)
    z, support = rng.standard_normal(7) + 1j * rng.standard_normal(7), rng.permutation(7) < 3
    for k, l in itertools.product(range(5), range(5)):
        subsets = (list(s) for size in range(k + 1) for s in itertools.combinations(range(7), size))
        allowed = (reference.keep(z, s) for s in subsets if (~support[s]).sum() <= l)
        nearest = min(allowed, key=lambda v: np.linalg.norm(v - z))
        np.testing.assert_array_equal(js.partial_hard_threshold(z, support, k, l), nearest)
        if l >= k:
            np.testing.assert_array_equal(js.hard_threshold(z, k), nearest)
