"""`fit` with other modules, losses and data, a layer at a time, and across a kill."""

import shutil
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import problem
from matplotlib.figure import Figure

import jaxsparse as js
from jaxsparse.learn import Unrolled, every_layer_loss, fit, nmse_db

FIXTURE = Path(__file__).parents[1] / "fixtures" / "checkpoint-format-1.npz"
KEY = jax.random.key(0)
M, N, K = 16, 32, 3
A, X, Y = problem(M, N, K, batch=(300,))
QUIET = {"tune": False, "progress": False}


class Scaled(eqx.Module):
    inner: Unrolled
    gain: jax.Array

    def __call__(self, y):
        return self.gain * self.inner(y)


def squared_error(model, x, y):
    return jnp.mean((jax.vmap(model)(y) - x) ** 2)


def test_a_plain_module_reaches_the_least_squares_map_and_its_log_plots():
    start = eqx.nn.Linear(M, N, use_bias=False, key=KEY)
    options = {"validation": (X, Y), "batch_size": 300, "optimizer": optax.adam(0.02), **QUIET}
    model, log = fit(start, (X, Y), KEY, 300, loss=squared_error, **options)
    np.testing.assert_allclose(model.weight.T, np.linalg.lstsq(Y, X)[0], atol=1e-3)
    assert log.validation_loss.min() == pytest.approx(float(squared_error(model, X, Y)), rel=1e-5)
    ax = js.plot.training(log, Figure().add_subplot())
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), log.loss)
    assert "dB" not in str(log) and ax.get_ylabel() == "loss"


@pytest.mark.parametrize("loss", [None, every_layer_loss])
@pytest.mark.parametrize("each_signal", [False, True])
def test_data_may_bring_their_own_matrices(each_signal, loss):
    def data(key):
        seed = int(jax.random.key_data(key)[1])
        drawn = [problem(M, N, K, seed + i * each_signal, batch=(64,)) for i in range(64)]
        if each_signal:
            return tuple(map(np.stack, zip(*[(B, x[0], y[0]) for B, x, y in drawn], strict=True)))
        return drawn[0]

    start, (B, x, y) = Unrolled("ista", 0 * A + 1, depth=3, step=0.3), data(KEY)
    model, log = fit(start, data, KEY, 8, loss=loss, validation=(B, x, y), **QUIET)
    matrices = B if each_signal else np.broadcast_to(B, (64, M, N))
    iterates = jax.vmap(lambda B, y: model.with_matrix(B).iterates(y))(matrices, y)
    errors = np.sum((iterates - x[:, None]) ** 2, axis=-1)
    sizes = np.sum(x**2, axis=-1, keepdims=True)
    if loss is None or not each_signal:
        errors, sizes = errors.sum(axis=0, keepdims=True), sizes.sum()
    in_db = 10 * np.log10(errors / sizes)
    assert log.validation_loss[-1] == pytest.approx(
        in_db.mean() if loss else in_db[0, -1], abs=1e-3
    )
    assert log.best_step == 8


def test_a_module_around_a_model_leaves_its_matrix_alone():
    start = Scaled(Unrolled("ista", A, depth=2), jnp.array(1.0))
    model, _ = fit(start, (X, Y), KEY, 20, progress=False)
    assert model.gain > 1 and (model.inner.A == A).all()
    assert (model.inner.step_sizes != start.inner.step_sizes).all()


def test_layerwise_training_deepens_the_loss_one_layer_at_a_time():
    start, still = Unrolled("ista", A, depth=3), optax.set_to_zero()
    _, log = fit(start, lambda key: (X, Y), KEY, 12, layerwise=True, optimizer=still, **QUIET)
    by_layer = [nmse_db(x, X) for x in start.iterates(Y).swapaxes(0, 1)]
    np.testing.assert_allclose(log.loss, np.repeat(by_layer, [2, 2, 8]), atol=1e-4)


def run(path, steps=60, **options):
    options = {"batch_size": 8, "checkpoint": path, **QUIET, **options}
    B = np.eye(4, 8, dtype="f") + 0.25
    start = Unrolled("ista", B, depth=2, step=0.25, momentum=True, threshold="absolute")
    x = np.eye(8, dtype="f")[np.arange(40) % 8] * np.arange(40, dtype="f")[:, None]
    data = x, x[:, :4] + x.sum(axis=1, keepdims=True) / 4
    return fit(start, data, KEY, steps, **options)


def test_a_killed_run_goes_on_to_the_same_end(tmp_path, monkeypatch):
    whole, whole_log = run(None)
    assert whole_log.best_step > 40  # so that the end depends on what follows the kill
    ticks = iter(range(45))
    with monkeypatch.context() as patch, pytest.raises(StopIteration):
        patch.setattr("tqdm.tqdm.update", lambda bar: next(ticks))
        run(tmp_path / "run")
    ticks = iter(range(20))  # from the validation after step 40
    monkeypatch.setattr("tqdm.tqdm.update", lambda bar: next(ticks))
    resumed, log = run(tmp_path / "run")
    assert eqx.tree_equal(resumed, whole) and log.loss.tolist() == whole_log.loss.tolist()
    for change, words in [({"steps": 80}, "its steps"), ({"loss": squared_error}, "loss")]:
        with pytest.raises(ValueError, match=f"differs in .*{words}"):
            run(tmp_path / "run", **change)

    ticks = iter(range(20))
    run(tmp_path / "rate", 1, optimizer=optax.adam(1e-3))
    with pytest.raises(ValueError, match="optimizer"):
        run(tmp_path / "rate", 1, optimizer=optax.adam(1e-2))

    ticks = iter(range(20))
    stored, _ = run(shutil.copy(FIXTURE, tmp_path))
    np.testing.assert_allclose(stored.step_sizes, whole.step_sizes, rtol=1e-3)


@pytest.mark.parametrize(
    ("model", "data", "options", "words"),
    [
        (None, (X, Y), {"loss": lambda model, x, y: (model(y) - x) ** 2}, "one real number"),
        (None, (A.T, X, Y), {}, r"x of shape \(batch, 16\)"),
        (eqx.nn.Linear(M, N, key=KEY), (A, X, Y), {}, "with_matrix"),
        (eqx.nn.Linear(M, N, key=KEY), Y, {}, "y alone"),
        (eqx.nn.Linear(M, N, key=KEY), (X, Y), {"layerwise": True}, "needs an Unrolled"),
        (lambda y: y, (X, Y), {}, "Equinox module"),
    ],
)
def test_errors_name_the_cause(model, data, options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        fit(model or Unrolled("ista", A, depth=1), data, KEY, 1, **QUIET, **options)
