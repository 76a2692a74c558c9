"""A CPU runs what a TPU would. `pytest --as-on-a-tpu` does that for every other test too."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import problem, slow_but_for
from sklearn.linear_model import Lasso

import jaxsparse as js
from conftest import imitating_a_tpu
from jaxsparse import extend as ex
from jaxsparse.basics import one_hot
from jaxsparse.solvers.convex.fista import FISTA

GREEDY = ["omp", "ols", "romp", "cosamp", "subspace_pursuit", "iht", "htp", "ompr", "foba"]


def mixed_batch(dtype=np.float64):
    """Easy signals, and some that lie on nearly equal columns and so need the rare work."""
    A, x, _ = problem(24, 50, 4, dtype=dtype, batch=(40,))
    A[:, 1:4] = A[:, :1] + 1e-5 * A[:, 1:4]
    x[:, :4] = 0
    x[::9, :4] = [1e5, -1e5, 2e5, -2e5]
    return A, x @ A.T + 0.01 * np.random.default_rng(0).standard_normal((40, 24))


def assert_alike(call, atol=1e-8):
    expected = jax.device_get(call())
    with imitating_a_tpu():
        found = jax.device_get(call())
    np.testing.assert_array_equal(found.status, expected.status)
    np.testing.assert_array_equal(found.num_steps, expected.num_steps)
    np.testing.assert_allclose(found.x, expected.x, rtol=1e-6, atol=atol)


@pytest.mark.parametrize("name", slow_but_for("omp", "htp", "iht", among=GREEDY))
def test_easy_and_hard_signals_get_the_answers_of_a_cpu(name, x64):
    A, Y = mixed_batch()
    assert_alike(lambda: getattr(js, name)(A, Y, 6, max_steps=10))


def test_a_fixed_step_breaks_ties_as_a_cpu_does():
    Y = np.random.default_rng(0).integers(-2, 3, (30, 12)).astype("f")
    Y[0] = 0
    solve = jax.vmap(lambda y, k: js.iht(np.eye(12), y, k, max_k=12, step=0.5, max_steps=4))
    assert_alike(lambda: solve(Y, np.arange(30) % 13))


def test_hard_problems_among_matrices_with_signals_and_options_of_their_own(x64):
    A, Y = mixed_batch(np.complex128)
    As, Ys = np.stack([A, A[:, ::-1]]), np.stack([Y[:10], Y[27:37]])
    solve = jax.vmap(lambda A, y, k: js.omp(A, y, k, max_k=12), (None, 0, 0))
    assert_alike(lambda: jax.vmap(solve, (0, 0, None))(As, Ys, np.arange(3, 13)))


def test_only_a_flagged_signal_is_solved_again(as_on_a_tpu):
    seen = []

    class Doubling(ex.Algorithm):
        """It doubles the correlations of a signal that starts with a negative number."""

        def step(self, A, problem, state):
            def doubled():
                jax.debug.callback(lambda y: seen.append(float(y[0])), problem.y)
                return 2 * z

            z = A.rmv(problem.y)
            z = ex.rarely(problem.y[0] < 0, doubled, z)
            return ex.State.at(A, problem, ex.thresholded(z, problem.k, problem.max_k))

    Y = np.ones((16, 2), "f")
    Y[5, 0] = -1
    x = ex.solver(Doubling)(np.eye(2), Y, 2, max_steps=1, iterate="last").x
    np.testing.assert_array_equal(x, np.where(Y[:, :1] < 0, 2 * Y, Y))
    assert seen == [-1]


@pytest.mark.parametrize("usually", [0, 2])
def test_a_short_loop_runs_as_long_as_each_signal_needs(usually, as_on_a_tpu):
    class Halving(ex.DenseAlgorithm):
        def step(self, A, problem, state):
            def halved(x):  # within a branch, rare work cannot be left out
                return jax.lax.cond(
                    x[1] > 0, lambda: ex.rarely(x[0] > 0, lambda: x / 2, x), lambda: x
                )

            x = ex.short_loop(lambda x: x[0] > 0.1, halved, problem.y, usually)
            return ex.State.at(A, problem, x)

    Y = np.array([[0.05, 1], [0.15, 1], [0.3, 1], [1, 1]], "f")
    x = ex.solver(Halving)(np.eye(2), Y, max_steps=1).x
    np.testing.assert_array_equal(x, Y / np.array([[1], [2], [4], [16]], "f"))


@pytest.mark.parametrize("correlation", [0, 0.9])
def test_fista_alone_proves_the_lasso(correlation):
    A, x, _ = problem(60, 150, 8, batch=(6,))
    for j in range(1, 150):
        A[:, j] = correlation * A[:, j - 1] + (1 - correlation**2) ** 0.5 * A[:, j]
    A, Y = A * np.geomspace(0.3, 3, 150, dtype="f"), x @ A.T
    found = ex.solver(FISTA(ex.Penalty(np.float32(0.05)), None))(A, Y, max_steps=2000)
    expected = Lasso(0.05 / 60, fit_intercept=False, tol=1e-12, max_iter=10**6)
    assert (found.status == js.Status.CONVERGED).all()
    np.testing.assert_allclose(found.x, expected.fit(A.astype(float), Y.T).coef_, atol=2e-4)


@pytest.mark.parametrize("name", slow_but_for("lasso", among=["lasso", "basis_pursuit"]))
def test_the_active_set_takes_what_the_first_method_leaves(name, x64):
    A, Y = mixed_batch()

    def solve():
        return js.lasso(A, Y, 1e-7) if name == "lasso" else js.basis_pursuit(A, Y, 0.01)

    expected = solve()
    with imitating_a_tpu():
        found = solve()
    np.testing.assert_array_equal(found.status, expected.status)
    np.testing.assert_allclose(abs(found.x).sum(1), abs(expected.x).sum(1), rtol=1e-6)


def test_a_sigma_for_each_signal_bounds_the_residual_as_given():
    G, x, _ = problem(16, 40, 5, batch=(12,))
    A = 0.03 * G + G[:, :1]
    Y = x @ A.T

    def least_norms():
        solve = jax.vmap(lambda y, sigma: js.basis_pursuit(A, y, sigma).x)
        return abs(np.asarray(solve(Y, 0.3 * np.linalg.norm(Y, axis=1)))).sum(axis=1)

    expected = least_norms()
    with imitating_a_tpu():
        np.testing.assert_allclose(least_norms(), expected, rtol=1e-3)


def test_repeated_columns_give_no_more_atoms_than_rows(as_on_a_tpu):
    G, _, Y = problem(16, 20, 14, batch=(4,))
    solution = js.lasso(np.hstack([G, G]), Y, 0.05)
    assert solution.ok.all() and solution.mask.sum(axis=1).max() <= 16


def test_sorts_and_scatters_by_comparison():
    rng = np.random.default_rng(0)
    keys, values = rng.integers(0, 71, (3, 4, 20), np.int32), rng.random((3, 4, 20), "f")
    found = jax.vmap(jax.vmap(one_hot.sorted_by_first))(keys, values)
    order = keys.argsort(kind="stable")
    np.testing.assert_array_equal(found, [np.take_along_axis(a, order, 2) for a in (keys, values)])
    dense = one_hot.scattered(jnp.asarray(keys[0, 0]), jnp.asarray(values[0, 0]), 70)
    np.testing.assert_allclose(dense, np.bincount(keys[0, 0], values[0, 0], 71)[:70], 1e-6)


def test_thresholding_breaks_ties_skips_zeros_and_has_a_derivative(as_on_a_tpu):
    z = jnp.array([0.0, -2, 1, 2, 0, 1, 0])
    assert ex.thresholded(z, 3, 5).indices.tolist() == [1, 2, 3, 7, 7]
    assert ex.thresholded(z, 5, 5).values.tolist() == [-2, 1, 2, 1, 0]
    gradient = jax.grad(lambda z: ex.energy(ex.thresholded(z, 2, 5).dense(7)))(z)
    assert gradient.tolist() == [0, -4, 0, 4, 0, 0, 0]


def test_a_batch_does_not_wait_long_for_one_slow_signal(as_on_a_tpu):
    rounds = []

    class Waiting(ex.DenseAlgorithm):
        """It never ends on a signal that starts with a negative number."""

        answer = ex.Answer.OPTIMUM

        def step(self, A, problem, state):
            jax.debug.callback(lambda: rounds.append(1))
            new = ex.State.at(A, problem, state.x.values + 1)
            return new.stop_if(problem.y[0] > 0, ex.Status.CONVERGED)

    class Direct(ex.DenseAlgorithm):
        def step(self, A, problem, state):
            return ex.State.at(A, problem, problem.y).stop_if(True, ex.Status.STATIONARY)

        def for_accelerators(self):
            return Waiting()

    Y = np.ones((128, 2), "f")
    Y[7] = -1
    np.testing.assert_array_equal(ex.solver(Direct)(np.eye(2), Y, max_steps=50_000).x, Y)
    assert len(rounds) == pytest.approx(500 + 10_000 / 128, abs=1)
