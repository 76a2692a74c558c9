"""Unrolled solvers: their forward pass, their gradients, training, and their file."""

import io
import json
import subprocess
import sys
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import problem

import jaxsparse as js
from jaxsparse.learn import Unrolled, fit, load, nmse_db, relaxed_hard_threshold, save

FIXTURE = Path(__file__).parents[1] / "fixtures" / "model-format-1.npz"
KEY = jax.random.key(0)
M, N, K = 30, 60, 7
A, X, Y = problem(M, N, K, batch=(600,))
METHODS = {"iht": K, "htp": K, "ompr": K, "ista": None, "alista": None, "vamp": None}


def own_step(A, y, x, step):
    return relaxed_hard_threshold(x + step * (y - A @ x) @ A, K)


@pytest.mark.parametrize(
    ("method", "options", "dtype"),
    [("iht", {}, float), ("iht", {}, complex), ("htp", {}, complex), ("ompr", {"l": 2}, float)],
)
def test_untrained_it_equals_the_solver(method, options, dtype, x64):
    B, _, ys = problem(M, N, 12, dtype=dtype, batch=(6,), noise=0.01)
    B = B * np.logspace(-2, 2, N)
    model = Unrolled(method, B, 12, depth=4, step=0.7, **options)
    solution = getattr(js, method)(B, ys, 12, step=0.7, max_steps=4, iterate="last", **options)
    np.testing.assert_allclose(model(ys), solution.x, atol=1e-9)
    in_training, _ = jax.vjp(lambda model: model(ys), model)
    np.testing.assert_allclose(in_training, solution.x, atol=1e-9)


def test_untrained_vamp_equals_the_solver(x64):
    B, _, y = problem(M, N, K, dtype=float, noise=0.01)
    np.testing.assert_allclose(
        Unrolled("vamp", B, depth=5)(y), js.vamp(B, y, max_steps=5).x, atol=1e-9
    )


@pytest.mark.parametrize("method", ["ista", "alista"])
def test_soft_methods_follow_a_numpy_reading(method, x64):
    B, _, y = problem(50, 100, 8, dtype=float)
    model = Unrolled(method, B, depth=12, step=0.8, momentum=True, weights="analytic")
    model = eqx.tree_at(lambda m: m.momenta, model, jnp.full(12, 0.2))
    W = np.linalg.solve(B @ B.T, B)
    W /= (W * B).sum(axis=0)
    x = before = np.zeros(100)
    for layer, found in enumerate(model.iterates(y), 1):
        move = 0.8 * W.T @ (y - B @ x)
        z, threshold = x + 0.2 * (x - before) + move, 1.5 * np.sqrt(np.mean(move**2))
        trusted = np.argsort(np.argsort(-abs(z))) < int(min(1.2 * layer, 13)) * (method == "alista")
        before, x = x, (abs(z) > threshold) * (z - ~trusted * threshold * np.sign(z))
        np.testing.assert_allclose(found, x, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_gradients_are_finite_and_not_zero_and_a_is_frozen(method):
    model = Unrolled(method, A, METHODS[method], depth=3)
    ys = np.r_[Y[:15], np.zeros((1, M), np.float32)]
    gradient, in_y = jax.jit(jax.grad(lambda m, ys: nmse_db(m(ys), X[:16]), (0, 1)))(model, ys)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((gradient, in_y)))
    assert gradient.step_sizes[:2].all() and in_y.any() and not gradient.A.any()


@pytest.mark.slow
@pytest.mark.parametrize(("method", "step"), [("iht", 0.4), ("htp", 0.6), ("ompr", 0.6)])
def test_the_relaxed_gradient_is_that_of_the_mean_loss(method, step):
    """Over many signals the jumps add up to a slope, which finite differences can measure."""
    B, x, ys = problem(M, N, 10, batch=(3000,))
    model = Unrolled(method, B, 10, depth=2)

    def loss(step):
        return ((eqx.tree_at(lambda m: m.step_sizes, model, jnp.full(2, step))(ys) - x) ** 2).mean()

    both = jax.jit(jax.value_and_grad(loss))
    slope = float(both(step + 0.05)[0] - both(step - 0.05)[0]) / 0.1
    assert 0.7 < float(both(step)[1]) / slope < (1.3 if method == "iht" else 2.5)


def test_own_step_in_an_own_loop_with_a_learned_matrix_and_checkpoints():
    def gradient(**options):
        model = Unrolled(own_step, A, depth=3, step=0.5, learn_matrix=True, **options)
        return model, eqx.filter_grad(lambda m: nmse_db(m(Y), X))(model)

    model, plain = gradient()
    np.testing.assert_allclose(model(Y), Unrolled("iht", A, K, 3, 0.5)(Y), atol=1e-4)
    np.testing.assert_allclose(gradient(checkpoint=True)[1].A, plain.A, atol=1e-4)
    updates, _ = optax.sgd(1e-3).update(plain, optax.sgd(1e-3).init(model))
    assert plain.A.any() and nmse_db(eqx.apply_updates(model, updates)(Y), X) < nmse_db(model(Y), X)


