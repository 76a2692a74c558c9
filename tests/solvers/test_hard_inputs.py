"""Awkward input, over every solver. Most cases share one shape, so each solver compiles once."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
import reference
from helpers import every_solver, problem, relative_error, true_residual_norm

import jaxsparse as js
from jaxsparse import Status

pytestmark = pytest.mark.usefixtures("both_paths")

M, N, K = 96, 128, 3
A = problem(M, N, K)[0]


def signal(atoms=(7, 50, 90), values=(1.0, -1.1, 1.2)):
    x = np.zeros(N, np.asarray(values).dtype)
    x[list(atoms)] = values
    return x


def solve(name, A, y, k=K, **options):
    return getattr(js, name)(A, y, k, **options)


def assert_recovers(solution, x):
    assert solution.ok
    np.testing.assert_array_equal(solution.support, x != 0)
    np.testing.assert_allclose(solution.x, x, rtol=1e-4)


@every_solver
def test_spread_column_norms(name):
    norms = np.random.default_rng(0).permutation(np.logspace(-3, 3, N))
    assert_recovers(solve(name, A * norms, A @ signal()), signal() / norms)


@every_solver
def test_no_absolute_cutoff(name):
    for a, b in [*itertools.product([1e-9, 1, 1e9], repeat=2), (1e-25, 1e-25), (1e25, 1e25)]:
        assert_recovers(solve(name, a * A, b * (A @ signal())), signal() * b / a)


@pytest.mark.parametrize("name", ["mp", "omp"])
def test_tolerance_is_a_norm(name):
    for atol, atoms in [(0.1, 2), (0.31, 1)]:
        solution = solve(name, np.eye(4), [1, 0.3, 0, 0], None, atol=atol)
        assert (solution.mask.sum(), solution.status) == (atoms, Status.CONVERGED)


@every_solver
def test_k_stops_before_the_tolerance(name):
    solution = solve(name, A, A @ signal(range(5), [5.0, 4, 2, 1.8, 0.5]), 2, max_k=K, atol=1e-12)
    assert solution.ok and solution.status != Status.CONVERGED
    assert solution.mask.sum() in ((4, 5) if name == "romp" else (2,))
    if name in ("ost", "mp", "omp"):
        assert solution.status == Status.SPARSITY_REACHED


@every_solver
def test_k_above_the_true_sparsity(name):
    x = signal([50], [2.0])
    solution = solve(name, A, A @ x)
    assert solution.ok and relative_error(solution.x, x) < 1e-4
    if name == "omp":
        assert_recovers(solution, x)


@every_solver
def test_zero_signal_and_zero_k(name):
    solution = solve(name, A, np.zeros(M))
    assert solution.status == Status.CONVERGED
    assert not solution.support.any() and not solution.x.any()
    solution = solve(name, A, A @ signal(), 0, max_k=K)
    assert solution.ok and not solution.x.any() and not solution.mask.any()


@every_solver
@pytest.mark.parametrize(
    ("m", "n", "ks"), [(12, 30, [1, 5, 12]), pytest.param(30, 12, [5, 12], marks=pytest.mark.slow)]
)
def test_extreme_sizes_fit_as_well_as_numpy(name, m, n, ks, x64):
    A, _, y = problem(m, n, 8, dtype=np.float64, noise=0.1)
    own = {"step": 0.15} if name == "half_thresholding" else {}  # whose default is an estimate
    for k in ks:
        solution = solve(name, A, y, k, max_k=12, max_steps=30, **own)
        iterates = itertools.islice(getattr(reference, name)(A, y, k, **own), 30)
        start = reference.ost(A, y, k) if name in ("two_stage", "subspace_pursuit") else []
        best = np.inf
        for x in itertools.chain(start, iterates):
            best = min(best, np.linalg.norm(y - A @ x))
            if best < 1e-10 or (name == "romp" and np.count_nonzero(x) == n):
                break
        assert true_residual_norm(A, y, solution) <= best + 1e-8


@every_solver
def test_bad_k(name):
    for k, error in [(-1, ValueError), (M + 1, ValueError), (2.5, TypeError)]:
        with pytest.raises(error, match=rf"k must be .* min\(m, n\) = {M}, but k = {k}"):
            solve(name, A, A @ signal(), k)
    with pytest.raises(ValueError, match=rf"k is traced.*max_k.*{M}"):
        jax.jit(lambda k: solve(name, A, A @ signal(), k))(2)


@every_solver
def test_transposed_input(name):
    with pytest.raises(ValueError, match=r"\(96, 128\).*\(96, 5\).*transpose y\.T"):
        solve(name, A, np.ones((M, 5)))
    with pytest.raises(ValueError, match=r"\(128, 96\).*\(96,\).*transpose A\.T"):
        solve(name, A.T, np.ones(M))


@every_solver
def test_batch_of_no_signals(name):
    solution = solve(name, A, np.zeros((0, M)))
    assert solution.x.shape == solution.support.shape == (0, N) and solution.ok.shape == (0,)
    assert "no signals" in str(solution)


@every_solver
def test_padding_never_collides_with_an_atom(name):
    for x in [signal([0, 1, 2]), signal([0, 5, N - 1])]:
        assert_recovers(solve(name, A, A @ x), x)
    for x in [signal([0], [1.0]), signal([N - 1], [1.0])]:
        assert_recovers(solve(name, A, A @ x, 1, max_k=K), x)


@every_solver
def test_dependent_and_zero_columns(name):
    B = A.copy()
    B[:, 0], B[:, 8], B[:, 51] = 0, B[:, 7], B[:, 50] + B[:, 90]
    for x in [signal([7], [1.0]), signal([50, 90], [1.0, 0.9]), signal([7, 20], [3.0, 1.0])]:
        y = B @ x
        solution = solve(name, B, y)
        assert np.isfinite(solution.x).all() and not solution.support[0]
        chosen = np.flatnonzero(solution.support)
        least = np.linalg.norm(y - B @ reference.fit(B.astype(float), y, chosen))
        slack = 0.1 if name in ("mp", "cosamp") else 1e-4  # these two end without a joint fit
        assert true_residual_norm(B, y, solution) <= least + slack * np.linalg.norm(y)
    assert not solve(name, 0 * A, A @ signal()).support.any()


@every_solver
def test_ties_go_to_the_lowest_index(name):
    y = np.zeros(M)
    y[[90, 3, 40, 33, 70]] = [1, -1, 1, -1, 1]
    expected = [3, 33, 40, 70, 90] if name == "romp" else [3, 33, 40]
    for ys in (y, np.tile(y, (4, 1))):
        for support in np.atleast_2d(solve(name, np.eye(M, N), ys).support):
            assert np.flatnonzero(support).tolist() == expected


def test_iht_on_an_unscaled_matrix():
    B = np.random.default_rng(1).standard_normal((M, N))
    assert_recovers(js.iht(B, B @ signal(), K, normalize=False), signal())
    for step in (50, 1e30):
        solution = js.iht(B, B @ signal(), K, normalize=False, step=step)
        assert solution.status == Status.DIVERGED and not solution.ok
        assert true_residual_norm(B, B @ signal(), solution) <= np.linalg.norm(B @ signal()) + 1e-6


@every_solver
def test_complex_data(name):
    rows = np.random.default_rng(0).choice(N, M, replace=False)
    fourier, x = np.fft.fft(np.eye(N))[rows], signal(values=[1j, -1.1, 0.8 + 0.8j])
    assert_recovers(solve(name, fourier, fourier @ x), x)
    assert_recovers(solve(name, A, A @ x), x)
    assert_recovers(solve(name, 1j * A, A @ signal()), -1j * signal())


@every_solver
def test_one_nan_row_under_jit(name):
    ys = np.stack([A @ signal(), np.full(M, np.nan), A @ signal([0, 1, 2]), np.full(M, np.inf)])
    solution = jax.jit(lambda A, y: solve(name, A, y))(A, ys)
    assert (solution.status[1::2] == Status.NONFINITE).all() and np.isnan(solution.x[1::2]).all()
    assert solution.ok.tolist() == [True, False, True, False]
    for row in (0, 2):
        np.testing.assert_allclose(solution.x[row], solve(name, A, ys[row]).x, atol=1e-5)


@every_solver
def test_containers_are_accepted_and_left_alone(name):
    B = np.sign(A).astype(int)
    x = signal(values=[10, -11, 12])
    y = B @ x
    frozen = np.asfortranarray(B.astype(np.float32))
    frozen.flags.writeable = False
    for matrix, vector in [
        (B.tolist(), y.tolist()),
        (B, y),
        (frozen, y.astype(np.float16)),
        (pd.DataFrame(B), pd.Series(y)),
        (pd.DataFrame(B).convert_dtypes(), pd.Series(y, dtype="Int64")),
    ]:
        solution = solve(name, matrix, vector)
        assert solution.x.dtype == np.float32
        assert_recovers(solution, x)
        np.testing.assert_array_equal(np.asarray(matrix), np.sign(A))
        np.testing.assert_array_equal(np.asarray(vector), np.sign(A) @ x)


@pytest.mark.parametrize(
    ("name", "B", "y", "x"),
    [
        ("romp", [[1e4, 0], [0, 1e-3]], [1, 0.05], [1e-4, 50]),
        ("mp", [[1e3, 1e-3], [0, 1e-3]], [0, 1], [-1e-3, 1e3]),
        ("ost", [[1e3, 2e3, 0], [0, 0, 1e-3], [0, 0, 0]], [5, 1, 0], [1e-3, 2e-3, 1e3]),
    ],
)
def test_short_atoms_count_without_normalizing(name, B, y, x):
    np.testing.assert_allclose(solve(name, B, y, len(x), normalize=False).x, x, rtol=1e-4)
    if name == "mp":  # which in a large batch takes its steps on a Gram matrix
        found = solve(name, B, np.tile(y, (40, 1)), len(x), normalize=False)
        np.testing.assert_allclose(found.x[-1], x, rtol=1e-4)


def test_dependent_atoms_without_normalizing_get_the_least_norm(x64):
    B, _, y = problem(8, 4, 2, dtype=np.complex128, noise=0.1)
    B = np.c_[B, B[:, :2] @ [1, 2j], B[:, 3]] * np.arange(1, 7)
    np.testing.assert_allclose(js.ost(B, y, 6, normalize=False).x, np.linalg.lstsq(B, y)[0])


def test_an_answer_too_large_for_the_dtype_is_reported():
    assert js.omp(1e-20 * np.eye(2), [1e20, 0], 1).status == Status.NONFINITE
