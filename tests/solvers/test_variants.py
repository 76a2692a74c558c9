"""`ols`, `somp`, non-negative OMP and kept atoms, against NumPy and SciPy."""

import jax
import numpy as np
import pytest
from helpers import gaussian, problem
from jax.test_util import check_grads
from scipy.optimize import linprog, nnls
from sklearn.linear_model import Lasso

import jaxsparse as js
from jaxsparse import Status
from jaxsparse import operators as ops


def fitted(A, y, support):
    x = np.zeros((A.shape[1], *y.shape[1:]), np.result_type(A, y))
    x[support] = np.linalg.lstsq(A[:, support], y)[0]
    return x


def forward_selection(A, y, k, support=()):
    support = list(support)
    while len(support) < k:
        rest = [j for j in range(A.shape[1]) if j not in support]
        support.append(min(rest, key=lambda j: np.linalg.norm(y - A @ fitted(A, y, [*support, j]))))
    return support


def simultaneous_omp(A, Y, k, support=()):
    support = list(support)
    while len(support) < k:
        scores = np.linalg.norm(A.conj().T @ (Y.T - A @ fitted(A, Y.T, support)), axis=1)
        support.append(int((scores / np.linalg.norm(A, axis=0)).argmax()))
    return support


def coherent(seed, dtype=np.float64):
    rng = np.random.default_rng(seed)
    A = gaussian(rng, (20, 40), dtype).cumsum(axis=1) * rng.uniform(0.1, 10, 40)
    return A, gaussian(rng, (3, 20), dtype)


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_ols_is_forward_selection(dtype, x64):
    for seed in range(4):
        A, ys = coherent(seed, dtype)
        solution = js.ols(A, ys, 7)
        for y, indices, x in zip(ys, solution.indices, solution.x, strict=True):
            assert indices.tolist() == forward_selection(A, y, 7)
            np.testing.assert_allclose(x, fitted(A, y, indices.tolist()), atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("as_matrix", [False, True])
def test_ols_fits_a_long_trend_in_float32(as_matrix):
    n = 2500
    A = ops.Hinge(n).as_matrix() if as_matrix else ops.Hinge(n)
    exact = np.asarray(ops.Hinge(n).as_matrix(), float)
    for seed in range(2):
        y = 3 + 0.02 * np.random.default_rng(seed).standard_normal(n).cumsum()
        solution = js.ols(A, y, 20, keep=[0, 1])
        rest, r = exact.copy(), y
        for step, j in enumerate(solution.indices.tolist()):
            energies = (rest**2).sum(axis=0)
            gains = abs(r @ rest) / np.sqrt(np.where(energies > 1e-6, energies, np.inf))
            assert step < 2 or gains[j] > 0.99 * gains.max()
            q = rest[:, j] / np.linalg.norm(rest[:, j])
            rest, r = rest - np.outer(q, q @ rest), r - q * (q @ r)
        true_norm = np.linalg.norm(y - exact @ np.asarray(solution.x, float))
        assert [true_norm, solution.residual_norm] == pytest.approx([np.linalg.norm(r)] * 2, 1e-3)


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_somp(dtype, x64):
    for seed in range(4):
        A, Y = coherent(seed, dtype)
        Y *= np.array([[1], [2], [seed]])  # the first has a silent channel
        solution, support = js.somp(A, Y, 6), simultaneous_omp(A, Y, 6)
        assert solution.indices.tolist() == [support] * 3
        np.testing.assert_allclose(solution.x, fitted(A, Y.T, support).T, atol=1e-9)
        np.testing.assert_allclose(
            solution.residual_norm, np.linalg.norm(Y - solution.x @ A.T, axis=1), atol=1e-9
        )


def test_somp_stops_by_the_frobenius_norm_and_keeps_problems_apart():
    Y = np.array([[2.0, 0.3, 0.0], [0.0, 0.4, 0.0]])
    Ys, atols = np.stack([Y, Y, Y * [[1], [np.nan]]]), np.array([0.45, 0.55, 0])
    solution = jax.vmap(lambda Y, atol: js.somp(np.eye(3), Y, atol=atol))(Ys, atols)
    assert solution.mask.sum(axis=-1).tolist() == [[2, 2], [1, 1], [0, 0]]
    assert (solution.status[:2] == Status.CONVERGED).all()
    assert (solution.status[2] == Status.NONFINITE).all()


def test_nonnegative_omp_follows_scipy(x64):
    dropped = 0
    for seed in range(12):
        rng = np.random.default_rng(seed)
        A = rng.random((20, 40)) * rng.uniform(0.1, 10, 40)
        y, x, steps = A @ rng.random(40) ** 8, np.zeros(40), 0
        while np.count_nonzero(x) < 9:
            support = [*np.flatnonzero(x), ((y - A @ x) @ A / np.linalg.norm(A, axis=0)).argmax()]
            x[support], steps = nnls(A[:, support], y)[0], steps + 1
        solution, dropped = js.omp(A, y, 9, nonnegative=True), dropped + steps - 9
        np.testing.assert_allclose(solution.x, x, atol=1e-9)
        assert (solution.num_steps, solution.status) == (steps, Status.SPARSITY_REACHED)
    assert dropped > 0


def test_nonnegative_omp_without_k_is_nnls():
    A, _, ys = problem(30, 20, 20, batch=(40,), noise=0.1)
    solution = js.omp(A, ys, nonnegative=True)
    np.testing.assert_allclose(solution.x, [nnls(A, y)[0] for y in ys], atol=2e-5)
    assert solution.ok.all() and (solution.x >= 0).all()


def test_nonnegative_omp_ignores_a_larger_negative_match():
    assert js.omp(np.eye(3), [1, -5, 0], 1, nonnegative=True).x.tolist() == [1, 0, 0]
    assert js.omp(np.eye(3), [-1, -5, 0], 1, nonnegative=True).status == Status.STATIONARY
    with pytest.raises(TypeError, match="needs real A and y"):
        js.omp(np.eye(3), [1j, 0, 0], 1, nonnegative=True)


@pytest.mark.parametrize("wrap", [np.asarray, ops.as_operator])
def test_omp_and_ols_go_on_from_kept_atoms(wrap, x64):
    A, ys = coherent(0, np.complex128)
    for solver, support in [
        (js.omp, simultaneous_omp(A, ys[:1], 6, [30, 2])),
        (js.ols, forward_selection(A, ys[0], 6, [30, 2])),
    ]:
        solution = solver(wrap(A), ys[0], 6, keep=[30, 2], history=True)
        assert solution.indices.tolist() == support
        np.testing.assert_allclose(solution.x, fitted(A, ys[0], support), atol=1e-9)
        np.testing.assert_allclose(
            solution.history.values[0, :3], fitted(A, ys[0], support[:3])[support[:3]]
        )


@pytest.mark.parametrize("name", ["omp", "cosamp", "iht", "ompr"])
def test_a_kept_intercept(name):
    A, x, ys = problem(50, 60, 3, batch=(64,))
    A = np.c_[A, np.ones((50, 2), np.float32)]  # and its duplicate
    solution = getattr(js, name)(A, ys + 5, 5, keep=[61], normalize=False, rtol=1e-6)
    assert (solution.indices[:, 0] == 61).all() and (solution.mask.sum(axis=1) <= 5).all()
    np.testing.assert_allclose(solution.x, np.c_[x, np.tile([0, 5], (64, 1))], atol=1e-3)


@pytest.mark.slow
def test_kept_atoms_bear_no_penalty(x64):
    A, _, y = problem(20, 40, 8, dtype=np.float64)
    A, y = np.c_[np.ones(20), A], y + 3
    model = Lasso(0.1 / 20, tol=1e-12, max_iter=10**5).fit(A[:, 1:], y)

    @jax.jit
    def solve(y, lam):
        return js.lasso(A, y, lam, keep=[0], gap_tol=1e-14).x

    np.testing.assert_allclose(solve(y, 0.1), np.r_[model.intercept_, model.coef_], atol=1e-6)
    check_grads(solve, (y, 0.1), 1, ["fwd"], 1e-3, 1e-3, 1e-4)
    least = linprog(np.tile(np.arange(41) > 0, 2), A_eq=np.c_[A, -A], b_eq=y).fun
    x = np.asarray(js.basis_pursuit(A, y, keep=[0]).x)
    assert abs(x[1:]).sum() == pytest.approx(least, 1e-4) and np.allclose(A @ x, y, atol=1e-3)


def test_k_counts_the_kept_atoms():
    A, y = np.eye(4), np.array([1.0, 0.0, 5.0, 3.0])
    by_k = jax.vmap(lambda k: js.htp(A, y, k, max_k=3, keep=[0, 1]))(np.arange(1, 4))
    assert by_k.status[0] == Status.INVALID_K
    np.testing.assert_allclose(by_k.x[1:], [[1, 0, 0, 0], [1, 0, 5, 0]], atol=1e-6)
    with pytest.raises(ValueError, match="k counts the 2 atoms or groups of keep"):
        js.omp(A, y, 1, keep=[0, 1])
    with pytest.raises(ValueError, match="keep must lie from 0 to 3"):
        js.omp(A, y, 1, keep=[-1])


@pytest.mark.slow
def test_atoms_that_are_mostly_intercept():
    A, x, y = problem(50, 80, 10, seed=3)
    offset = np.c_[np.ones(50, np.float32), A + 10]
    np.testing.assert_allclose(js.htp(offset, y, 11, keep=[0]).x[1:], x, atol=1e-3)
    dependent = np.c_[offset[:, :3], offset[:, 1] + offset[:, 2]]
    for solver in (js.omp, js.ost):
        found = solver(dependent, y, 4, keep=[0])
        least = np.linalg.norm(y - offset[:, :3] @ fitted(offset[:, :3], y, [0, 1, 2]))
        assert np.linalg.norm(y - dependent @ found.x) == pytest.approx(least, 1e-3)
        assert abs(found.x[1:]).max() < 10