def test_fit_beats_the_best_constant_and_survives_nan():
    calls = iter(range(10**6))

    def data(key):
        rows = jax.random.choice(key, 400, (64,))
        return X[rows], Y[rows] * (np.nan if next(calls) % 7 == 0 else 1)

    start = Unrolled("iht", A, K, depth=6, momentum=True)
    model, log = fit(start, data, key=KEY, steps=70, progress=False)
    constants = [Unrolled("iht", A, K, 6, step, True) for step in np.linspace(0.3, 1.2, 10)]
    best_constant = min(nmse_db(other(Y[400:]), X[400:]) for other in constants)
    assert nmse_db(model(Y[400:]), X[400:]) < best_constant - 1
    assert log.skipped == 10 and 0.3 < log.constant_step < 1.2 and "10 batches" in str(log)
    assert log.best_step == log.validation_steps[log.validation_loss.argmin()] > 0
    np.testing.assert_array_equal(model.A, start.A)


def test_fit_returns_the_start_when_training_does_harm():
    start = Unrolled("iht", A, K, depth=6, step=0.6, momentum=True)
    model, log = fit(start, (X, Y), KEY, 10, optimizer=optax.sgd(-1.0), tune=False, progress=False)
    assert log.best_step == 0 and eqx.tree_equal(model, start)


@pytest.mark.slow
def test_fit_on_complex_y_alone_with_learned_weights(capsys):
    B, x, ys = problem(M, N, K, dtype=np.complex64, batch=(400,))
    start = Unrolled("iht", B, K, depth=3, step=0.4, weights="learned")
    model, _ = fit(start, ys[:300], KEY, 30, tune=False)
    assert nmse_db(model(ys[300:]), x[300:]) < nmse_db(start(ys[300:]), x[300:]) - 2
    assert (model.W != start.W).any() and "30/30" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("method", "options"),
    [("ompr", {"k": K, "l": 2}), ("vamp", {}), ("alista", {"learn_matrix": True}), (own_step, {})],
)
def test_a_model_survives_its_file(method, options, tmp_path):
    model = jax.tree.map(lambda leaf: 1.1 * leaf, Unrolled(method, A, depth=2, **options))
    save(tmp_path / "model", model)
    assert eqx.tree_equal(load(tmp_path / "model", method if callable(method) else None), model)
    assert [path.name for path in tmp_path.iterdir()] == ["model"]


def test_format_1_gives_its_output_here_and_in_a_new_process(tmp_path):
    script = (
        "import sys, jax, jaxsparse as js;"
        "jax.config.update('jax_disable_most_optimizations', True);"
        "print(js.learn.load(sys.argv[1])([1.0, -2.0, 3.0, 0.5]).tolist())"
    )
    model = load(FIXTURE)
    x = model([1.0, -2.0, 3.0, 0.5]).tolist()
    assert x == pytest.approx(
        [0.208645, 0.627981, 0.0, 0.018091, 0.174093, 1.996457, -0.140103, 0.554241], abs=1e-5
    )
    save(tmp_path / "again", model)
    done = subprocess.run([sys.executable, "-c", script, tmp_path / "again"], capture_output=True)
    assert json.loads(done.stdout) == x


def test_a_cut_off_or_foreign_file_is_named(tmp_path):
    def archive(**changes):
        with np.load(FIXTURE) as stored:
            np.savez(buffer := io.BytesIO(), **dict(stored) | changes)
        return buffer.getvalue()

    whole = FIXTURE.read_bytes()
    for content, words in [
        *((whole[:size], "cut off") for size in (0, 3, 200, len(whole) - 5)),
        (b"m = 400\n", "not a jaxsparse model"),
        (archive(A=np.array([print], object)), "not a jaxsparse model"),
        (archive(jaxsparse_model='{"format": 3}'), "upgrade jaxsparse"),
        (archive(step_sizes=np.ones(9, np.float32)), r"damaged.*step_sizes has shape \(9,\)"),
        (archive(A=np.eye(4, 8)), "x64 mode"),
    ]:
        (tmp_path / "model").write_bytes(content)
        with pytest.raises(ValueError, match=words):
            load(tmp_path / "model")


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: Unrolled("itsa", A), "did you mean 'ista'"),
        (lambda: Unrolled("iht", A), "k = None"),
        (lambda: Unrolled("alista", A, 16), "takes no k"),
        (lambda: Unrolled("iht", A, K, 4, [1, 2]), "depth = 4"),
        (lambda: Unrolled("iht", A, K, step=-1), "above 0"),
        (lambda: Unrolled("vamp", A, weights="learned"), "own back-projection"),
        (lambda: Unrolled("iht", A, K, step=1)(Y.T), r"y\.T"),
        (lambda: fit(Unrolled("iht", A, K, step=1), (Y, X), KEY), r"a pair \(x, y\)"),
        (lambda: save(Unrolled("iht", A, K, step=1), "path"), r"save\(path, model\)"),
    ],
)
def test_errors_name_the_cause(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()
