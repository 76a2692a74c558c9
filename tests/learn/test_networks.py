"""The published networks against plain NumPy readings, and models on other matrices."""

import equinox as eqx
import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import problem
from scipy.special import expit

import jaxsparse as js
from jaxsparse import operators as ops
from jaxsparse.learn import Unrolled, fit, load, nmse_db, save

M, N, K, DEPTH = 50, 100, 8, 6
A, _, Y = problem(M, N, K, dtype=float, noise=0.01)
Y = 37 * Y
W = np.linalg.solve(A @ A.T, A)
W /= (W * A).sum(axis=0)
KEY = jax.random.key(0)


def soft(z, threshold, spared=0):
    trusted = np.argsort(np.argsort(-abs(z))) < int(spared)
    return (abs(z) > threshold) * (z - ~trusted * threshold * np.sign(z))


def lista(p):
    x = np.zeros(N)
    for t in range(DEPTH):
        yield (x := soft(p.from_y[t] @ Y + p.from_x[t] @ x, np.exp(p.log_threshold[t])))


def fista(p):
    x = before = np.zeros(N)
    for t in range(DEPTH):
        ahead = x + p.momentum[t] * (x - before)
        z = ahead + p.step[t] * A.T @ (Y - A @ ahead)
        before, x = x, soft(z, np.exp(p.log_threshold[t]))
        yield x


def lamp(p):
    x, v = np.zeros(N), np.zeros(M)
    for t in range(DEPTH):
        v = Y - A @ x + np.count_nonzero(x) / M * v
        threshold = np.exp(p.log_threshold[t]) * np.linalg.norm(v) / M**0.5
        yield (x := soft(x + p.step[t] * W.T @ v, threshold))


def alista(p):
    x = np.zeros(N)
    for t in range(DEPTH):
        z = x + p.step[t] * W.T @ (Y - A @ x)
        yield (x := soft(z, np.exp(p.log_threshold[t]), min(1.2 * (t + 1), 13) + 1e-9))


def hyperlista(p):
    x = before = np.zeros(N)
    for _ in range(DEPTH):
        error, first = (abs(np.linalg.pinv(A) @ v).sum() for v in (Y - A @ x, Y))
        z = x + W.T @ (Y - A @ x) + p.c2 * np.count_nonzero(x) * (x - before)
        before, x = x, soft(z, p.c1 * error, p.c3 * np.log(first / error))
        yield x


def na_alista(p):
    x, (h, c) = np.zeros(N), np.zeros((2, p.head.shape[1]))
    for t in range(DEPTH):
        r = Y - A @ x
        falls = np.log10([abs(r).sum() / abs(Y).sum(), abs(W.T @ r).sum() / abs(W.T @ Y).sum()])
        i, f, g, o = np.split(p.cell.weight_ih @ falls + p.cell.weight_hh @ h + p.cell.bias, 4)
        c = expit(f) * c + expit(i) * np.tanh(g)
        h = expit(o) * np.tanh(c)
        step, factor = np.exp(p.head @ h) * [p.step, np.exp(p.log_threshold)]
        move = step * W.T @ r
        yield (x := soft(x + move, factor * move.dot(move) ** 0.5 / N**0.5, 1.2 * (t + 1) + 1e-9))


@pytest.mark.parametrize("reading", [lista, fista, lamp, alista, hyperlista, na_alista])
def test_it_follows_a_numpy_reading_and_survives_its_file(reading, x64, tmp_path):
    options = {"threshold": "absolute"} if reading in (fista, alista) else {}
    model, rng = Unrolled(reading.__name__, A, depth=DEPTH, **options), np.random.default_rng(0)

    def shaken(leaf):
        return leaf * rng.uniform(0.9, 1.1, leaf.shape) + 0.002 * rng.standard_normal(leaf.shape)

    model = eqx.tree_at(lambda m: m.layers, model, jax.tree.map(shaken, model.layers))
    expected = list(reading(jax.device_get(model.layers)))
    assert all(x.any() for x in expected)
    np.testing.assert_allclose(model.iterates(Y), expected, atol=1e-8)
    save(tmp_path / "model", model)
    assert eqx.tree_equal(load(tmp_path / "model"), model)


def test_untrained_fista_and_lista_are_the_classical_methods(x64):
    classical = Unrolled("fista", A, depth=1500, threshold="absolute")  # whose λ is 0.1
    np.testing.assert_allclose(classical(Y), js.lasso(A, Y, 0.1).x, atol=1e-3)
    ista = Unrolled("ista", A, depth=DEPTH, threshold="absolute")
    np.testing.assert_allclose(Unrolled("lista", A, depth=DEPTH, weights="adjoint")(Y), ista(Y))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["lista", "lamp", "hyperlista", "na_alista"])
