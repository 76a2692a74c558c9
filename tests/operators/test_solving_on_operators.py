"""A solver takes an operator as it takes its matrix."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from helpers import SOLVERS, gaussian, relative_error, slow_but_for
from jax.test_util import check_grads

import jaxsparse as js
from jaxsparse import operators as ops


def measured(op, k, noise=0.01, seed=0):
    rng = np.random.default_rng(seed)
    x = (1 + rng.random(op.shape[1])) * (rng.permutation(op.shape[1]) < k)
    x = x * rng.choice([-1, 1], x.size)
    return x, np.asarray(op.mv(x)) + noise * gaussian(rng, op.shape[0], op.dtype)


def rows(m, n):
    return np.random.default_rng(1).permutation(n)[:m]


@pytest.mark.parametrize("name", slow_but_for("omp", "htp", "iht", "lasso", "basis_pursuit"))
def test_same_answer_as_on_the_matrix(name, x64):
    op = ops.PartialDCT(64, rows(40, 64), key=jax.random.key(0))
    _, y = measured(op, 4, noise=0 if name in ("basis_pursuit", "reweighted_l1", "irls") else 0.01)
    arguments = {"lasso": (0.02,)}.get(name, (4,) if name in (*SOLVERS, "somp") else ())
    options = {"normalize": False} if name == "vamp" else {}
    on_operator, on_matrix = (
        getattr(js, name)(A, y, *arguments, **options) for A in (op, op.as_matrix())
    )
    np.testing.assert_allclose(on_operator.x, on_matrix.x, atol=1e-8)
    assert on_operator.ok == on_matrix.ok


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "k"),
    [("htp", 70), ("cosamp", 30), ("cosamp", 70), ("subspace_pursuit", 70), ("romp", 30)],
)
def test_iterative_fits_agree_with_direct_ones(name, k, x64):
    weights = ops.Diagonal(np.geomspace(0.5, 2, 256))
    op = ops.PartialFourier(256, rows(180, 256)) @ weights @ ops.Wavelet(256, "haar", 1)
    _, y = measured(op, k, noise=0.1)
    on_operator, on_matrix = (
        getattr(js, name)(A, y, k, normalize=False, max_steps=4) for A in (op, op.as_matrix())
    )
    np.testing.assert_allclose(on_operator.x, on_matrix.x, atol=1e-8)


def test_omp_without_a_basis(monkeypatch, x64):
    op = ops.PartialDCT(200, rows(150, 200))
    _, y = measured(op, 20, noise=0.1)
    monkeypatch.setattr("jaxsparse.steps.spans._MOST_BASIS_ENTRIES", 0)
    np.testing.assert_allclose(js.omp(op, y, 65).x, js.omp(op.as_matrix(), y, 65).x, atol=1e-9)


def test_ols_measures_atoms_whose_norms_are_estimated(x64):
    op = ops.from_function(jnp.cumsum, (50, 50), float)
    _, y = measured(op, 6, noise=0.3)
    np.testing.assert_allclose(js.ols(op, y, 6).x, js.ols(np.tri(50), y, 6).x, atol=1e-9)


def test_a_large_problem_is_recovered_in_little_memory():
    n, k = 2**14, 300
    op = ops.PartialDCT(n, rows(n // 4, n), key=jax.random.key(0)) @ ops.Wavelet(n, "haar", 2)
    x, y = measured(op, k, noise=0)
    solve = jax.jit(lambda op, y: js.htp(op, y, k)).lower(op, y.astype(np.float32)).compile()
    solution = solve(op, y.astype(np.float32))
    assert solution.ok and relative_error(solution.x, x) < 1e-5
    assert solve.memory_analysis().temp_size_in_bytes < 100 * 4 * n


def test_a_sparse_matrix_stays_sparse():
    rng, m, n = np.random.default_rng(0), 50_000, 100_000  # 20 GB if it were dense
    where = (rng.integers(m, size=8 * n), np.arange(n).repeat(8))
    A = scipy.sparse.csr_matrix((rng.choice([-1, 1], 8 * n), where), (m, n))
    solution = js.omp(A, A[:, [5, 70_000]] @ np.array([2.0, -1.0]), 2)
    assert solution.indices.tolist() == [5, 70_000] and solution.status == js.Status.CONVERGED


def test_vmap_over_some_of_an_operator_and_a_batch():
    B = np.random.default_rng(0).standard_normal((20, 30)).astype(np.float32)
    weights = np.random.default_rng(1).uniform(1, 2, (3, 30)).astype(np.float32)
    weights[2, 0] = np.nan
    solution = jax.vmap(lambda w: js.omp(B @ ops.Diagonal(w), B.T[:2], 1))(weights)
    np.testing.assert_allclose(solution.values[:2, :, 0], 1 / weights[:2, :2], rtol=1e-5)
    assert (solution.status[2] == js.Status.NONFINITE).all()


@pytest.mark.parametrize(
    ("name", "k", "transform"),
    [("omp", 4, ops.PartialDCT), ("htp", 66, ops.PartialFourier), ("lasso", 6, ops.PartialFourier)],
)
def test_gradients_in_an_operator(name, k, transform, x64):
    sensing = transform(128, rows(110, 128))
    _, y = measured(sensing, k)
    options = {"lam": 0.1, "gap_tol": 1e-14} if name == "lasso" else {"k": k}

    @jax.jit
    def solve(weights, y):
        solution = getattr(js, name)(sensing @ ops.Diagonal(weights), y, **options)
        return solution.x, solution.residual_norm

    check_grads(solve, (np.linspace(0.8, 1.2, 128), y), 1, ["rev"], 1e-4, 1e-4, 1e-5)


@pytest.mark.parametrize(("n", "dtype"), [(2500, np.float64), (20_001, np.float32)])
def test_thresholding_to_many_atoms_is_a_stable_sort(n, dtype, x64):
    rng = np.random.default_rng(0)
    plain = rng.standard_normal(n)
    ys = np.array(
        [plain, plain.round(1), np.sort(plain), plain * (rng.random(n) < 0.01), n * [1]], dtype
    )
    solve = jax.jit(lambda y, k: js.iht(ops.Identity(n), y, k, max_k=600, step=1.0, max_steps=1).x)
    for k in (0, 1, 333, 600):
        ranks = np.argsort(-abs(ys), axis=1, kind="stable").argsort(axis=1)
        np.testing.assert_array_equal(solve(ys, k), ys * (ranks < k))


def test_a_function_may_close_over_traced_values():
    def first(w):
        op = ops.from_function(lambda x: w * x, (3, 3)).with_column_norms(np.ones(3))
        return js.omp(op, np.array([6.0, 1.0, 0.0]), 1).x[0]

    ws = np.array([[2.0, 1, 1], [3.0, 1, 1]], np.float32)
    np.testing.assert_allclose(
        jax.jit(jax.vmap(jax.grad(first)))(ws)[:, 0], -6 / ws[:, 0] ** 2, 1e-5
    )


def test_iterative_gradients_at_any_scale():
    op = ops.PartialDCT(128)
    gradient = jax.jit(jax.grad(lambda y: (js.iht(op, y, 70).x ** 2).sum()))
    y = measured(op, 70, noise=0)[1].astype(np.float32)
    for size in (1e-12, 1e12):
        np.testing.assert_allclose(gradient(size * y) / size, 2 * y, atol=1e-4)
