"""The kernel for the gradient of a fit, against the definition and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import KEEP, Case, both
from helpers import gaussian, problem
from jax.test_util import check_grads

import jaxsparse as js

pytestmark = pytest.mark.usefixtures("kernels")

KERNEL = "jaxsparse_pull_back"


def loss_of(solution):
    """It weighs each slot and each part of a complex number differently."""
    values = solution.values.ravel()
    weights = gaussian(np.random.default_rng(0), values.shape, values.dtype).astype(values.dtype)
    return (weights * values).real.sum() + solution.residual_norm.sum()


def assert_close(found, expected, rtol):
    for ours, defined in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        for one, other in zip(ours, defined, strict=True):  # matrices differ in scale
            assert np.linalg.norm(one - other) <= rtol * np.linalg.norm(other)


@pytest.mark.parametrize(
    "case",
    [
        Case("omp", "complex joint keep own"),
        pytest.param(Case("htp", "nonnegative groups observed raw"), marks=pytest.mark.slow),
        pytest.param(Case("iht", "joint nonnegative"), marks=pytest.mark.slow),
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:a solve ran out of steps")
def test_with_options(case, x64):
    A, y, *others = case.problems(double=True)
    gradient = jax.grad(lambda A, y: loss_of(case.solve_all(A, y, *others)), (0, 1))
    assert KERNEL in jax.jit(gradient).lower(A, y).as_text()
    assert_close(*both(gradient, A, y), rtol=1e-8)


@pytest.mark.parametrize(
    ("dtype", "normalize"),
    [("D", True), pytest.param("f", False, marks=pytest.mark.slow)],
)
def test_on_dependent_atoms_it_is_that_of_the_fit_of_least_norm(dtype, normalize, x64):
    rng = np.random.default_rng(0)
    A = gaussian(rng, (3, 9, 4), dtype) @ gaussian(rng, (3, 4, 6), dtype) * rng.uniform(1, 3, 6)
    A, y = A.astype(dtype), gaussian(rng, (3, 9), dtype).astype(dtype)

    def loss(A, y):
        return loss_of(jax.vmap(lambda A, y: js.ost(A, y, 6, normalize=normalize))(A, y))

    assert_close(*both(jax.grad(loss, (0, 1)), A, y), rtol=2000 * np.finfo(dtype).eps)


@pytest.mark.slow
def test_against_finite_differences_to_second_order(x64):
    A, _, y = problem(12, 60, 3, dtype=np.complex128, batch=(2,), noise=0.05)
    check_grads(lambda A, y: loss_of(js.omp(A, y, 5, keep=KEEP[-1:])), (A, y), 2, eps=1e-6)


@pytest.mark.parametrize(("in_A", "in_y"), [(1e-15, 1), (1, 1e-25), (1e15, 1e25), (1e-20, 1e-20)])
def test_scale_does_not_matter(in_A, in_y):
    A, _, y = problem(20, 40, 3, batch=(2,), noise=0.05)
    gradient = jax.jit(jax.grad(lambda A, y: js.omp(A, y, 3).values.sum(), (0, 1)))
    of_A, of_y = (
        np.asarray(g, float) for g in gradient(A * np.float32(in_A), y * np.float32(in_y))
    )
    assert_close((of_A * in_A**2 / in_y, of_y * in_A), gradient(A, y), rtol=1e-4)


def test_batches_of_gradients_and_gradients_of_batches():
    A, _, ys = problem(20, 40, 3, batch=(300,), noise=0.05)  # more than the kernel takes at once

    def loss(A, y):
        return (js.omp(A, y, 3).values ** 2).sum()

    each = jax.jit(jax.vmap(jax.grad(loss, (0, 1)), (None, 0)))
    assert KERNEL in each.lower(A, ys).as_text()
    (of_each_A, of_each_y), (of_A, of_ys) = each(A, ys), jax.grad(loss, (0, 1))(A, ys)
    np.testing.assert_allclose(of_each_A.sum(axis=0), of_A, atol=1e-3)
    np.testing.assert_allclose(of_each_y, of_ys, atol=1e-5)
    # One y for several k, and so a sum over an axis that y lacks.
    ks = jnp.arange(1, 4)
    shared = jax.grad(lambda y: jax.vmap(lambda k: js.omp(A, y, k, max_k=3).values)(ks).sum())
    apart = sum(jax.grad(lambda y, k=k: js.omp(A, y, k).values.sum())(ys[0]) for k in (1, 2, 3))
    np.testing.assert_allclose(shared(ys[0]), apart, atol=1e-5)


def test_the_jacobian_in_y_is_the_pseudo_inverse():
    A, _, y = problem(20, 40, 3, noise=0.05)

    def values(y):
        return js.omp(A, y, 3).values

    inverse = np.linalg.pinv(A[:, js.omp(A, y, 3).indices])
    np.testing.assert_allclose(jax.jacrev(values)(y), inverse, atol=1e-5)
    pull_back, cotangent = jax.vjp(values, y)[1], np.ones(3, np.float32)
    (forward,) = jax.linear_transpose(pull_back, cotangent)((y,))
    np.testing.assert_allclose(forward, inverse @ y, atol=1e-5)


def test_a_row_of_nan_and_an_empty_batch_add_nothing():
    A, _, ys = problem(20, 40, 3, batch=(3,), noise=0.05)
    gradient = jax.jit(jax.grad(lambda A, y: jnp.nansum(js.omp(A, y, 3).values)))
    spoilt = np.vstack([ys, np.full((1, 20), np.nan, np.float32)])
    np.testing.assert_array_equal(gradient(A, spoilt), gradient(A, ys))
    assert not gradient(A, ys[:0]).any()


def test_other_platforms_and_exports_get_the_definition():
    A, _, y = problem(20, 40, 3, noise=0.05)
    gradient = jax.jit(jax.grad(lambda y: js.omp(A, y, 3).values.sum()))
    assert "jaxsparse_" not in gradient.trace(y).lower(lowering_platforms=("cuda",)).as_text()
    exported = jax.export.export(gradient)(y)
    assert "custom_call @jaxsparse" not in exported.mlir_module()
