"""The options `joint` and `nonnegative`, against equivalent problems and plain NumPy."""

from functools import partial

import jax
import numpy as np
import pytest
from helpers import gaussian, problem, slow_but_for
from jax.test_util import check_grads
from scipy.optimize import nnls

import jaxsparse as js
from jaxsparse import extend as ex

TAKE_JOINT = ["ost", "omp", "iht", "htp", "ompr", "cosamp", "two_stage", "subspace_pursuit"]


def channels(m=24, n=40, k=4, count=3, dtype=np.float64, noise=0.05, positive=False):
    rng = np.random.default_rng(m)
    A = gaussian(rng, (m, n), dtype) + 0.4 * gaussian(rng, (m, 1), dtype)
    X = gaussian(rng, (count, n), dtype) * (rng.permutation(n) < k)
    X = np.maximum(X + 0.7 * (X != 0), 0) if positive else X
    A /= np.linalg.norm(A, axis=0)
    return A, X, X @ A.T + noise * gaussian(rng, (count, m), dtype)


def as_one_signal(solve, A, Y, *arguments, **options):
    """Channels are the blocks of a block-diagonal system, whose groups span the blocks."""
    labels = np.tile(np.arange(A.shape[1]), len(Y))
    found = solve(np.kron(np.eye(len(Y)), A), Y.ravel(), *arguments, groups=labels, **options)
    return np.reshape(found.x, (len(Y), -1)), found


@pytest.mark.parametrize("name", TAKE_JOINT)
def test_joint_is_groups_on_a_block_diagonal_matrix(name, x64):
    A, _, Y = channels(dtype=np.complex128, k=7)
    found = getattr(js, name)(A, Y, 6, joint=True, max_steps=8)
    expected, single = as_one_signal(getattr(js, name), A, Y, 6, max_steps=8)
    np.testing.assert_allclose(found.x, expected, atol=1e-9)
    assert (found.status == single.status).all() and (found.num_steps == single.num_steps).all()
    np.testing.assert_allclose(found.residual_norm, np.linalg.norm(Y - expected @ A.T, axis=1))


@pytest.mark.parametrize("sigma", [0.0, pytest.param(0.4, marks=pytest.mark.slow)])
def test_joint_basis_pursuit_and_its_gradient(sigma, x64):
    A, _, Y = channels(10, 16, 2, 2)
    solve = partial(js.basis_pursuit, sigma=sigma, gap_tol=1e-11)
    found = solve(A, Y, joint=True)
    assert found.ok.all() and (found.support[1] == found.support[0]).all()
    np.testing.assert_allclose(found.x, as_one_signal(solve, A, Y)[0], atol=1e-6)
    check_grads(lambda Y: solve(A, Y, joint=True).x, (Y,), 1, ["rev"], 1e-3, 1e-3, eps=1e-4)


def test_a_users_solver_with_groups_is_joint_too():
    class Thresholding(ex.Algorithm):
        takes_groups = True

        def step(self, A, problem, state):
            z = state.x.added_to(0.5 * A.rmv(state.residual))
            return ex.State.at(A, problem, ex.thresholded(z, problem.k, problem.max_k, A.groups))

    A, _, Y = channels()
    found = ex.solver(Thresholding)(A, Y, 4, joint=True, max_steps=9)
    np.testing.assert_allclose(found.x, js.iht(A, Y, 4, joint=True, step=0.5, max_steps=9).x, 1e-4)


def test_a_users_own_field_named_joint_is_still_its_own():
    class Own(ex.Algorithm):
        joint: bool = False

        def step(self, A, problem, state):
            return ex.State.fitted(A, problem, ex.largest(problem.y, 1 + self.joint, 2))

    assert ex.solver(Own)(np.eye(3), [3.0, 2, 1], 2, joint=True).x.tolist() == [3, 2, 0]


