"""Each CPU kernel against its JAX definition, on seeded problems of many kinds."""

from functools import partial

import jax
import numpy as np
import pytest
from cases import KINDS, both, matrix
from helpers import problem, true_residual_norm
from sklearn.linear_model import Lasso

import jaxsparse as js
from jaxsparse import Status

pytestmark = pytest.mark.usefixtures("kernels")

VARIANTS = [
    ("ost", {}),
    ("omp", {}),
    ("ols", {}),
    ("mp", {}),
    ("romp", {}),
    ("htp", {}),
    ("ompr", {}),
    ("ompr", {"l": 3, "iterate": "last"}),
    ("subspace_pursuit", {}),
    ("two_stage", {"l": 1}),
    ("cosamp", {}),
    ("iht", {}),
    ("iht", {"step": 1.0}),
]
every_variant = pytest.mark.parametrize(("name", "options"), VARIANTS, ids=str)


def problems(m, n, max_k, dtype, count=50):
    """Noisy problems, some with far more atoms than k, and each with options of its own."""
    rng, drawn = np.random.default_rng([m, n]), []
    for i in range(count):
        A = matrix(rng, KINDS[i % 5], m, n)
        k, norms = rng.integers(max_k + 1), np.linalg.norm(A, axis=0)
        x = rng.standard_normal(n) * (rng.permutation(n) < rng.choice([k, 3 * k]))
        x /= np.where(norms > 0, norms, 1)
        y = A @ x + rng.choice([1e-2, 1e-1]) * rng.standard_normal(m)
        atol, rtol = rng.choice([0, 0.3]) * np.linalg.norm(y), rng.choice([1e-4, 0.1])
        x0 = x * rng.uniform(0.5, 1.5, n) + 0.1 * rng.standard_normal(n) / norms.max()
        drawn.append((A, y, k, atol, rtol, rng.uniform(0.3, 1.2), rng.integers(2 * max_k), x0))
    columns = map(np.stack, zip(*drawn, strict=True))
    return [c.astype(dtype if c.dtype.kind == "f" else np.int32) for c in columns]


def compared(name, options, shape, dtype, warm=False, **shared):
    def solve(A, y, k, atol, rtol, step, max_steps, x0):
        own = options | ({"step": step} if name in ("htp", "ompr") or "step" in options else {})
        # After many steps, rounding decides when `iht` has stopped moving.
        max_steps = max_steps % 8 if name == "iht" else max_steps
        data = {"atol": atol, "rtol": rtol, "max_steps": max_steps, "x0": x0 if warm else None}
        return getattr(js, name)(A, y, k, max_k=shape[2], **data, **own, **shared)

    drawn = problems(*shape, dtype)
    ours, defined = both(jax.vmap(solve), *drawn)
    agree = (
        (ours.indices == defined.indices).all(axis=1)
        & (ours.mask == defined.mask).all(axis=1)
        & (ours.num_steps == defined.num_steps)
        & (ours.status == defined.status)
    )
    slack = 10 * float(np.finfo(dtype).eps) ** 0.5
    gaps = abs(ours.values - defined.values).max(axis=1)
    assert (gaps <= slack * abs(defined.values).max(axis=1))[agree].all()
    for A, y, x, claimed in zip(*drawn[:2], np.asarray(ours.x), ours.residual_norm, strict=True):
        true = np.linalg.norm(y - A.astype(float) @ x)
        assert claimed == pytest.approx(true, rel=slack, abs=slack * float(np.linalg.norm(y)))
    assert len(set(defined.status)) >= 2
    return agree


@every_variant
@pytest.mark.parametrize(
    "shape", [(67, 131, 40), pytest.param((45, 23, 13), marks=pytest.mark.slow)], ids=str
)
def test_in_double_precision_everything_agrees(name, options, shape, x64):
    assert compared(name, options, shape, np.float64).all()


@pytest.mark.slow
@every_variant
def test_in_single_precision_only_near_ties_differ(name, options):
    assert compared(name, options, (53, 97, 19), np.float32).mean() >= 0.94


@pytest.mark.slow
@every_variant
def test_without_normalizing_and_from_a_warm_start(name, options, x64):
    warm = name not in ("ost", "omp", "ols", "mp", "romp")
    assert compared(name, options, (33, 65, 17), np.float64, warm, normalize=False).all()