def test_training_gains_at_any_scale(method):
    B, x, ys = problem(30, 60, 5, batch=(600,))
    x, ys, start = 1e3 * x, 1e3 * ys, Unrolled(method, B, depth=6)
    model, log = fit(start, (x[:400], ys[:400]), KEY, 20, progress=False)
    assert nmse_db(model(ys[400:]), x[400:]) < min(nmse_db(start(ys[400:]), x[400:]), -13)
    assert log.skipped == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("alista", {}),
        ("htp", {"k": 70, "step": 0.8}),
        ("vamp", {"normalize": False}),
    ],
)
def test_an_operator_is_as_its_matrix(method, options, x64):
    """With 70 atoms, `htp` fits on the operator by conjugate gradients."""
    operator = ops.PartialDCT(400, np.random.default_rng(0).permutation(400)[:200], key=KEY)
    matrix, x = operator.as_matrix(), problem(200, 400, 70, dtype=float, batch=(4,))[1]
    model = Unrolled(method, operator, depth=2, **options)
    both = eqx.filter_jit(eqx.filter_value_and_grad(lambda m: nmse_db(m(x @ matrix.T), x)))
    (loss, gradient), (expected, slope) = both(model), both(model.with_matrix(matrix))
    assert abs(loss - expected) < 1e-6 and slope.step_sizes.any()
    np.testing.assert_allclose(gradient.step_sizes, slope.step_sizes, rtol=0.02, atol=1e-6)


@pytest.mark.slow
def test_a_model_for_an_image_holds_no_matrix():
    rows = np.arange(0, 256**2, 3)
    operator = ops.PartialDCT(256**2, rows, key=KEY).with_column_norms(3**-0.5)
    model = Unrolled("alista", operator, depth=2)
    loss = eqx.filter_grad(lambda m, y: jnp.abs(m(y)).sum())
    program = eqx.filter_make_jaxpr(loss)(model, np.ones((2, len(rows)), "f"))[0]
    compiled = jax.jit(jax.extend.core.jaxpr_as_fun(program)).lower(*program.in_avals).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 2**26
    with pytest.raises(ValueError, match="dense 21846×65536 matrix"):
        Unrolled("alista", ops.Diagonal(rows + 1.0) @ operator)


@pytest.mark.usefixtures("both_paths")
@pytest.mark.parametrize(
    ("method", "options"),
    [("iht", {"normalize": False}), ("htp", {"whiten": True}), ("ompr", {"l": 2})],
)
def test_what_was_learned_travels_to_the_solver_and_to_another_matrix(method, options, x64):
    steps, momenta = np.random.default_rng(0).uniform([[0.3], [-0.2]], 0.9, (2, DEPTH))
    model = Unrolled(method, A, 14, DEPTH, steps, momenta, **options)
    B, _, ys = problem(40, 70, 14, seed=1, dtype=float, batch=(8,), noise=0.05)
    B *= np.linspace(0.5, 1, 70)
    solution = getattr(js, method)(B, ys, 14, **model.options())
    np.testing.assert_allclose(solution.x, model.with_matrix(B)(ys), atol=1e-9)
    assert eqx.tree_equal(Unrolled.from_options(method, A, 14, model.options()), model)


def test_analytic_weights_of_a_large_stack_are_those_of_each_matrix():
    """A reduction of this size is where XLA has let a failed factorisation's NaN through."""
    stack = np.random.default_rng(0).standard_normal((50, 60, 200), "f")
    model = Unrolled("alista", stack[7], depth=1)
    found = jax.jit(jax.vmap(lambda B: model.with_matrix(B).W))(stack)
    np.testing.assert_allclose(found[7], model.W, atol=1e-5)


@pytest.mark.slow
def test_with_matrix_works_the_weights_out_anew(x64):
    B, _, y = problem(40, 70, 5, seed=1, dtype=float)
    moved = Unrolled("hyperlista", A, depth=3).with_matrix(B)
    fresh = eqx.tree_at(lambda m: m.layers, Unrolled("hyperlista", B, depth=3), moved.layers)
    np.testing.assert_array_equal(moved(y), fresh(y))
    with pytest.raises(ValueError, match=r"learned weights for the shape \(50, 100\)"):
        Unrolled("lamp", A).with_matrix(B)
