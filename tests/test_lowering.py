"""What a CPU can prove about accelerators: that programs lower for them, and what they hold."""

import re
import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import SOLVERS, bodies, problem
from test_operators import CASES, ESTIMATED
from test_search import BUILDERS

import jaxsparse as js
from jaxsparse.solvers import NAMES

A, X, Y = problem(16, 40, 3, batch=(3,))


def equations(jaxpr):
    for equation in jaxpr.eqns:
        yield equation
        for inner in bodies(equation):
            yield from equations(inner)


def check_lowering(function, *arguments):
    export = jax.export.export(jax.jit(function), platforms=["cuda", "tpu"])
    text = export(*arguments).mlir_module()
    assert "callback" not in text and "lapack" not in text and "f64>" not in text
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", text)
    assert all("HIGHEST" in product for product in products)
    return len(products)


@pytest.mark.parametrize("name", NAMES)
def test_a_solver_and_its_gradient(name):
    arguments = {"lasso": (0.1,)}.get(name, (3,) if name in (*SOLVERS, "somp") else ())

    def loss(A, Y):
        return (getattr(js, name)(A, Y, *arguments).x ** 2).sum()

    assert check_lowering(jax.value_and_grad(loss, (0, 1)), A, Y) > 0


@pytest.mark.parametrize(
    "name", ["ols", "romp", "iht", "lasso", "basis_pursuit", "tuned_ist", "vamp"]
)
def test_float32_stays_so_in_x64_mode(name, x64):
    arguments = {"lasso": (0.1,)}.get(name, (3,) if name in SOLVERS else ())
    traced = jax.make_jaxpr(jax.grad(lambda A: getattr(js, name)(A, Y[0], *arguments).x.sum()))(A)
    dtypes = {str(getattr(v.aval, "dtype", "")) for e in equations(traced.jaxpr) for v in e.outvars}
    assert "float32" in dtypes and "float64" not in dtypes


def test_complex_kept_and_nonnegative_solves():
    def solve(A, y):
        return js.htp(A, 1j * y, 3, keep=[0]).x, js.omp(A, y, 3, nonnegative=True).x

    check_lowering(solve, A, Y[0])


def test_operators():
    built = [build() for name, (build, _) in (CASES | ESTIMATED).items() if name != "lineax tree"]

    def use(operators):
        return [
            (op.rmv(op.mv(jnp.ones(op.shape[1], op.dtype))), op.column_norms(op.dtype))
            for op in operators
        ]

    check_lowering(use, built)
    photo = js.operators.PartialDCT(4096, np.arange(2000)) @ js.operators.Wavelet(
        (64, 64), "haar", 1
    )
    gradient = jax.grad(lambda y, op: js.htp(op, y, 600).residual_norm)
    check_lowering(gradient, np.ones(2000, np.float32), photo)


@pytest.mark.parametrize("kind", BUILDERS)
def test_an_index(kind):
    index = BUILDERS[kind](A, candidates=12)
    check_lowering(lambda A, y, index: js.ompr(A, y, 3, search=index).x, A, Y[0], index)


@pytest.mark.parametrize(
    ("method", "k"), [("iht", 3), ("ompr", 3), ("alista", None), ("vamp", None)]
)
def test_a_training_step(method, k):
    model, optimizer = js.learn.Unrolled(method, A, k, depth=2), optax.adam(0.1)
    learning, frozen = eqx.partition(model, model.trainable())

    def step(learning, frozen, state, x, y):
        gradient = jax.grad(lambda p: js.learn.nmse_db(eqx.combine(p, frozen)(y), x))(learning)
        return eqx.apply_updates(learning, optimizer.update(gradient, state)[0])

    check_lowering(step, learning, frozen, optimizer.init(learning), X, Y)


def test_the_layout_follows_the_platform_that_is_lowered_for():
    trials = jax.jit(jax.vmap(lambda A, y: js.mp(A, y, 3).x))
    shapes = (jax.ShapeDtypeStruct(shape, np.float32) for shape in [(7, 400, 2000), (7, 400)])
    traced = trials.trace(*shapes)
    for platform, wide in [("cpu", False), ("cuda", True), ("tpu", True)]:
        text = traced.lower(lowering_platforms=(platform,)).as_text()
        assert bool(re.search(r"dot_general.*tensor<7x400x2000xf32>", text)) == wide


def test_an_exported_solve_runs_without_jaxsparse(tmp_path):
    exported = jax.export.export(jax.jit(lambda A, Y: js.htp(A, Y, 3).x))(A, Y)
    (tmp_path / "solve").write_bytes(exported.serialize())
    np.savez(tmp_path / "problem.npz", A=A, Y=Y, X=js.htp(A, Y, 3).x)
    script = """if True:
        import sys, jax, numpy as np
        solve = jax.export.deserialize(bytearray(open("solve", "rb").read()))
        A, Y, X = np.load("problem.npz").values()
        np.testing.assert_allclose(solve.call(A, Y), X, atol=1e-5)
        assert "jaxsparse" not in sys.modules
    """
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