def test_refusals_name_the_option():
    A, _, Y = channels()
    for solve in (partial(js.mp, k=2), partial(js.romp, k=2), js.vamp):
        with pytest.raises(TypeError, match="cannot take joint"):
            solve(A, Y, joint=True)
    with pytest.raises(ValueError, match="always joint"):
        js.somp(A, Y, 2, joint=False)
    with pytest.raises(ValueError, match="joint changes how atoms rank"):
        js.htp(A, Y, 2, joint=True, search=js.search.Pool(A))
    with pytest.raises(ValueError, match="at least one channel"):
        js.htp(A, Y[:0], 2, joint=True)
    for solve in (js.iht, js.htp, js.somp):
        with pytest.raises(TypeError, match="nonnegative=True needs real"):
            solve(A, 1j * Y, 2, nonnegative=True)


def strongest_positive(Z, k):
    sizes = np.linalg.norm(np.maximum(Z, 0), axis=0)
    return [j for j in np.argsort(-sizes, kind="stable")[:k] if sizes[j] > 1e-12]


def nonnegative_fit(A, Y, support):
    X = np.zeros((len(Y), A.shape[1]))
    X[:, support] = [nnls(A[:, support], y)[0] for y in Y]
    return X


def plain_step(name, A, Y, X, k):
    Z = (Y - X @ A.T) @ A
    if name == "somp":
        support = np.flatnonzero(X.any(axis=0)).tolist()
        Z[:, support] = 0
        return nonnegative_fit(A, Y, support + strongest_positive(Z, len(support) < k))
    Z = X + (0.5 if name == "iht" else 1) * Z
    if name == "htp":
        return nonnegative_fit(A, Y, strongest_positive(Z, k))
    return np.maximum(Z, 0) * np.isin(np.arange(A.shape[1]), strongest_positive(Z, k))


@pytest.mark.parametrize("name", ["iht", "htp", "somp"])
@pytest.mark.parametrize("count", [1, 3])
def test_nonnegative_steps_follow_numpy(name, count, x64):
    A, _, Y = channels(k=9, count=count, noise=0.2, positive=True)
    options = {"step": 0.5} if name == "iht" else {}
    X = np.zeros((count, 40))
    X = plain_step(name, A, Y, X, 12) if name == "htp" else X  # its start
    for steps in range(1, 15):
        X = plain_step(name, A, Y, X, 12)
        found = getattr(js, name)(
            A, Y, 12, nonnegative=True, joint=True, iterate="last", max_steps=steps, **options
        )
        np.testing.assert_allclose(found.x, X, atol=1e-9)


@pytest.mark.parametrize("name", slow_but_for("htp", among=["omp", "somp", "iht", "htp"]))
def test_a_larger_negative_entry_is_passed_over(name, both_paths):
    found = getattr(js, name)(np.eye(3), [1.0, -5.0, 0.0], 1, nonnegative=True)
    assert found.x.tolist() == [1, 0, 0] and found.ok
    found = getattr(js, name)(np.eye(3), [-1.0, -5.0, 0.0], 1, nonnegative=True)
    assert not found.x.any() and found.ok


def test_a_coefficient_held_at_zero_is_no_fault_and_has_no_derivative(both_paths):
    def solve(y):
        return js.iht(np.eye(4), y, 1, groups=2, nonnegative=True)

    y = np.float32([3, -1, 1, 1])
    assert solve(y).ok and solve(y).x.tolist() == [3, 0, 0, 0]
    assert jax.grad(lambda y: solve(y).x.sum())(y).tolist() == [1, 0, 0, 0]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["iht", "htp", "somp"])
def test_nonnegative_on_an_operator_and_with_an_index(name):
    A, x, y = problem(60, 90, 4)
    solve, y = partial(getattr(js, name), k=4, nonnegative=True), A @ abs(x)
    for found in (solve(js.operators.as_operator(A), y), solve(A, y, search=js.search.Pool(A))):
        np.testing.assert_allclose(found.x, abs(x), atol=1e-4)
