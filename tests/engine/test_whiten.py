"""The option `whiten`, against whitening by hand."""

import jax
import numpy as np
import pytest
import scipy.linalg
from helpers import problem, relative_error, slow_but_for, true_residual_norm

import jaxsparse as js
from jaxsparse import Status
from jaxsparse import extend as ex
from jaxsparse import operators as ops
from jaxsparse.cli import main
from jaxsparse.solvers.omp import OMP

KINDS = ["ost", "mp", "omp", "ols", "romp", "cosamp", "subspace_pursuit", "iht", "htp", "ompr"]


def by_hand(A, y, normalize=True):
    unit = A / np.linalg.norm(A, axis=0) if normalize else A
    values, vectors = np.linalg.eigh(unit @ unit.conj().T)
    L = (vectors / values**0.5).conj().T
    return L @ A, y @ L.T


def fit_on(A, y, support):
    x = np.zeros(A.shape[1], A.dtype)
    x[support] = np.linalg.lstsq(A[:, support], y)[0]
    return x


def skewed(dtype=float, batch=(6,), noise=0.02):
    A, _, y = problem(30, 60, 9, dtype=dtype, batch=batch, noise=noise)
    mixing = np.eye(30) + 0.2
    return (mixing @ A * np.linspace(0.2, 5, 60)).astype(dtype), (y @ mixing.T).astype(dtype)


def conditioned(condition, seed=0):
    left, _, right = np.linalg.svd(np.random.default_rng(seed).normal(size=(60, 120)), False)
    A = left * np.geomspace(1, 1 / condition, 60) @ right
    return (A / np.linalg.norm(A, axis=0)).astype("f")


def check_against_by_hand(name, A, ys, **options):
    solution = getattr(js, name)(A, ys, 9, whiten=True, **options)
    white = getattr(js, name)(*by_hand(A, ys, options.get("normalize", True)), 9, **options)
    expected = [fit_on(A, *each) for each in zip(ys, np.asarray(white.support), strict=True)]
    np.testing.assert_allclose(solution.x, expected, atol=1e-8)
    np.testing.assert_allclose(solution.residual_norm, true_residual_norm(A, ys, solution))
    return solution, white


@pytest.mark.parametrize("name", slow_but_for("omp", "htp", among=KINDS))
def test_it_takes_the_whitened_support_and_fits_as_given(name, x64):
    solution, white = check_against_by_hand(name, *skewed(), max_steps=30)
    np.testing.assert_array_equal(solution.status, white.status)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dtype", "options"),
    [
        (complex, {"keep": [3, 50], "history": True, "max_steps": 4, "iterate": "last"}),
        (float, {"normalize": False, "step": [1.5, 2.5], "momentum": 0.3, "max_steps": 6}),
    ],
)
def test_with_other_options(dtype, options, x64):
    solution, _ = check_against_by_hand("htp", *skewed(dtype), **options)
    if solution.history:
        np.testing.assert_allclose(solution.history.values[:, -1], solution.values)
        np.testing.assert_allclose(solution.history.residual_norm[:, -1], solution.residual_norm)


def test_the_tolerance_is_on_the_given_system(x64):
    A, y = skewed(batch=())
    order = np.asarray(js.omp(*by_hand(A, y), 12).indices)
    norms = [np.linalg.norm(y - A @ fit_on(A, y, order[:k])) for k in (5, 6)]
    solution = js.omp(A, y, atol=np.mean(norms), whiten=True)
    assert solution.indices[solution.mask].tolist() == order[:6].tolist()
    assert solution.status == Status.CONVERGED


@pytest.mark.usefixtures("both_paths")
def test_it_rescues_zeros_and_ones_with_dependent_rows_at_any_scale():
    rng = np.random.default_rng(0)
    A = rng.integers(2, size=(60, 120)).astype("f")
    A = np.vstack([A, A[:3] + A[3:6], 0 * A[:1]])
    x = rng.uniform(1, 2, (20, 120)).astype("f") * (rng.random((20, 120)).argsort() < 14)
    assert js.htp(A, x @ A.T, 14).status.tolist().count(Status.CONVERGED) < 5
    for scale in (1, 1e-25, 1e25):
        solution = js.htp(scale * A, scale * x @ A.T, 14, whiten=True)
        assert solution.status.tolist().count(Status.CONVERGED) >= 18
        assert np.median([relative_error(*pair) for pair in zip(solution.x, x, strict=True)]) < 1e-5


def test_amplified_noise_is_never_ok():
    rng = np.random.default_rng(1)
    x = rng.choice([-1, 1], (30, 120)) * (rng.random((30, 120)).argsort() < 6)
    for condition, noise, recovered in [
        (1e3, 0, 30),
        (1e3, 1e-5, 30),
        (1e3, 3e-3, 0),
        (1e5, 1e-3, 0),
    ]:
        A = conditioned(condition)
        ys = (x @ A.T + noise * rng.standard_normal((30, 60))).astype("f")
        solution = js.subspace_pursuit(A, ys, 6, whiten=True)
        right = (np.asarray(solution.support) == (x != 0)).all(axis=1)
        assert right[np.asarray(solution.ok)].all() and solution.ok.sum() >= recovered
        assert recovered or (not right.all() and Status.INACCURATE in solution.status.tolist())


