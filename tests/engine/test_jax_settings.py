"""Solves under settings of JAX that a caller may have made."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import problem, slow_but_for

import jaxsparse as js

A, X, Y = problem(16, 40, 2, batch=(3,))


def solver(name):
    arguments = {"lasso": (0.1,), "basis_pursuit": ()}.get(name, (2,))
    return lambda A, y: getattr(js, name)(A, y, *arguments).x


@pytest.mark.parametrize(
    "name", slow_but_for("omp", among=["omp", "mp", "iht", "lasso", "basis_pursuit"])
)
def test_strict_promotion_of_dtypes(name, both_paths):
    def results():
        return solver(name)(A, Y), jax.grad(lambda A: solver(name)(A, Y[0]).sum())(A)

    with jax.numpy_dtype_promotion("strict"):
        strict = results()
    jax.tree.map(np.testing.assert_array_equal, strict, results())


def test_x64_within_a_compiled_function(both_paths):
    def error_in_double(A, x):
        with jax.enable_x64(True):
            A, x = A.astype(float), x.astype(float)
            return jnp.abs(js.omp(A, A @ x, 2).x - x).max().astype("f")

    assert (jax.jit(jax.vmap(error_in_double, (None, 0)))(A, X) < 1e-12).all()


@pytest.mark.parametrize("mapped", [False, True])
def test_an_export_takes_any_number_of_signals(mapped):
    solve = jax.vmap(solver("htp"), (None, 0)) if mapped else solver("htp")
    signals = jax.ShapeDtypeStruct((*jax.export.symbolic_shape("batch"), 16), "f")
    exported = jax.export.export(jax.jit(solve), platforms=["cpu", "tpu"])(A, signals)
    for count in (1, 3):
        np.testing.assert_allclose(exported.call(A, Y[:count]), X[:count], atol=1e-5)


def test_an_export_needs_the_shape_of_a():
    (n,) = jax.export.symbolic_shape("n")
    with pytest.raises(TypeError, match="only the size of a batch"):
        jax.export.export(jax.jit(solver("omp")))(jax.ShapeDtypeStruct((16, n), "f"), Y)


@pytest.mark.parametrize("case", ["data", "transform"])
def test_complex128_is_refused_for_a_tpu(case, x64):
    """Lowering needs no compiler, which is what would abort."""
    y = Y[0].astype(float)
    matrix = 1j * A.astype(float) if case == "data" else js.operators.PartialDCT(40, np.arange(16))
    traced = jax.jit(lambda y: js.iht(matrix, y, 2).values).trace(y)
    assert "complex<f64>" in traced.lower(lowering_platforms=("cuda",)).as_text()
    with pytest.raises(TypeError, match="a TPU has no complex128"):
        traced.lower(lowering_platforms=("tpu",))
