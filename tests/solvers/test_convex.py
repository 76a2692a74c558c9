"""The ℓ1 family against LARS, `linprog`, scikit-learn and the conditions for an optimum."""

import warnings
from functools import cache
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from helpers import gaussian, problem, relative_error
from scipy.optimize import brentq, linprog
from sklearn import linear_model

import jaxsparse as js
from jaxsparse import Status

pytestmark = pytest.mark.usefixtures("x64")

KINDS = ["gaussian", "correlated", "offset", "polynomial", "rows", "columns", "copies"]
WIDE, SQUARE, TALL = (30, 70), (24, 24), (50, 12)
slow = pytest.mark.slow
every_shape = pytest.mark.parametrize("shape", [WIDE, SQUARE, TALL], ids=str)
both_precisions = pytest.mark.parametrize("dtype", [np.float32, np.float64])
M, N = WIDE
WEIGHTS = np.r_[0, 0, np.geomspace(0.3, 3, N - 2)]


@pytest.fixture
def by_products(monkeypatch):
    """As on a large problem."""
    monkeypatch.setattr("jaxsparse.solvers.convex.common._MOST_ACTIVE_ATOMS", 0)


def matrix(kind, m, n, rng):
    A = rng.standard_normal((m, n))
    if kind == "correlated":
        for j in range(1, n):
            A[:, j] = 0.95 * A[:, j - 1] + 0.3 * A[:, j]
    if kind == "offset":
        A += rng.choice([30, 1000])
    if kind == "polynomial":
        A = np.linspace(0, 1, m)[:, None] ** np.arange(n)
    if kind in ("rows", "columns"):
        A *= 10 ** rng.uniform(-3, 3, (m, 1) if kind == "rows" else n)
    if kind == "copies":
        A[:, 1::2], A[:, 0] = A[:, ::2], 0
    return A


@cache
def instances(shape):
    """A, y without and with noise, lam and sigma, all exact in float32. Four of each kind."""
    (m, n), rng, drawn = shape, np.random.default_rng(shape), []
    for kind in KINDS:
        for k, noise, share in [(3, 0.01, 0.1), (3, 1e-3, 1e-3), (10, 0.05, 0.01), (6, 0.01, 1e-4)]:
            A = matrix(kind, m, n, rng).astype("f").astype(float)
            clean = A @ (rng.standard_normal(n) * (rng.permutation(n) < k))
            error = rng.standard_normal(m)
            sigma = noise * np.linalg.norm(clean)
            y = (clean + 0.9 * sigma * error / np.linalg.norm(error)).astype("f").astype(float)
            drawn.append((A, clean, y, np.float32(share * abs(y @ A).max()), np.float32(sigma)))
    return [np.stack(column).astype(float) for column in zip(*drawn, strict=True)]


def objective(A, y, lam, x):
    return np.linalg.norm(A @ x - y) ** 2 / 2 + (lam * abs(x)).sum()


