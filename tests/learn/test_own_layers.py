"""A user's layers and algorithms: unrolled on any A, trained, and stored without their code."""

from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from helpers import problem

import jaxsparse as js
from jaxsparse import extend as ex
from jaxsparse import operators as ops
from jaxsparse.learn import Layer, Unrolled, fit, load, nmse_db, save

FIXTURE = Path(__file__).parents[1] / "fixtures" / "model-format-2.npz"
KEY = jax.random.key(0)
M, N, K = 32, 64, 5
A, X, Y = problem(M, N, K, batch=(700,))
DCT = ops.PartialDCT(N, np.random.default_rng(0).permutation(N)[:M], key=KEY)


class HeavyBall(Layer):
    step: jax.Array
    threshold: jax.Array
    momentum: jax.Array

    def init(self, A, y):
        return jnp.zeros(A.shape[1], y.dtype)

    def __call__(self, A, y, x, before):
        z = x + self.step * A.rmv(y - A.mv(x)) + self.momentum * (x - before)
        return js.soft_threshold(z, jnp.abs(self.threshold)), x


class Gate(eqx.Module):
    network: eqx.nn.MLP


class Gated(Layer):
    gate: Gate
    sizes: dict
    extra: object = None

    def __call__(self, A, y, x, state):
        r = y - A.mv(x)
        step = jax.nn.sigmoid(self.gate.network(jnp.abs(r).mean(keepdims=True))[0])
        return js.soft_threshold(x + step * A.back(r), self.sizes["threshold"]), state


class Damped(ex.Algorithm):
    size: jax.Array

    def step(self, A, problem, state):
        z = state.x.added_to(self.size * A.rmv(state.residual))
        return ex.State.at(A, problem, ex.thresholded(z, problem.k, problem.max_k))


def heavy_ball():
    return HeavyBall(jnp.array(0.15), np.float32(0.05), jnp.array(0.0))


def gated(**options):
    network = eqx.nn.MLP(1, 1, 3, 1, jax.nn.tanh, key=KEY)
    return Gated(Gate(network), {"threshold": jnp.array(0.1), "name": "é"}, **options)


def every_operator():
    """A product of all classes whose fields a file holds. It is 8×8."""
    sparse = scipy.sparse.diags([np.arange(1, 9, dtype="f")], [0])
    unitary = (
        ops.PartialHadamard(8) @ ops.PartialDCT(8, signs=[1, -1] * 4).H @ ops.Wavelet(8, "haar")
    )
    wide = ops.Union(ops.Identity(8), ops.Hinge(8).with_column_norms(2.0))
    tall = np.eye(wide.shape[1], 8, dtype="f") + np.float32(0.01)
    filtered = ops.Convolution(8, np.array([1, 0.5], "f"), "circular") @ ops.SparseMatrix(sparse)
    fourier = ops.PartialFourier(8).H @ ops.Diagonal(np.ones(8, "f")) @ ops.PartialFourier(8)
    return (0.1 * unitary) @ wide @ tall @ filtered @ fourier


@pytest.mark.parametrize("B", [A, DCT], ids=["matrix", "operator"])
def test_a_layer_with_state_gains_8_db(B):
    ys = X @ np.asarray(B if B is A else B.as_matrix()).T
    start = Unrolled(heavy_ball(), B, depth=10)
    model, log = fit(start, (X[:500], ys[:500]), KEY, 150, tune=False, progress=False)
    assert nmse_db(model(ys[500:]), X[500:]) < nmse_db(start(ys[500:]), X[500:]) - 8
    assert len(set(model.layers.momentum.tolist())) == 10 and log.constant_step is None


@pytest.mark.parametrize("tied", [False, True])
def test_a_layer_sees_a_and_y_as_given(tied, x64):
    B, _, y = problem(M, N, K, dtype=complex)
    B, y = B * np.linspace(0.2, 1.2, N), 7 * y
    model = Unrolled(HeavyBall(*jnp.array([0.3, 0.2, 0.4])), B, depth=3, tied=tied)
    assert model.layers.step.shape == (() if tied else (3,))
    x = before = np.zeros(N)
    for found in model.iterates(y):
        z = x + 0.3 * B.conj().T @ (y - B @ x) + 0.4 * (x - before)
        before, x = x, z * np.maximum(1 - 0.2 / abs(z), 0)
        np.testing.assert_allclose(found, x, atol=1e-12)


