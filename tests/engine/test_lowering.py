"""What a CPU can prove about accelerators: that programs lower for them, and what they hold."""

import math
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
from operators.test_operators import CASES, ESTIMATED
from search.test_search import BUILDERS

import jaxsparse as js
from jaxsparse.solvers import NAMES

pytestmark = pytest.mark.filterwarnings("ignore:this solve takes an SVD")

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
    return text


def solver(name, k=3, **options):
    arguments = {"lasso": (0.1,)}.get(name, (k,) if name in (*SOLVERS, "somp") else ())
    return lambda A, y: getattr(js, name)(A, y, *arguments, **options)


def lowered_text(function, platform, *shapes, dtype=np.float32):
    arguments = (jax.ShapeDtypeStruct(shape, dtype) for shape in shapes)
    return jax.jit(function).trace(*arguments).lower(lowering_platforms=(platform,)).as_text()


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_a_solver_and_its_gradient_on_many_signals(name):
    def loss(A, Y):
        return (solver(name, 8)(A, Y).values ** 2).sum()

    shapes = [(1024, 2048), (10 if name == "somp" else 10_000, 1024)]
    arguments = (jax.ShapeDtypeStruct(shape, np.float32) for shape in shapes)
    text = check_lowering(jax.value_and_grad(loss, (0, 1)), *arguments)
    tensors = set(re.findall(r"tensor<([\dx]+)x[fi]32>", text))
    assert "dot_general" in text
    assert 2**23 <= max(4 * math.prod(map(int, shape.split("x"))) for shape in tensors) <= 2**30


@pytest.mark.parametrize("shared", ["keep", "x0", "operator"])
def test_a_batch_of_matrices_stays_a_batch_beside_a_shared_array(shared):
    def solve(A, y):
        options = {"keep": {"keep": [0]}, "x0": {"x0": np.ones(200)}}.get(shared, {})
        weights = js.operators.Diagonal(np.ones(200))
        return js.htp(A @ weights if shared == "operator" else A, y, 3, **options).x

    text = lowered_text(jax.vmap(solve), "cuda", (77, 40, 200), (77, 40))
    assert re.search(r"dot_general.*tensor<77x(40x200|200x40)x", text)


@pytest.mark.parametrize(("name", "k"), [("omp", 3), ("ols", 3), ("iht", 512), ("tuned_ist", 0)])
def test_a_tpu_is_asked_for_no_64_bit_bitcast(name, k, x64, monkeypatch):
    monkeypatch.setenv("JAXSPARSE_NATIVE", "0")
    gradient = jax.grad(lambda A, y: solver(name, k)(A, y).x.sum())
    tpu, cpu = (
        lowered_text(gradient, on, (600, 2048), (600,), dtype=float) for on in ("tpu", "cpu")
    )
    assert re.search(r"bitcast_convert.*64>", cpu) and not re.search(r"bitcast_convert.*64>", tpu)


def test_what_a_tpu_runs_instead_gives_the_same(x64, monkeypatch):
    B, _, y = problem(600, 2048, 30, dtype=np.float64, noise=0.01)
    monkeypatch.setenv("JAXSPARSE_NATIVE", "0")

    def answers():
        jax.clear_caches()
        calls = [("omp", 9), ("iht", 512), ("tuned_ist", 0)]
        return [solver(name, k, max_steps=9)(B, 1e-9 * y).x for name, k in calls]

    expected, choose = answers(), jax.lax.platform_dependent

    def as_on_a_tpu(*arguments, tpu=None, **branches):
        return tpu(*arguments) if tpu else choose(*arguments, **branches)

    monkeypatch.setattr(jax.lax, "platform_dependent", as_on_a_tpu)
    np.testing.assert_allclose(answers(), expected, rtol=1e-9)
    jax.clear_caches()


@pytest.mark.parametrize(
    "name", ["ols", "romp", "iht", "lasso", "basis_pursuit", "tuned_ist", "vamp"]
)
def test_float32_stays_so_in_x64_mode(name, x64):
    traced = jax.make_jaxpr(jax.grad(lambda A: solver(name)(A, Y[0]).x.sum()))(A)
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
    ("method", "k"),
    [("iht", 3), ("ompr", 3), *((name, None) for name in ("na_alista", "lamp", "lista", "vamp"))],
)
def test_a_training_step(method, k):
    model, optimizer = js.learn.Unrolled(method, A, k, depth=2), optax.adam(0.1)
    learning, frozen = eqx.partition(model, model.trainable())

    def step(learning, frozen, state, x, y):
        gradient = jax.grad(lambda p: js.learn.nmse_db(eqx.combine(p, frozen)(y), x))(learning)
        return eqx.apply_updates(learning, optimizer.update(gradient, state)[0])

    check_lowering(step, learning, frozen, optimizer.init(learning), X, Y)


def test_whitening_with_a_schedule():
    check_lowering(lambda A, y: js.htp(A, y, 3, step=[1, 2], momentum=0.5, whiten=True).x, A, Y)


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