@every_variant
def test_many_signals_on_a_gram_matrix(name, options, x64):
    rng = np.random.default_rng(0)
    A = matrix(rng, "correlated", 50, 107)  # on which OMP has to start some signals again
    ys = problem(50, 107, 9, dtype=np.float64, batch=(131,))[1] @ A.T
    ys += 0.05 * rng.standard_normal(ys.shape)
    steps = 6 if name == "iht" else 20
    solve = partial(getattr(js, name), k=18, rtol=0.02, max_steps=steps, **options)
    ours, defined = both(solve, A, ys)
    for field in ("indices", "mask", "num_steps", "status"):
        np.testing.assert_array_equal(getattr(ours, field), getattr(defined, field))
    np.testing.assert_allclose(ours.values, defined.values, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("size", [2, 3, 8])
@pytest.mark.parametrize("name", ["omp", "htp"])
def test_consecutive_blocks_are_groups_like_any_others(name, size):
    A, _, ys = problem(60, 13 * 8 * 3, 9, batch=(5,), noise=0.1)
    order = np.random.default_rng(0).permutation(A.shape[1])
    shuffled = getattr(js, name)(A[:, order], ys, 3, groups=order // size)
    found = getattr(js, name)(A, ys, 3, groups=size)
    np.testing.assert_allclose(np.asarray(found.x)[:, order], shuffled.x, atol=1e-4)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("normalize", [True, False])
@pytest.mark.parametrize(("m", "rank"), [(30, 7), (30, 19), (20, 20)])
def test_the_careful_fit_is_the_one_of_least_norm(m, rank, normalize, dtype, x64):
    rng = np.random.default_rng(rank)
    left, right = (np.linalg.qr(rng.standard_normal((size, rank)))[0] for size in (m, 20))
    A = (left * np.geomspace(1, 1e-3, rank)) @ right.T * rng.uniform(1, 30, 20)
    y, units = rng.standard_normal(m), np.linalg.norm(A, axis=0) if normalize else 1
    expected = np.linalg.lstsq(A / units, y, rcond=1e-10)[0] / units
    x = js.ost(A.astype(dtype), y.astype(dtype), 20, normalize=normalize).x
    assert np.linalg.norm(x - expected) <= 2e4 * np.finfo(dtype).eps * np.linalg.norm(expected)


@pytest.mark.parametrize("name", ["omp", "ols", "subspace_pursuit", "cosamp", "ompr"])
def test_nearly_dependent_atoms_fit_as_well_as_by_the_definition(name):
    grid = np.linspace(0, 1, 150, dtype=np.float32)
    A = np.exp(-((grid[:, None] - grid[None, ::2]) ** 2) / 0.02)
    ys = np.random.default_rng(0).standard_normal((40, 150)).cumsum(axis=1).astype(np.float32)
    ours, defined = both(partial(getattr(js, name), k=12, max_steps=12), A, ys)
    residuals = [true_residual_norm(A, ys, solution) for solution in (ours, defined)]
    np.testing.assert_allclose(ours.residual_norm, residuals[0], rtol=0.02)
    assert residuals[0].mean() <= 1.03 * residuals[1].mean()


@pytest.mark.parametrize("name", ["omp", "ols", "htp", "ompr", "cosamp", "iht"])
def test_an_answer_does_not_depend_on_its_neighbours(name):
    """Alone, OMP looks ahead and threads share each product. Together, signals share it."""
    A, _, ys = problem(301, 2003, 70, batch=(14,), noise=0.01)
    solve = partial(getattr(js, name), A, k=60, max_steps=60 if name == "omp" else 9)
    together = jax.tree.leaves(solve(ys))
    for i in (0, 13):
        for ours, alone in zip(together, jax.tree.leaves(solve(ys[i])), strict=True):
            np.testing.assert_array_equal(ours[i], alone)


@pytest.mark.parametrize("name", ["omp", "ompr", "iht"])
def test_bad_traced_numbers_end_alike(name):
    A, x, y = problem(12, 20, 3, noise=0.1)
    good = {"A": A, "y": y, "k": 3, "atol": 0.0, "rtol": 1e-3, "max_steps": 9}
    good |= {} if name == "omp" else {"x0": x[::-1], "step": 0.5}
    changes = [{"k": -1}, {"k": 5}, {"max_steps": -1}, {"max_steps": 0}]
    changes += [{"A": A * np.nan}, {"y": y * np.nan}, {"x0": x + np.inf}]
    if name != "ompr":  # whose choice of atoms after a huge start is made by rounding
        changes += [{key: good[key] * size} for key in ("A", "y") for size in (1e30, 1e-30)]
        changes += [{"step": 1e30}, {"x0": 1e30 * x}]
    changes += [{key: bad} for key in ("atol", "rtol", "step") for bad in (np.nan, np.inf)]
    cases = [good | change for change in changes if change.keys() <= good.keys()]
    stacked = jax.tree.map(lambda *values: np.stack(values), *cases)
    ours, defined = both(jax.vmap(lambda case: getattr(js, name)(max_k=4, **case)), stacked)
    assert {Status.INVALID_K, Status.NONFINITE, Status.MAX_STEPS} <= set(defined.status)
    for found, expected in zip(*map(jax.tree.leaves, (ours, defined)), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-3)


@pytest.mark.parametrize("shape", [(1, 1), (1, 40), (40, 1), (2, 3), (16, 32), (33, 17)], ids=str)
@every_variant
def test_edges_of_the_vector_code(name, options, shape):
    A, _, ys = problem(*shape, 1, batch=(33,))
    solve = partial(getattr(js, name), A, k=min(shape), **options)
    for y in (ys, ys[:2]):
        solution = solve(y)
        assert np.isfinite(solution.x).all()
        if "iterate" not in options:
            assert (solution.residual_norm <= np.linalg.norm(y, axis=1) * 1.0001).all()
        np.testing.assert_allclose(
            solution.residual_norm, true_residual_norm(A, y, solution), rtol=1e-3, atol=1e-4
        )


@pytest.mark.parametrize("name", ["omp", "ols", "htp"])
def test_long_sums_of_equal_terms_keep_their_digits(name):
    A = np.random.default_rng(0).choice(np.float32([-1, 1]), (300_000, 12))
    solution = getattr(js, name)(A, 3 * A[:, 0] + A[:, 3], 5)
    assert solution.status == Status.CONVERGED
    np.testing.assert_allclose(solution.x, 3 * np.eye(12)[0] + np.eye(12)[3], atol=3e-6)


@pytest.mark.parametrize(("name", "normalize"), [("omp", True), ("ompr", False)])
def test_whitening_agrees(name, normalize, x64):
    A, y, k, *_, x0 = problems(21, 50, 6, np.float64, count=30)
    A[::2, 3] *= 1e-3  # which makes whitening amplify the noise
    A[::3, 5], A[::4, 6] = A[::3, 0] - A[::3, 1], 0
    A[7], y[8, 0], y[9] = 0, np.nan, 0
    A[10, 0, 0] = np.inf

    def solve(A, y, k, x0):
        warm = {"x0": x0, "step": 2, "max_steps": 8} if name == "ompr" else {}
        return getattr(js, name)(A, y, k, max_k=6, whiten=True, normalize=normalize, **warm)

    ours, theirs = both(jax.vmap(solve), A, y, k, x0)
    assert {Status.INACCURATE, Status.NONFINITE} < set(theirs.status.tolist())
    for field in ("status", "indices", "num_steps", "values", "residual_norm"):
        np.testing.assert_allclose(getattr(ours, field), getattr(theirs, field), 1e-7, 1e-12)


def test_the_lasso_on_a_tall_table_is_sure_of_its_optimum():
    rng, m = np.random.default_rng(0), 300_000
    A = np.c_[np.ones(m), rng.random((m, 5)) < 0.5]
    y = (A[:, 1] > 0) | (rng.random(m) < 0.2)
    solution = js.lasso(np.float32(A), np.float32(y), 0.03 * m)
    expected = Lasso(0.03, fit_intercept=False, precompute=True, tol=1e-12).fit(A, y).coef_
    assert solution.status == Status.CONVERGED
    np.testing.assert_allclose(solution.x, expected, atol=1e-5)
