"""However a batch is written or laid out, each problem gets the answer it would get alone."""

import re

import jax
import numpy as np
import pytest
from helpers import SOLVERS, problem, relative_error, slow_but_for, true_residual_norm

import jaxsparse as js
from jaxsparse import Status


def one_by_one(solver, A, ys, *arguments, **options):
    solutions = [solver(A, y, *arguments, **options) for y in ys]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *solutions)


@pytest.mark.parametrize("name", slow_but_for("omp", "htp", "iht", "romp", among=SOLVERS))
def test_a_batch_on_a_gram_matrix_equals_its_signals_alone(name, x64):
    solver = getattr(js, name)
    A, _, ys = problem(24, 40, 5, dtype=np.complex128, batch=(67,), noise=0.02)
    A = A * np.linspace(0.1, 10, 40)
    together, alone = solver(A, ys, 5, max_steps=12), one_by_one(solver, A, ys, 5, max_steps=12)
    np.testing.assert_allclose(together.x, alone.x, atol=1e-9)
    np.testing.assert_array_equal(together.ok, alone.ok)
    np.testing.assert_allclose(together.residual_norm, true_residual_norm(A, ys, together))


@pytest.mark.parametrize("name", slow_but_for("omp", "htp", "cosamp", "mp", "foba", among=SOLVERS))
def test_nested_vmap_over_a_y_and_k(name):
    def solve(A, y, k):
        return getattr(js, name)(A, y, k, max_k=5, max_steps=8)

    As, _, ys = map(
        np.stack, zip(*(problem(24, 40, 5, s, batch=(3,)) for s in (0, 1)), strict=True)
    )
    ks = np.array([2, 5, 0, 6, -1])
    over_k = jax.vmap(solve, (None, None, 0))
    solution = jax.jit(jax.vmap(jax.vmap(over_k, (None, 0, None)), (0, 0, None)))(As, ys, ks)
    assert (solution.status[:, :, 3:] == Status.INVALID_K).all()
    x = np.asarray(solution.x)
    for a, b, c in np.ndindex(2, 3, 3):
        np.testing.assert_allclose(x[a, b, c], solve(As[a], ys[a, b], ks[c]).x, atol=1e-4)


def test_vmap_with_the_matrix_inside_or_alone():
    As, _, ys = map(np.stack, zip(*(problem(24, 40, 5, s) for s in range(3)), strict=True))
    over_a = jax.vmap(lambda A, y: js.omp(A, y, 5).x, (0, None))
    expected = np.array([[js.omp(A, y, 5).x for A in As] for y in ys])
    np.testing.assert_allclose(jax.vmap(over_a, (None, 0))(As, ys), expected, atol=1e-4)
    As[1, 0, 0] = np.nan
    statuses = jax.vmap(lambda A: js.htp(A, ys[0], 5).status)(As)
    assert (statuses == Status.NONFINITE).tolist() == [False, True, False]


def test_vmap_over_options():
    A, _, y = problem(24, 40, 5)
    steps, atols = np.array([0.2, 0.5]), np.array([0.5, 0.01])

    def solve(step, atol):
        return js.iht(A, y, 5, step=step, atol=atol).x

    expected = [solve(*pair) for pair in zip(steps, atols, strict=True)]
    np.testing.assert_allclose(jax.vmap(solve)(steps, atols), expected, atol=1e-5)


def test_concrete_batch_inside_jit():
    A, x, ys = problem(24, 40, 2, batch=(80,))
    A, ys = jax.device_put((A, ys))
    assert relative_error(jax.jit(lambda: js.omp(A, ys, 2).x)(), js.omp(A, ys, 2).x) < 1e-5
    assert np.median(abs(js.omp(A, ys, 2).x - x).max(axis=1)) < 1e-5


@pytest.mark.parametrize("name", ["omp", "subspace_pursuit"])
def test_a_coherent_dictionary_loses_nothing_in_a_batch(name):
    grid = np.linspace(0, 1, 128)
    A = np.maximum(grid[:, None] - grid[None, :-1], 0).astype(np.float32)
    ys = np.random.default_rng(0).standard_normal((80, 128)).cumsum(axis=1).astype(np.float32)
    solver = getattr(js, name)
    together, alone = solver(A, ys, 20), one_by_one(solver, A, ys, 20)
    residuals = true_residual_norm(A, ys, together)
    np.testing.assert_allclose(together.residual_norm, residuals, rtol=1e-3)
    assert residuals.mean() <= 1.02 * true_residual_norm(A, ys, alone).mean()


@pytest.mark.parametrize("atol", [1e-2, 1e-3, 3e-5])
def test_a_small_tolerance_stops_a_batch_where_it_stops_one_signal(atol):
    A, x, _ = problem(80, 160, 10, batch=(80,))
    ys = (x * 10.0 ** np.random.default_rng(0).uniform(-5, 0, x.shape)) @ A.T
    together, alone = js.omp(A, ys, atol=atol, rtol=0), one_by_one(js.omp, A, ys, atol=atol, rtol=0)
    assert (together.status == Status.CONVERGED).all()
    assert true_residual_norm(A, ys, together).max() <= atol + 1e-6
    np.testing.assert_array_equal(together.num_steps, alone.num_steps)


def test_a_gram_matrix_loses_no_term_near_rounding(monkeypatch):
    monkeypatch.setenv("JAXSPARSE_NATIVE", "0")
    A, x, _ = problem(80, 160, 10, batch=(80,))
    ys = (x * 10.0 ** np.random.default_rng(0).uniform(-7, 0, x.shape)).astype("f") @ A.T
    together, alone = js.omp(A, ys, 30, rtol=0), one_by_one(js.omp, A, ys, 30, rtol=0)
    assert np.median(together.residual_norm / alone.residual_norm) == pytest.approx(1, abs=0.1)


def test_a_wide_matrix_forms_no_gram_matrix():
    A, ys = (jax.ShapeDtypeStruct(s, np.float32) for s in [(32, 20_000), (5000, 32)])
    compiled = jax.jit(lambda A, y: js.omp(A, y, 8)).lower(A, ys).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 20_000**2 * 4 / 10


@pytest.mark.parametrize("batch", [(), (80,)])
def test_new_values_never_compile_again(batch, caplog):
    def compilations(seed, k, atol):
        A, _, y = problem(25, 41, 5, seed, batch=batch)
        caplog.clear()
        with jax.log_compiles():
            js.htp(
                A, y, k, max_k=6, atol=atol, step=1 - atol, max_steps=9 + k
            ).x.block_until_ready()
        return caplog.text.count("Finished XLA compilation")

    assert compilations(0, 5, 0.1) > 0
    assert compilations(1, 4, 0.2) == 0


def test_no_lapack_call_is_batched_on_the_cpu(monkeypatch):
    """Two at once can hang a two-core machine."""
    monkeypatch.setenv("JAXSPARSE_NATIVE", "0")

    def gradient(A, y):
        return jax.grad(lambda y: js.htp(A, y, 5, normalize=False).x.sum())(y)

    shapes = (jax.ShapeDtypeStruct(s, np.float32) for s in [(7, 24, 40), (7, 3, 24)])
    program = (
        jax.jit(jax.vmap(gradient)).trace(*shapes).lower(lowering_platforms=("cpu",)).as_text()
    )
    operands = re.findall(r"@lapack_.* : \(tensor<([\dx]+)xf32>", program)
    assert operands and all(shape.count("x") == 1 for shape in operands)