def test_a_network_inside_a_layer_learns_and_survives_its_file(tmp_path):
    start = Unrolled(gated(), A, depth=3, weights="analytic")
    model, _ = fit(start, (X, Y), KEY, 20, tune=False, progress=False)
    old, new = (each.layers.gate.network.layers[0].weight for each in (start, model))
    assert new.shape == (3, 3, 1) and (new != old).all() and (model.W == start.W).all()
    save(tmp_path / "model", model)
    for code in (Gated, gated()):
        assert eqx.tree_equal(load(tmp_path / "model", code), model)


def test_an_algorithm_unrolls_and_its_fields_are_learned(tmp_path):
    start = Unrolled(Damped(jnp.array(0.1)), 3 * A, K, depth=4)
    solution = js.iht(3 * A, Y[:9], K, step=0.1, max_steps=4, iterate="last")
    np.testing.assert_allclose(start(Y[:9]), solution.x, atol=1e-6)
    model, _ = fit(start, (X / 3, Y), KEY, 20, progress=False)
    assert nmse_db(model(Y), X / 3) < nmse_db(start(Y), X / 3) - 6
    save(tmp_path / "model", model)
    assert eqx.tree_equal(load(tmp_path / "model", Damped), model)


def test_an_algorithm_sees_the_scale_of_the_columns_and_of_y():
    class Shrinking(ex.DenseAlgorithm):
        lam: jax.Array

        def step(self, A, problem, state):
            z = state.x.values + A.rmv(state.residual)
            return ex.State.at(A, problem, ex.shrunk(z, self.lam * A.scale / problem.y_scale))

    model = Unrolled(Shrinking(jnp.array(5.0)), 2 * np.eye(4), depth=1)
    assert model([4.0, -3, 2, 1]).tolist() == [0.75, -0.25, 0, 0]


def test_layers_after_an_algorithm_has_stopped_change_nothing():
    from jaxsparse.solvers.omp import OMP

    found = Unrolled(OMP(), A, 2, depth=4)(Y[0])
    np.testing.assert_allclose(found, js.omp(A, Y[0], 2).x, atol=1e-5)


def test_format_2_gives_its_output():
    model = load(FIXTURE, Gated)
    expected = Unrolled(model.layers, every_operator(), depth=2, tied=True)
    y, stored = (
        np.arange(8.0),
        [0.57664, 0.40166, -0.13011, 0.63275, -0.65885, 0.52078, -0.71455, 3.04235],
    )
    np.testing.assert_allclose(model(y), expected(y), atol=1e-5)
    np.testing.assert_allclose(model(y).real, stored, atol=1e-4)


def test_code_that_a_file_cannot_hold_is_asked_for(tmp_path):
    operator = ops.from_function(lambda x: x[:M], (M, N))
    model = Unrolled(gated(extra=lambda x: x), operator, depth=2)
    save(path := tmp_path / "model", model)
    for code, options, words in [
        (None, {}, "unrolls your Gated; pass that class"),
        (HeavyBall, {}, "unrolls your Gated"),
        (Gated, {}, "pass that operator as A"),
        (Gated, {"A": operator}, "<lambda>, which is code; pass an instance"),
    ]:
        with pytest.raises(TypeError, match=words):
            load(path, code, **options)
    with pytest.raises(ValueError, match="name = 'é', and yours has 'e'"):
        load(
            path, eqx.tree_at(lambda layer: layer.sizes["name"], gated(extra=len), "e"), A=operator
        )
    loaded = load(path, gated(extra=model.layers.extra), A=operator)
    assert eqx.tree_equal(loaded, model)


class Forgetful(Layer):
    step: jax.Array

    def __call__(self, A, y, x, state):
        return x, x


class Terse(Forgetful):
    def __call__(self, A, y, x, state):
        return x


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: Unrolled(HeavyBall, A), "pass an instance"),
        (lambda: Unrolled(heavy_ball(), A, 16), "HeavyBall takes no k"),
        (lambda: Unrolled(heavy_ball(), A, step=0.5), "takes no step"),
        (lambda: Unrolled(Forgetful(jnp.ones(())), A)(Y[0]), r"init\(self, A, y\)"),
        (lambda: Unrolled(Terse(jnp.ones(())), A)(Y[0]), r"a pair \(x, state\)"),
        (lambda: fit(Unrolled(HeavyBall(0.1, 0.1, 0.0), A), (X, Y), KEY), "nothing to learn"),
        (lambda: fit(heavy_ball(), (X, Y), KEY), "only one step"),
        (lambda: Unrolled(heavy_ball(), A).options(), "this is HeavyBall"),
    ],
)
def test_errors_name_the_cause(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()
