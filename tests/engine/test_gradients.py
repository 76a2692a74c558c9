"""Derivatives of solutions, against finite differences and closed forms."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import SOLVERS, gaussian, problem, slow_but_for

import jaxsparse as js

M, N, K = 20, 32, 3
CALLS = {
    **{name: lambda A, y, name=name: getattr(js, name)(A, y, K) for name in [*SOLVERS, "somp"]},
    "iht": lambda A, y: js.iht(A, y, K, iterate="last"),
    "tuned_two_stage": js.tuned_two_stage,
    "lasso": lambda A, y: js.lasso(A, y, 0.05, gap_tol=0),
    "basis_pursuit": lambda A, y: js.basis_pursuit(A, y, gap_tol=1e-12),
    "reweighted_l1": lambda A, y: js.reweighted_l1(A, y, 0.3, rounds=1),
    "irls": js.irls,
    "tuned_ist": js.tuned_ist,
    "tuned_iht": js.tuned_iht,
    "vamp": js.vamp,
}


def noisy(dtype=np.float64):
    """A problem with unequal columns, and a direction in which to move it."""
    A, _, y = problem(M, N, K, 1, dtype, noise=0.02)
    rng = np.random.default_rng(5)
    return (A * np.linspace(0.5, 3, N), 3 * y), (
        gaussian(rng, (M, N), dtype),
        gaussian(rng, M, dtype),
    )


def central_difference(function, point, direction, h=1e-6):
    ahead, behind = (
        function(*(p + sign * h * d for p, d in zip(point, direction, strict=True)))
        for sign in (1, -1)
    )
    return jax.tree.map(lambda a, b: (a - b) / (2 * h), ahead, behind)


def check_first_derivatives(solve, point, direction):
    @jax.jit
    def outputs(*point):
        def fields(*point):
            solution = solve(*point)
            return solution.x, solution.residual_norm

        value, pull_back = jax.vjp(fields, *point)
        weights = (jnp.arange(1.0, N + 1).astype(value[0].dtype), jnp.zeros(()))
        return value, jax.jvp(fields, point, direction)[1], pull_back(weights)

    _, tangent, gradient = outputs(*point)
    expected = central_difference(lambda *point: outputs(*point)[0], point, direction)
    assert abs(expected[0]).max() > 0.01
    for found, want in zip(tangent, expected, strict=True):
        np.testing.assert_allclose(found, want, atol=1e-4 * abs(expected[0]).max())
    slope = sum((g * d).sum() for g, d in zip(gradient, direction, strict=True)).real
    assert slope == pytest.approx((np.arange(1, N + 1) @ tangent[0]).real)


@pytest.mark.parametrize("name", slow_but_for("omp", "iht", "lasso"))
def test_first_and_second_derivatives_under_jit_scan_and_vmap(name, x64):
    (A, y), (d_A, d_y) = noisy()
    ys = np.stack([[y, 2 * y], [y + 0.03 * d_y, -y]])
    d_A *= name != "vamp"  # whose derivative in A comes with a warning

    def loss(B, ys):
        def one(y):
            solution = CALLS[name](A if name == "vamp" else B, y)
            return (solution.x**3 + np.arange(N) / N * solution.x).sum() + solution.residual_norm**2

        return jax.lax.map(jax.vmap(one), ys).sum()

    point, direction = (A, ys), (d_A, np.broadcast_to(d_y, ys.shape))
    both = jax.jit(lambda *point: jax.jvp(jax.value_and_grad(loss, (0, 1)), point, direction))
    (_, gradient), (slope, curvature) = both(*point)
    expected_slope, expected = central_difference(lambda *point: both(*point)[0], point, direction)
    assert float(slope) == pytest.approx(float(expected_slope), rel=1e-4)
    assert float(slope) == pytest.approx(
        sum(float((g * d).sum()) for g, d in zip(gradient, direction, strict=True))
    )
    for found, want in zip(curvature, expected, strict=True):
        np.testing.assert_allclose(found, want, atol=1e-4 * abs(want).max())
    assert abs(expected[1]).max() > 0.01


@pytest.mark.slow
def test_second_derivatives_by_conjugate_gradients_in_a_scan(x64):
    rows = np.random.default_rng(1).permutation(256)[:128]

    def loss(d, ys):
        operator = js.operators.PartialDCT(256, rows) @ js.operators.Diagonal(d)
        return jax.lax.map(lambda y: (js.ost(operator, y, 66).x ** 3).sum(), ys).sum()

    rng = np.random.default_rng(0)
    point, direction = ((rng.uniform(1, 2, 256), rng.standard_normal((2, 128))) for _ in range(2))
    both = jax.jit(lambda *point: jax.jvp(jax.grad(loss, (0, 1)), point, direction))
    expected = central_difference(lambda *point: both(*point)[0], point, direction)
    for found, want in zip(both(*point)[1], expected, strict=True):
        np.testing.assert_allclose(found, want, atol=1e-4 * abs(want).max())


@pytest.mark.slow
@pytest.mark.parametrize("name", ["omp", "htp", "lasso", "mp", "cosamp"])
def test_complex_first_derivatives(name, x64):
    check_first_derivatives(CALLS[name], *noisy(np.complex128))


@pytest.mark.parametrize("normalize", [True, False])
def test_a_fit_on_more_atoms_than_rows(normalize, x64):
    def solve(A, y):
        solution = js.romp(A[:8], y[:8], 7, normalize=normalize)
        return js.Solution(**vars(solution) | {"residual_norm": solution.mask.sum() * 1.0})

    point, direction = noisy(np.complex128)
    assert solve(*point).residual_norm > 8
    check_first_derivatives(solve, point, direction)


def test_lasso_in_lam(x64):
    (A, y), _ = noisy()
    check_first_derivatives(lambda lam: js.lasso(A, y, lam, gap_tol=0), (0.05,), (1.0,))


@pytest.mark.parametrize("name", ["omp", "lasso"])
def test_complex_second_derivatives(name, x64):
    def loss(A, y):
        solution = CALLS[name](A, y)
        return (solution.values.real**3).sum() + solution.residual_norm

    point, direction = noisy(complex)
    both = jax.jit(lambda *point: jax.jvp(jax.grad(loss, (0, 1)), point, direction))
    expected = central_difference(lambda *point: both(*point)[0], point, direction)
    for found, want in zip(both(*point)[1], expected, strict=True):
        np.testing.assert_allclose(found, want, atol=1e-4 * abs(want).max())


@pytest.mark.parametrize(
    ("solve", "words"),
    [
        (js.vamp, "takes an SVD"),
        (partial(js.mp, k=K, keep=[0]), "takes an SVD"),
        (partial(js.iht, k=K, rtol=0.1), "stops short"),
        (partial(js.iht, k=K, max_steps=2), "ran out of steps"),
        (
            lambda A, y: jax.jit(lambda cap: js.cosamp(A, y, K, max_steps=cap))(9),
            "traced max_steps",
        ),
        (lambda A, y: js.mp(A, y, K, search=js.search.Pool(noisy()[0][0])), "an index"),
    ],
)
def test_where_it_cannot_be_exact_it_warns_and_is_that_of_the_fit(solve, words, x64):
    (A, y), _ = noisy()
    with pytest.warns(UserWarning, match=f"{words}.*not that of the x returned"):
        (_, jacobian), x = jax.jacrev(lambda A, y: (solve(A, y).x,) * 2, (0, 1), has_aux=True)(A, y)
    expected, support = np.zeros((N, M)), np.flatnonzero(x)
    expected[support] = np.linalg.pinv(A[:, support])
    assert support.size
    np.testing.assert_allclose(jacobian, expected, atol=1e-8)


@pytest.mark.parametrize(
    "name",
    [
        *("omp", "iht", "htp", "lasso", "basis_pursuit"),
        *slow_but_for(among=["romp", "vamp", "mp", "cosamp", "tuned_ist"]),
    ],
)
@pytest.mark.filterwarnings("ignore:this solve takes an SVD")
def test_finite_at_zero_at_an_exact_fit_and_beside_a_nan_row(name):
    A = np.eye(M, N, dtype=np.float32)
    A[:, M] = A[:, 0]
    ys = np.stack([np.zeros(M), 2 * A[:, 0], 1e-20 * A[:, 1], np.full(M, np.nan)]).astype(
        np.float32
    )

    def loss(A, ys):
        solution = CALLS[name](A, ys)
        return (solution.x[:3].sum() + solution.residual_norm[:3].sum()), solution.mask.any(axis=1)

    (in_A, in_y), found = jax.jit(jax.grad(loss, (0, 1), has_aux=True))(A, ys)
    assert np.isfinite(in_A).all() and np.isfinite(in_y[:3]).all()
    assert not in_y[0].any() and found[1] and in_y[1].any() and in_A.any()


def test_vmap_a_batch_and_history_agree():
    A, _, ys = problem(M, N, K, batch=(5,), noise=0.02)
    batched = jax.grad(lambda ys: (js.omp(A, ys, K).x ** 2).sum())(ys)
    mapped = jax.vmap(
        jax.grad(lambda y: (js.omp(A, y, K, history=True).history.values[-1] ** 2).sum())
    )
    np.testing.assert_allclose(mapped(ys), batched, atol=1e-5)
    assert abs(batched).max() > 0.1


@pytest.mark.slow
@pytest.mark.parametrize("name", ["omp", "mp"])
def test_a_batch_that_is_differentiated_in_parts(name, monkeypatch):
    A, _, ys = problem(M, N, K, batch=(7,), noise=0.02)

    def gradient():
        jax.clear_caches()
        return jax.grad(lambda A, ys: (CALLS[name](A, ys).x ** 2).sum(), (0, 1))(A, ys)

    at_once = gradient()
    monkeypatch.setattr("jaxsparse.engine.derivatives._problem_bytes", lambda *_: 2**30 // 3)
    for found, expected in zip(gradient(), at_once, strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-4)


def test_a_kept_atom_has_its_derivative_at_zero():
    gradient = jax.grad(lambda y: js.mp(np.ones((4, 3)), y, 1, keep=[0]).x[0])(np.zeros(4))
    np.testing.assert_allclose(gradient, 0.25, rtol=1e-5)


def test_memory_does_not_grow_with_the_steps():
    def memory(steps):
        gradient = jax.grad(lambda A, y: js.iht(A, y, K, max_steps=steps).x.sum())
        compiled = jax.jit(gradient).lower(*problem(M, N, K)[::2]).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    assert memory(10) == memory(100_000)


def test_a_zero_derivative_in_step_is_not_silent():
    A, _, y = problem(M, N, K)
    with pytest.warns(UserWarning, match="Unrolled"):
        jax.eval_shape(jax.grad(lambda step: js.iht(A, y, K, step=step).x.sum()), 0.5)
