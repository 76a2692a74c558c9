"""Derivatives of solutions, against finite differences and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import gaussian, problem

import jaxsparse as js

M, N, K = 20, 32, 3
CALLS = {
    **{
        name: lambda A, y, name=name: getattr(js, name)(A, y, K)
        for name in ["ost", "omp", "romp", "subspace_pursuit", "htp", "ompr"]
    },
    "iht": lambda A, y: js.iht(A, y, K, iterate="last"),
    "tuned_two_stage": js.tuned_two_stage,
    "lasso": lambda A, y: js.lasso(A, y, 0.05, gap_tol=0),
    "basis_pursuit": lambda A, y: js.basis_pursuit(A, y, gap_tol=1e-12),
}
APPROXIMATE = {
    "mp": lambda A, y: js.mp(A, y, K),
    "cosamp": lambda A, y: js.cosamp(A, y, K),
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


@pytest.mark.parametrize("name", CALLS)
def test_first_derivatives_match_finite_differences(name, x64):
    check_first_derivatives(CALLS[name], *noisy())


@pytest.mark.parametrize("name", ["omp", "htp", "lasso"])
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


@pytest.mark.parametrize(
    ("name", "dtype"), [("omp", float), ("omp", complex), ("lasso", float), ("lasso", complex)]
)
def test_second_derivatives(name, dtype, x64):
    def loss(A, y):
        solution = CALLS[name](A, y)
        return (solution.values.real**3).sum() + solution.residual_norm

    point, direction = noisy(dtype)
    both = jax.jit(lambda *point: jax.jvp(jax.grad(loss, (0, 1)), point, direction))
    expected = central_difference(lambda *point: both(*point)[0], point, direction)
    for found, want in zip(both(*point)[1], expected, strict=True):
        np.testing.assert_allclose(found, want, atol=1e-4 * abs(want).max())


@pytest.mark.parametrize("name", APPROXIMATE)
def test_other_solvers_get_the_derivative_of_the_fit_on_their_support(name, x64):
    (A, y), _ = noisy()

    def x_twice(y):
        return (APPROXIMATE[name](A, y).x,) * 2

    jacobian, x = jax.jit(jax.jacrev(x_twice, has_aux=True))(y)
    expected, support = np.zeros((N, M)), np.flatnonzero(x)
    expected[support] = np.linalg.pinv(A[:, support])
    assert support.size
    np.testing.assert_allclose(jacobian, expected, atol=1e-8)


@pytest.mark.parametrize("name", ["omp", "romp", "iht", "htp", "lasso", "basis_pursuit", "vamp"])
def test_finite_at_zero_at_an_exact_fit_and_beside_a_nan_row(name):
    A = np.eye(M, N, dtype=np.float32)
    A[:, M] = A[:, 0]
    ys = np.stack([np.zeros(M), 2 * A[:, 0], 1e-20 * A[:, 1], np.full(M, np.nan)]).astype(
        np.float32
    )

    def loss(A, ys):
        solution = (CALLS | APPROXIMATE)[name](A, ys)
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