def lars(A, y, lam, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        path = linear_model.lars_path(A, y, alpha_min=lam / len(A), method="lasso", **options)
    return path[2][:, -1]


def lars_to_the_noise(A, y, sigma, **options):
    top = abs(y @ A).max()

    def miss(log_share):
        return np.linalg.norm(y - A @ lars(A, y, top * np.exp(log_share), **options)) - sigma

    return lars(A, y, top * np.exp(brentq(miss, -16, 0, xtol=1e-13)), **options)


def check_lassos(shape, dtype, wrap=lambda A: A, surely_ok=8):
    As, _, ys, lams, _ = instances(shape)
    solve = jax.vmap(lambda A, y, lam: js.lasso(wrap(A), y, lam, max_steps=5000))
    found = jax.device_get(solve(*(v.astype(dtype) for v in (As, ys, lams))))
    for A, y, lam, x, ok in zip(As, ys, lams, np.asarray(found.x, float), found.ok, strict=True):
        if ok:
            best, slack = lars(A, y, lam), 1e-4 if dtype == np.float32 else 1e-8
        else:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                model = linear_model.Lasso(lam / len(A), fit_intercept=False)
                best, slack = model.fit(A.astype(dtype), y.astype(dtype)).coef_, 1e-6
        assert objective(A, y, lam, x) <= (1 + slack) * objective(A, y, lam, best)
    assert found.ok[:surely_ok].all() and found.ok.mean() > 0.7


@every_shape
@both_precisions
def test_the_lasso_is_optimal_or_says_so(shape, dtype, kernels):
    check_lassos(shape, dtype)


@pytest.mark.parametrize(
    ("shape", "dtype"),
    [(WIDE, np.float32), (TALL, np.float64), pytest.param(SQUARE, np.float32, marks=slow)],
    ids=str,
)
def test_so_is_the_lassos_definition(shape, dtype, monkeypatch):
    monkeypatch.setenv("JAXSPARSE_NATIVE", "0")
    check_lassos(shape, dtype)


@pytest.mark.parametrize(
    ("shape", "dtype"), [(WIDE, np.float32), pytest.param(TALL, np.float64, marks=slow)], ids=str
)
def test_so_it_is_on_an_operator(shape, dtype):
    check_lassos(shape, dtype, js.operators.as_operator, surely_ok=4)


@cache
def precise_pursuits(shape):
    As, _, ys, _, sigmas = instances(shape)
    with mock.patch("jaxsparse.solvers.convex.common._MOST_ACTIVE_ATOMS", 1024):
        return np.asarray(jax.vmap(js.basis_pursuit)(As, ys, sigmas).x)


def check_pursuits(shape, dtype, least_ok):
    As, cleans, ys, _, sigmas = instances(shape)
    cases = [np.r_[pair].astype(dtype) for pair in [(As, As), (cleans, ys), (0 * sigmas, sigmas)]]
    solve = jax.vmap(lambda A, y, sigma: js.basis_pursuit(A, y, sigma, max_steps=5000))
    found = jax.device_get(solve(*cases))
    precise = precise_pursuits(shape)
    for i in np.flatnonzero(found.ok):
        A, y, sigma, x = (np.asarray(v[i], float) for v in (*cases, found.x))
        kind = KINDS[i // 4 % len(KINDS)]
        assert np.linalg.norm(y - A @ x) <= sigma + 1e-4 * (
            sigma or np.linalg.norm(y)
        ) + 1e-5 * np.linalg.norm(y)
        if kind in ("polynomial", "offset") and not sigma:
            continue  # where the optimum changes with the last bit of y
        if sigma:
            r = y - A @ np.asarray(
                precise[i - len(As)]
            )  # any vector gives a lower bound, by duality
            bound = (r @ y - sigma * np.linalg.norm(r)) / abs(r @ A).max()
        else:
            rows = np.linalg.norm(A, axis=1)[:, None]
            clean = cleans[i] / rows[:, 0]
            bound = linprog(np.ones(2 * len(x)), A_eq=np.c_[A, -A] / rows, b_eq=clean).fun
        assert abs(x).sum() <= (1 + 5e-4) * bound
    assert found.ok.reshape(2, -1)[:, :4].all() and found.ok.mean() > least_ok


@every_shape
@both_precisions
def test_basis_pursuit_is_optimal_or_says_so(shape, dtype, kernels):
    check_pursuits(shape, dtype, 0.8)


@pytest.mark.parametrize("shape", [WIDE, pytest.param(TALL, marks=slow)], ids=str)
def test_so_is_its_definition(shape, monkeypatch):
    monkeypatch.setenv("JAXSPARSE_NATIVE", "0")
    check_pursuits(shape, np.float32, 0.8)


@slow
def test_so_is_splitting(by_products):
    check_pursuits(WIDE, np.float32, 0.45)


@pytest.mark.parametrize("form", ["lasso", "basis_pursuit"])
@pytest.mark.parametrize("nonnegative", [False, pytest.param(True, marks=slow)])
def test_a_kernel_takes_the_steps_of_the_definition(form, nonnegative, kernels, monkeypatch):
    As, _, ys, lams, sigmas = (v[:8] for v in instances(WIDE))

    def solve(A, y, lam, sigma, cap):
        if form == "lasso":
            start = js.hard_threshold(y @ A / (A**2).sum(axis=0), 4) / 4
            return js.lasso(A, y, lam * WEIGHTS, nonnegative=nonnegative, x0=start, max_steps=cap)
        return js.basis_pursuit(A, y, sigma, WEIGHTS, nonnegative, max_steps=cap)

    def both_caps():
        return jax.vmap(jax.vmap(solve, (0, 0, 0, 0, None)), (None,) * 4 + (0,))(
            As, ys, lams, sigmas, np.array([2, 99])
        )

    ours = both_caps()
    monkeypatch.setenv("JAXSPARSE_NATIVE", "0")
    defined = both_caps()
    np.testing.assert_array_equal(ours.status, defined.status)
    np.testing.assert_allclose(ours.x[0], defined.x[0], atol=1e-7)
    np.testing.assert_allclose(ours.x[1][ours.ok[1]], defined.x[1][ours.ok[1]], atol=1e-7)
    assert (ours.status[0] == Status.MAX_STEPS).any() and ours.ok[1].sum() >= 4


@pytest.mark.parametrize("wrap", [np.asarray, js.operators.as_operator], ids=["matrix", "operator"])
def test_more_steps_never_give_a_worse_lasso(wrap):
    t = np.linspace(0, 1, 200)
    A, y = np.vander(t, 12, increasing=True).astype("f"), np.sin(6 * t).astype("f")
    caps = np.array([0, 1, 2, 3, 30, 300, 3000, 50_000])
    found = jax.vmap(lambda cap: js.lasso(wrap(A), y, 0.01, max_steps=cap).x)(caps)
    values = np.array([objective(A.astype(float), y, 0.01, np.asarray(x, float)) for x in found])
    assert (np.diff(values) <= 1e-5 * values[1:]).all()
    best = objective(A.astype(float), y, 0.01, lars(A.astype(float), y.astype(float), 0.01))
    assert values[-1] == pytest.approx(best, rel=1e-4)


@pytest.mark.parametrize("wrap", [np.asarray, js.operators.as_operator], ids=["matrix", "operator"])
def test_the_support_and_the_derivative_are_those_of_the_optimum(wrap):
    A, _, y = problem(50, 150, 6, noise=0.05)
    B, z, lam = A.astype(float), y.astype(float), float(1e-3 * abs(y @ A).max())
    x, slope = jax.jvp(lambda lam: js.lasso(wrap(A), y, lam).x, (lam,), (1.0,))
    np.testing.assert_array_equal(x != 0, abs(lars(B, z, lam)) > 1e-12)
    assert relative_error(slope, (lars(B, z, 1.0001 * lam) - lars(B, z, lam)) / (1e-4 * lam)) < 0.01


@pytest.mark.parametrize("stored", [np.asarray, scipy.sparse.csr_array], ids=["dense", "sparse"])
def test_rows_in_other_units_change_nothing(stored):
    A, x, _ = problem(M, N, 5)
    B = A * np.where(np.arange(M) < 8, np.float32(1e5), 1)[:, None]
    found = js.basis_pursuit(stored(B), B @ x)
    assert found.ok and relative_error(found.x, x) < 1e-4 and found.mask.sum() == 5


@pytest.mark.slow
def test_splitting_owns_up_to_rows_that_it_cannot_see():
    A, x, _ = problem(M, N, 5, dtype=np.complex64)
    B = A * np.where(np.arange(M) < 8, np.float32(1e6), 1)[:, None]
    assert relative_error(js.basis_pursuit(B, B @ x).x, x) < 1e-4
    traced = jax.jit(lambda sigma: js.basis_pursuit(B, B @ x, sigma))(0.0)
    assert relative_error(traced.x, x) > 0.01 and not traced.ok


@pytest.mark.parametrize("products", [False, True])
@pytest.mark.parametrize("nonnegative", [False, True])
def test_weights_and_signs(products, nonnegative, request):
    if products:
        request.getfixturevalue("by_products")
    A, x, noise = problem(M, N, 14, dtype=np.float64)
    y = A @ abs(x)
    both = np.c_[A, -A * (not nonnegative)]
    found = js.basis_pursuit(A, y, weights=WEIGHTS, nonnegative=nonnegative)
    best = linprog(np.r_[WEIGHTS, WEIGHTS], A_eq=both, b_eq=y).fun
    assert found.ok and WEIGHTS @ abs(found.x) == pytest.approx(best, rel=1e-4)

    y, weights = y + 0.05 * noise, WEIGHTS + 0.1
    found = js.basis_pursuit(A, y, 0.3, weights, nonnegative)
    best = lars_to_the_noise(A / weights, y, 0.3, positive=nonnegative)
    assert found.ok and found.residual_norm == pytest.approx(0.3, rel=1e-4)
    assert weights @ abs(found.x) == pytest.approx(abs(best).sum(), rel=1e-4)

    x = np.asarray(js.lasso(A, y, 0.02 * WEIGHTS, nonnegative=nonnegative).x)
    c, used = (y - A @ x) @ A, x != 0
    np.testing.assert_allclose(c[used], (0.02 * WEIGHTS * np.sign(x))[used], atol=1e-10)
    assert ((c if nonnegative else abs(c)) <= 0.02 * WEIGHTS + 1e-10).all()
    assert (x.min() >= 0) == nonnegative


def test_l2_and_channels_match_scikit_learn():
    A, _, ys = problem(M, N, 5, dtype=np.float64, batch=(3,), noise=0.05)
    A = A * np.linspace(0.5, 2, N)
    settings = {"alpha": 0.5 / M, "l1_ratio": 0.1, "fit_intercept": False, "tol": 1e-14}
    theirs = linear_model.ElasticNet(max_iter=10**5, **settings).fit(A, ys.T).coef_
    found = js.lasso(A, ys, 0.05, l2=0.45)
    np.testing.assert_allclose(found.x, theirs, atol=1e-8)
    assert found.ok.all() and found.mask.sum(axis=1).max() > M
    theirs = linear_model.MultiTaskElasticNet(max_iter=10**5, **settings).fit(A, ys.T).coef_
    np.testing.assert_allclose(js.lasso(A, ys, 0.05, 0.45, joint=True).x, theirs, atol=1e-8)


def test_complex_basis_pursuit_with_noise_is_a_lasso():
    A, _, y = problem(M, N, 5, dtype=np.complex128, noise=0.02)
    expected = js.lasso(A, y, 0.05)
    found = js.basis_pursuit(A, y, float(expected.residual_norm), gap_tol=1e-9)
    assert found.ok and relative_error(found.x, expected.x) < 1e-4


def test_constraints_that_are_loose_or_cannot_be_met(both_paths):
    A, _, y = problem(*TALL, 3, dtype=np.float64, noise=0.1)
    misfit = np.linalg.lstsq(A, y)[1].item() ** 0.5
    sigmas = np.array([2 * np.linalg.norm(y), 1.01 * misfit, 0.99 * misfit, 0, -1])
    found = jax.vmap(lambda sigma: js.basis_pursuit(A, y, sigma))(sigmas)
    expected = [Status.CONVERGED] * 2 + [Status.INACCURATE, Status.STATIONARY, Status.INVALID_INPUT]
    assert found.status.tolist() == expected and not found.mask[0].any()
    np.testing.assert_allclose(found.x[3], np.linalg.lstsq(A, y)[0], atol=1e-9)


@pytest.mark.parametrize("wrap", [np.asarray, js.operators.as_operator], ids=["matrix", "operator"])
def test_a_wild_start_does_no_harm(wrap):
    A, _, y = problem(M, N, 5, noise=0.05)
    starts = np.outer([0, 1e4, 1e12, 1e25], np.cos(np.arange(N))).astype("f")
    found = js.lasso(wrap(A), np.stack([y] * 4), 0.05, x0=starts)
    assert found.ok.all() and abs(found.x - found.x[:1]).max() < 1e-5


@pytest.mark.slow
def test_extreme_weights():
    tiny = np.array([1e-8, 1e-15, 1e-20, 1e-100])
    found = jax.vmap(lambda s: js.lasso(jnp.diag(jnp.array([1, s])), [1.0, 1.0], 0, l2=1))(tiny)
    assert found.ok.all() and np.allclose(found.x, np.c_[[0.5] * 4, tiny], rtol=1e-6, atol=1e-20)

    A, x, y = problem(16, 40, 3, dtype=np.complex128)
    excluding = np.where(np.arange(40) == np.argmin(abs(x)), 1e8, 1)
    weights = np.stack([np.ones(40), excluding, np.arange(40) % 2, np.zeros(40)])
    found = jax.vmap(lambda w, sigma: js.basis_pursuit(A, y, sigma, w))(
        weights, np.r_[0.05, 0.05, 0, 0]
    )
    assert found.ok.all() and relative_error(found.x[1], found.x[0]) < 1e-3
    assert found.residual_norm[2:].max() < 1e-4 and not found.x[2, 1::2].any()


def test_a_silent_channel_has_the_support_and_a_derivative():
    def silent(y):
        return js.lasso(np.eye(2), jnp.stack([jnp.array([2.0, 0.0]), y]), 0.5, joint=True).x[1]

    np.testing.assert_allclose(jax.jacfwd(silent)(np.zeros(2)), [[0.75, 0], [0, 0]], atol=1e-8)


def test_exact_ties_leave_no_rounding_in_the_support(kernels):
    A = np.c_[np.eye(16), scipy.linalg.hadamard(16) / 4, -np.eye(16)].astype("f")
    ys = np.random.default_rng(0).integers(-2, 3, (600, 16)).astype("f")
    found = js.lasso(A, ys, 0.5)
    assert found.ok.all() and abs(found.values[found.mask]).min() > 2e-7


def test_the_path():
    A, _, ys = problem(M, N, 5, dtype=np.float64, batch=(2,), noise=0.05)
    lams, path = js.lasso_path(A, ys, 13)
    assert lams[0] == pytest.approx(abs(ys @ A).max()) and lams[-1] / lams[0] == pytest.approx(1e-3)
    assert path.ok.all() and not path.x[0].any() and path.x[1].any()
    np.testing.assert_allclose(
        path.x, [[lars(A, y, lam) for y in ys] for lam in np.array(lams)], atol=1e-8
    )
    lams, path = js.lasso_path(A, ys[0], 3, weights=WEIGHTS)
    assert path.support[0].tolist() == (WEIGHTS == 0).tolist()
    assert js.lasso(A, ys[0], 0.99 * lams[0] * WEIGHTS).mask.sum() == 3


DIFFERENTIATED = {
    "lam for each atom": lambda A, y, w, t: js.lasso(A, y, 0.05 * w * t),
    "l2": lambda A, y, w, t: js.lasso(A, y, 0.05 * w, l2=t, gap_tol=0),
    "joint": lambda A, y, w, t: js.lasso(
        A, jnp.stack([y, y[::-1]]), t * w / 9, joint=True, gap_tol=0
    ),
    "sigma": lambda A, y, w, t: js.basis_pursuit(A, y, 0.2 * t, w, gap_tol=1e-13),
    "path": lambda A, y, w, t: js.lasso_path(A, y, jnp.array([0.2, 0.1]) * t, weights=w)[1],
}


@pytest.mark.parametrize(
    ("form", "dtype"),
    [
        *((form, np.float64) for form in DIFFERENTIATED),
        *(pytest.param(form, np.complex128, marks=slow) for form in ("joint", "sigma")),
    ],
)
def test_derivatives_in_everything(form, dtype):
    A, _, y = problem(12, 20, 3, 1, dtype, noise=0.05)
    rng, w = np.random.default_rng(0), np.linspace(0.5, 2, 20)
    point = (A * w[::-1], 3 * y, w, 1.0)
    direction = (
        gaussian(rng, A.shape, dtype),
        gaussian(rng, 12, dtype),
        rng.standard_normal(20),
        1.0,
    )

    def loss(*point):
        solution = DIFFERENTIATED[form](*point)
        return (solution.x.real @ np.cos(np.arange(20))).sum() + solution.residual_norm.sum()

    both = jax.jit(jax.value_and_grad(loss, range(4)))
    for i, (gradient, move) in enumerate(zip(both(*point)[1], direction, strict=True)):
        ahead, behind = (
            both(*point[:i], point[i] + h * move, *point[i + 1 :])[0] for h in (1e-6, -1e-6)
        )
        slope = float(ahead - behind) / 2e-6
        assert abs(slope) > 1e-3 and (gradient * move).sum().real == pytest.approx(slope, rel=1e-4)


def test_gradient_descent_tunes_lam():
    A, _, y = problem(90, 80, 6, dtype=np.float64, noise=0.05)

    @jax.jit
    @jax.value_and_grad
    def validation_loss(log_lam):
        x = js.lasso(A[:50], y[:50], jnp.exp(log_lam)).x
        return jnp.log(((A[50:] @ x - y[50:]) ** 2).mean())

    log_lam = jnp.log(0.3)
    first = validation_loss(log_lam)[0]
    for step in range(60):
        log_lam -= 2 / (2 + step) * validation_loss(log_lam)[1]
    grid = [
        np.log(((A[50:] @ lars(A[:50], y[:50], lam) - y[50:]) ** 2).mean())
        for lam in np.geomspace(3e-3, 0.3, 30)
    ]
    assert validation_loss(log_lam)[0] < min(min(grid) + 0.02, first - 0.5)


def test_reweighting_recovers_far_more():
    rates = [
        js.montecarlo.success_rate(
            name, jax.random.key(0), 100, 200, 44, 20, signal="gaussian", progress=False
        ).rate
        for name in ("basis_pursuit", "reweighted_l1", "irls")
    ]
    assert min(rates[1:]) >= rates[0] + 0.3


def test_reweighting_follows_its_papers():
    A, _, y = problem(M, N, 20, dtype=np.float64)
    weights, offset = np.ones(N), None
    for _ in range(3):
        x = np.subtract(*np.split(linprog(np.r_[weights, weights], A_eq=np.c_[A, -A], b_eq=y).x, 2))
        offset = offset or 0.2 * abs(x).max()
        weights = 1 / (abs(x) + offset)
    np.testing.assert_allclose(js.reweighted_l1(A, y, rounds=2).x, x, atol=1e-8)

    noisy = js.irls(A, y + 0.1 * np.cos(np.arange(M)))
    assert noisy.ok and noisy.mask.sum() <= M
    x = np.linalg.lstsq(A, y)[0]
    variances = ((x / abs(x).max()) ** 2 + 1) ** 0.75
    x = variances * (A.T @ np.linalg.solve(A * variances @ A.T, y))
    assert relative_error(js.irls(A, y, max_steps=1).x, x) < 1e-3


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda A, y: js.lasso(A, y, np.ones(3)), f"each of the {N} atoms"),
        (lambda A, y: js.lasso(A, y, -WEIGHTS), r"lam\[2\] is -0.3"),
        (lambda A, y: js.lasso(A, y, 1, l2=-1), "l2 = -1"),
        (lambda A, y: js.lasso(A, 1j * y, 1, nonnegative=True), "needs real"),
        (lambda A, y: js.basis_pursuit(A, y, np.nan), "sigma = nan"),
        (lambda A, y: js.reweighted_l1(A, y, -1), "sigma = -1"),
        (lambda A, y: js.lasso_path(A, y, 0.1), "a count or a vector"),
        (lambda A, y: js.lasso_path(A, y, [1, -1]), r"lams\[1\]"),
        (lambda A, y: js.lasso_path(A, y, atol=1), "no option 'atol'"),
        (lambda A, y: js.lasso_path(A, y * np.nan), "y must be finite"),
        (lambda A, y: js.irls(A, y, 2), "from 0 to 1"),
    ],
)
def test_errors_name_the_cause(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call(*problem(M, N, 3)[::2])


def test_dependent_kept_columns_leave_room_for_the_rest(both_paths, x64):
    A, _, ys = problem(12, 30, 12, dtype=np.float64, batch=(20,))
    repeated = np.c_[A, A[:, 0], 0 * A[:, 0]]
    found = js.basis_pursuit(repeated, ys, keep=[0, 30, 31])
    assert (found.status == Status.CONVERGED).all() and (found.residual_norm < 1e-10).all()
    for x, y in zip(np.asarray(found.x), ys, strict=True):
        costs = np.tile(np.arange(30) > 0, 2)
        least = linprog(costs, A_eq=np.c_[A, -A], b_eq=y).fun
        assert abs(x[1:30]).sum() == pytest.approx(least)
