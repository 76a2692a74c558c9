"""`observed` gives the answer, and the gradient, of deleting the other rows."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from helpers import bodies, problem, relative_error, slow_but_for

import jaxsparse as js
from jaxsparse.solvers import NAMES, WITHOUT_K

M, N, K, SEEN = 30, 50, 3, 21
ONE_SIGNAL_EACH = [name for name in NAMES if name != "somp"]
WITH_KERNELS = ["ost", "omp", "ols", "cosamp", "two_stage", "iht", "htp", "ompr", "lasso"]
WITH_KERNELS += ["basis_pursuit", "tuned_two_stage"]


def gappy(seed=0, dtype=np.float64, noise=0.02):
    """Columns of unequal norm, and three signals that each lack other rows."""
    A, _, Y = problem(M, N, K, seed, dtype, batch=(3,), noise=noise)
    rng = np.random.default_rng(seed)
    observed = rng.random(Y.shape).argsort(axis=1) < SEEN
    return A * rng.uniform(0.5, 2, N).astype(dtype), np.where(observed, Y, np.nan), observed


def solver(name, **options):
    arguments = {"lam": 0.05} if name == "lasso" else {} if name in WITHOUT_K else {"k": K}
    return partial(getattr(js, name), **arguments | options)


def assert_as_if_deleted(solve, A, Y, observed, tolerance=1e-7, given=None):
    found = solve(A if given is None else given, Y, observed=observed)
    for i, rows in enumerate(np.broadcast_to(observed, Y.shape)):
        expected = solve(A[rows], Y[i, rows])
        assert relative_error(found.x[i], expected.x) < tolerance
        assert abs(found.residual_norm[i] - expected.residual_norm) < tolerance
        assert found.status[i] == expected.status


@pytest.mark.parametrize("name", slow_but_for("omp", "tuned_iht", among=ONE_SIGNAL_EACH))
def test_the_definition_of_each_solver(name, x64, monkeypatch):
    monkeypatch.setenv("JAXSPARSE_NATIVE", "0")
    assert_as_if_deleted(solver(name), *gappy(), 1e-5)


@pytest.mark.parametrize("name", WITH_KERNELS)
def test_each_kernel_with_own_and_shared_patterns(name, x64, kernels):
    A, Y, observed = gappy()
    assert_as_if_deleted(solver(name), A, Y, observed)
    assert_as_if_deleted(solver(name), A, np.nan_to_num(Y), observed[0])


def test_a_long_batch_with_patterns_of_any_size(x64, kernels):
    A, _, Y = problem(12, 40, 5, dtype=np.float64, batch=(200,), noise=0.1)
    observed = (
        np.random.default_rng(0).random(Y.shape).argsort(axis=1) < np.tile([6, 11], 100)[:, None]
    )
    for name in ("omp", "cosamp"):
        assert_as_if_deleted(solver(name, max_steps=3), A, Y, observed)


def test_nothing_observed_gives_zero_and_few_rows_lower_k(both_paths):
    A, _, Y = problem(M, N, K, batch=(3,), noise=0.1)
    observed = np.arange(M) < np.array([[0], [2], [M]])
    found = js.htp(A, np.where(observed, Y, np.inf), K, observed=observed)
    assert found.ok.all() and found.mask.sum(axis=1).tolist() == [0, 2, K]
    assert not found.x[0].any() and found.residual_norm[1] < 1e-5


def test_huge_rows_that_are_not_observed_hide_nothing(both_paths):
    A, x, y = problem(M, N, K)
    A[0], observed = 1e28, np.stack([np.arange(M) > 0, np.arange(M) > 1])
    assert relative_error(js.omp(A, [y, y], K, observed=observed).x, np.stack([x, x])) < 1e-5


@pytest.mark.parametrize(
    "name", slow_but_for("omp", among=["omp", "cosamp", "iht", "lasso", "vamp"])
)
def test_gradients(name, x64):
    A, Y, observed = gappy()
    weights, rows, solve = np.cos(np.arange(N)), observed[1], solver(name)
    variables = (1,) if name == "vamp" else (0, 1)

    def masked(A, Y):
        return solve(A, Y, observed=observed).x[1] @ weights

    def deleted(A, Y):
        return solve(A[rows], Y[1, rows]).x @ weights

    found, expected = (jax.jit(jax.grad(f, variables))(A, Y) for f in (masked, deleted))
    for ours, theirs in zip(found, expected, strict=True):
        assert relative_error(ours, theirs) < 1e-5


@pytest.mark.slow
def test_operators_and_complex_data(x64):
    A, Y, observed = gappy()
    assert_as_if_deleted(solver("omp"), A, Y, observed, given=scipy.sparse.csr_array(A))
    transform = js.operators.PartialDCT(N, np.arange(M) * 3 % N)
    for operator in (transform, transform @ js.operators.Hinge(N)):
        matrix = np.asarray(operator.as_matrix())
        assert_as_if_deleted(solver("omp"), matrix, Y, observed, given=operator)
    assert_as_if_deleted(solver("htp"), *gappy(dtype=np.complex128))


@pytest.mark.slow
def test_channels_and_paths(x64):
    A, Y, observed = gappy()
    Y, rows = np.nan_to_num(Y), observed[0]
    found = js.somp(A, np.where(rows, Y, np.nan), K, observed=rows)
    assert relative_error(found.x, js.somp(A[rows], Y[:, rows], K).x) < 1e-9
    lams, path = js.lasso_path(A, np.where(rows, Y[0], np.nan), 4, observed=rows)
    expected = js.lasso_path(A[rows], Y[0, rows], 4)
    assert (
        relative_error(lams, expected[0]) < 1e-12 and relative_error(path.x, expected[1].x) < 1e-7
    )


def test_no_array_holds_a_matrix_for_each_signal():
    A, _, Y = problem(M, N, K, batch=(40,))

    def largest(jaxpr):
        sizes = [v.aval.size for equation in jaxpr.eqns for v in equation.outvars]
        return max([0, *sizes, *(largest(b) for e in jaxpr.eqns for b in bodies(e))])

    def loss(A, Y, observed):
        return js.htp(A, Y, K, observed=observed).x.sum()

    assert largest(jax.make_jaxpr(jax.grad(loss))(A, Y, Y > 0).jaxpr) < 40 * M * N / 4


def test_errors():
    A, Y, observed = gappy(dtype=np.float32)
    for call, error, words in [
        (lambda: js.omp(A, Y, K), ValueError, "the option observed"),
        (lambda: js.omp(A, Y, K, observed=~observed), ValueError, "is nan"),
        (lambda: js.omp(A, Y, K, observed=observed * 1), TypeError, "booleans"),
        (lambda: js.omp(A, Y, K, observed=observed.T), ValueError, r"\(30,\) or \(3, 30\)"),
        (lambda: js.somp(A, Y, K, observed=observed), ValueError, "channels share"),
        (lambda: js.omp(A, jnp.array(Y), K, observed=observed, search=0), ValueError, "index"),
    ]:
        with pytest.raises(error, match=words):
            call()