@pytest.mark.parametrize("name", slow_but_for("htp", among=["htp", "omp", "stomp", "tuned_iht"]))
def test_one_weak_sensor_gives_no_wrong_answer_that_is_ok(name):
    A, x, _ = problem(30, 60, 4, batch=(32,))
    A[3] *= 1e-3
    x, noise = np.sign(x), 0.004 * np.random.default_rng(1).normal(size=(32, 30))
    options = {"htp": {"k": 4}, "omp": {"atol": 0.03}}.get(name, {})
    solution = getattr(js, name)(A, x @ A.T + noise, whiten=True, **options)
    wrong = np.linalg.norm(solution.x - x, axis=1) > 0.3
    assert wrong.sum() > 8 and not (wrong & solution.ok).any()


@pytest.mark.slow
def test_diagnose_suggests_it_where_it_helps(tmp_path, capsys):
    ones = np.random.default_rng(0).integers(2, size=(8, 40))
    for A, words in [
        (ones, "Try whiten"),
        (ones * np.r_[1e-3, np.ones(7)][:, None], "amplify noise"),
    ]:
        np.save(tmp_path / "A.npy", A)
        assert main(["diagnose", str(tmp_path / "A.npy")]) == 0 and words in capsys.readouterr().out
    np.save(tmp_path / "A.npy", np.c_[np.eye(8), scipy.linalg.hadamard(8)])
    assert (
        main(["diagnose", str(tmp_path / "A.npy")]) == 0 and "hiten" not in capsys.readouterr().out
    )


def test_operators_are_left_alone_or_made_dense_or_refused():
    _, x, _ = problem(32, 64, 6)
    dct = ops.PartialDCT(64, np.random.default_rng(0).permutation(64)[:32], key=jax.random.key(0))
    programs = [
        jax.make_jaxpr(lambda y, w=w: js.iht(dct, y, 6, whiten=w))(dct @ x) for w in (True, False)
    ]
    assert programs[0].eqns[-1].params == programs[1].eqns[-1].params
    uneven = ops.Diagonal(np.geomspace(1, 100, 32, dtype="f")) @ dct
    assert relative_error(js.htp(uneven, uneven @ x, 6, whiten=True).x, x) < 1e-4
    with pytest.raises(ValueError, match=r"dense matrix.*as_matrix"):
        js.htp(ops.Hinge(5000), np.ones(5000), 3, whiten=True)
    with pytest.raises(ValueError, match="an index cannot find them"):
        js.htp(np.eye(4), np.ones(4), 1, whiten=True, search=js.search.Pool(np.eye(4)))
    with pytest.raises(TypeError, match="no option 'whiten'"):
        js.lasso(np.eye(4), np.ones(4), 0.1, whiten=True)


@pytest.mark.slow
def test_the_derivative_is_that_of_the_last_fit(x64):
    A, y = skewed(batch=())
    support = np.flatnonzero(js.cosamp(A, y, 9, whiten=True).support)
    found = jax.grad(lambda A, y: js.cosamp(A, y, 9, whiten=True).x.sum(), (0, 1))(A, y)
    fitted = jax.grad(lambda A, y: jax.numpy.linalg.lstsq(A[:, support], y)[0].sum(), (0, 1))(A, y)
    for ours, expected in zip(found, fitted, strict=True):
        np.testing.assert_allclose(ours, expected, atol=1e-9)


@pytest.mark.slow
def test_other_kinds_of_solver(x64):
    A, ys = skewed()
    white = by_hand(A, ys)
    np.testing.assert_allclose(js.vamp(A, ys, whiten=True).x, js.vamp(*white).x, atol=1e-6)
    joint = js.somp(A, ys, 7, whiten=True)
    assert joint.indices.tolist() == js.somp(*white, 7).indices.tolist()
    assert js.omp(A, ys, 12, nonnegative=True, whiten=True).x.min() == 0
    stepper = ex.Stepper(OMP(), A, ys[0], 3, whiten=True)
    while stepper.running:
        stepper.step()
    np.testing.assert_allclose(stepper.solution().x, js.omp(A, ys[0], 3, whiten=True).x)
    tall, x, y = problem(40, 12, 3, dtype=float)
    np.testing.assert_allclose(js.htp(tall, y, 3, whiten=True).x, x, atol=1e-10)


@pytest.mark.usefixtures("both_paths")
def test_each_matrix_of_a_stack_is_whitened_and_a_bad_one_spoils_no_other():
    A, x, y = map(np.stack, zip(*(problem(20, 40, 3, seed) for seed in range(3)), strict=True))
    A[1, 0, 0] = np.nan
    solution = jax.vmap(lambda A, y: js.ompr(A, y, 3, whiten=True))(A, y)
    assert solution.status.tolist() == [Status.CONVERGED, Status.NONFINITE, Status.CONVERGED]
    np.testing.assert_allclose(solution.x[::2], x[::2], atol=1e-5)
