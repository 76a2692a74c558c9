"""Random problems, success rates and their statistics."""

from functools import partial
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from sklearn.linear_model import LogisticRegression, orthogonal_mp

import jaxsparse as js
from jaxsparse import montecarlo as mc
from jaxsparse.ensembles.matrices import random_bits
from jaxsparse.montecarlo.trials import _chunk_size

KEY = jax.random.key(0)
M, N = 24, 48


def row_of(success, k=1, **outcomes):
    zeros = np.zeros(len(success))
    fields = {"error": zeros, "residual": zeros, "steps": zeros, **outcomes}
    outcomes = mc.Outcomes(np.arange(len(success)), np.array(success, bool), **fields)
    return mc.Row("s", 100, 200, k, None, "gaussian", "signs", None, "y", None, 0, outcomes)


def test_the_generator_is_threefry():
    inner = jax.random.wrap_key_data(jax.random.bits(KEY, (2,), jnp.uint32))
    np.testing.assert_array_equal(random_bits(KEY, 2, 99)[0], jax.random.bits(inner, (99,)))


def test_matrices():
    gaussian, bernoulli, fourier = (
        np.asarray(mc.problem(KEY, 200, 300, 1, name).A)
        for name in ("gaussian", "bernoulli", "fourier")
    )
    for A in (gaussian, bernoulli, fourier):
        np.testing.assert_allclose(np.linalg.norm(A, axis=0), 1, rtol=1e-5)
    assert scipy.stats.kstest(gaussian.ravel() * 200**0.5, "norm").pvalue > 0.01
    for A in (gaussian, bernoulli):  # dependent entries would move the Marchenko–Pastur edge
        assert np.linalg.norm(A, 2) == pytest.approx(1 + 1.5**0.5, rel=0.03)
    np.testing.assert_allclose(abs(bernoulli), 200**-0.5, rtol=1e-6)
    rows = np.round(-np.angle(fourier[:, 1]) * 300 / (2 * np.pi)).astype(int) % 300
    assert len(set(rows)) == 200
    np.testing.assert_allclose(fourier * 200**0.5, np.fft.fft(np.eye(300))[rows], atol=1e-4)


def test_fourier_phases_do_not_overflow():
    A = np.asarray(mc.problem(KEY, 2, 100_003, 1, "fourier").A)
    np.testing.assert_allclose(A[:, 1:], A[:, :-1] * A[:, 1:2] * 2**0.5, atol=1e-5)


def test_signals():
    def draw(signal, **options):
        keys = jax.random.split(KEY, 400)
        A, x, y = jax.vmap(lambda key: mc.problem(key, M, N, 5, signal=signal, **options))(keys)
        np.testing.assert_allclose(y, np.einsum("tmn,tn->tm", A, x), atol=1e-5)
        assert ((x != 0).sum(axis=1) == 5).all()
        assert scipy.stats.chisquare(np.count_nonzero(x, axis=0)).pvalue > 0.01
        return np.asarray(x[x != 0]).reshape(400, 5)

    assert (draw("flat") == 1).all()
    signs = draw("signs")
    assert (abs(signs) == 1).all() and abs(signs.mean()) < 0.1
    assert scipy.stats.kstest(draw("gaussian").ravel(), "norm").pvalue > 0.01
    sizes = np.sort(abs(draw("compressible", p=0.8)))[:, ::-1]
    np.testing.assert_allclose(sizes, np.tile(np.arange(1, 6) ** -1.25, (400, 1)), rtol=1e-5)


def test_noise_has_its_exact_level_and_changes_nothing_else():
    clean = mc.problem(KEY, M, N, 5)
    A, x, y = mc.problem(KEY, M, N, 5, snr_db=20)
    assert (A == clean.A).all() and (x == clean.x).all()
    assert np.linalg.norm(y - clean.y) == pytest.approx(0.1 * np.linalg.norm(clean.y), rel=1e-4)
    _, x, y = mc.problem(KEY, 8, 8, 3, 2 * np.eye(8), snr_db=6, noise="x")
    assert np.linalg.norm(y / 2 - x) == pytest.approx(10**-0.3 * 3**0.5, rel=1e-4)


def test_a_problem_is_the_same_for_old_keys_and_in_64_bits():
    expected = mc.problem(KEY, M, N, 5, signal="gaussian", snr_db=20)
    with jax.enable_x64(True):
        found = mc.problem(jax.random.PRNGKey(0), M, N, 5, signal="gaussian", snr_db=20)
    assert found.y.dtype == np.float64
    for a, b in zip(found, expected, strict=True):
        np.testing.assert_allclose(np.asarray(a), b, atol=1e-5)


def test_only_a_few_numbers_of_each_trial_leave_the_device(as_on_a_tpu, monkeypatch):
    fetch, shapes = jax.device_get, set()

    def recorded(tree):
        shapes.update(np.shape(leaf) for leaf in jax.tree.leaves(tree))
        return fetch(tree)

    monkeypatch.setattr(jax, "device_get", recorded)
    row = mc.success_rate(js.omp, KEY, M, N, 2, 9, chunk_size=9, devices=jax.devices()[:1])
    assert shapes == {(9,)} and row.successes == 9


def test_an_accelerators_chunks_follow_its_memory():
    cell = SimpleNamespace(m=400, n=2000, matrix=SimpleNamespace(fixed=None))
    small, large = (_chunk_size(cell, 1, 10**7, None, gib * 2**30) for gib in (8, 64))
    assert large == pytest.approx(8 * small, rel=0.01)
    assert 2**33 / 16 < 4 * 400 * 2000 * small < 2**33 / 4


def test_trials_are_the_public_problems_at_any_chunk_size():
    errors = []
    for trial in range(11):
        A, x, y = map(np.asarray, mc.problem(jax.random.fold_in(KEY, trial), M, N, 6, snr_db=30))
        errors.append(np.linalg.norm(orthogonal_mp(A, y, n_nonzero_coefs=6) - x) / 6**0.5)
    for chunk_size in (1, 4):
        row = mc.success_rate(
            js.omp, KEY, M, N, 6, 11, snr_db=30, tolerance=0.1, chunk_size=chunk_size
        )
        np.testing.assert_allclose(row.outcomes.error, errors, rtol=1e-3)
        assert 0 < row.successes == sum(np.array(errors) <= 0.1) < row.trials == 11
        assert row.steps == 6 and row.residual > 0


@pytest.mark.parametrize(
    "solver",
    [
        "omp",
        partial(js.omp, max_k=8),
        lambda A, y, k, **options: js.omp(A, y, k, **options),
        lambda A, y, sparsity: js.omp(A, y, sparsity).x,
        lambda A, y: js.omp(A, y, 6),
        lambda A, y, k: orthogonal_mp(A, y, n_nonzero_coefs=k),
        lambda A, y, *, k=1, max_k: orthogonal_mp(A, y, n_nonzero_coefs=k),
    ],
    ids=["name", "partial", "traced", "static", "absent", "numpy", "keywords"],
)
def test_any_function_with_a_solvers_signature(solver):
    expected = mc.success_rate(js.omp, KEY, M, N, 6, 12)
    row = mc.success_rate(solver, KEY, M, N, 6, 12)
    np.testing.assert_allclose(row.outcomes.error, expected.outcomes.error, atol=1e-4)
    assert mc.paired_difference(row, expected).value == 0


def test_a_solver_is_traced_afresh_in_each_run():
    def scaled_adjoint(A, y):
        return factor * y @ A

    rates = []
    for factor in (1, 2):  # noqa: B007
        rates.append(mc.success_rate(scaled_adjoint, KEY, 4, 4, 1, 2, matrix=np.eye(4)).rate)
    assert rates == [1, 0]


def test_own_ensembles_another_k_and_success_by_support():
    def halving(key, n, k):
        return jnp.zeros(n).at[:k].set(0.5 ** jnp.arange(k))

    for matrix in (np.eye(12), lambda key, m, n: jax.random.permutation(key, jnp.eye(n))):
        run = partial(mc.success_rate, js.omp, KEY, 12, 12, 10, 3, matrix=matrix, signal=halving)
        assert run(success="support").rate == 1
        assert run(solver_k=8).rate == 1 and run(solver_k=8, success="support").rate == 0
        assert run(solver_k=8).error == pytest.approx(0.5**8, rel=0.05)


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"key": 0}, TypeError, r"jax.random.key\(0\)"),
        ({"k": 25}, ValueError, r"min\(m, n\) = 24"),
        ({"matrix": "gausian"}, ValueError, "did you mean 'gaussian'"),
        ({"matrix": np.eye(3)}, ValueError, r"shape \(3, 3\)"),
        ({"matrix": "fourier", "m": 50}, ValueError, "at most n = 48 rows"),
        ({"signal": lambda key, n, k: jnp.ones(k)}, ValueError, r"must return shape \(48,\)"),
        ({"snr_db": "20"}, TypeError, "snr_db must be"),
        ({"rtoll": 1}, ValueError, "did you mean 'rtol'"),
        ({"max_k": 2}, ValueError, "max_k = 2"),
        ({"solver": lambda A, y, k: js.omp(A, y, k, max_k=2)}, ValueError, "INVALID_K"),
        ({"solver": lambda A, y, k: y}, TypeError, r"an x of shape \(48,\)"),
        ({"solver": lambda A, y, k: 1 / 0}, ZeroDivisionError, "division"),
    ],
)
def test_errors_name_the_cause(change, error, words):
    arguments = {"solver": js.omp, "key": KEY, "m": M, "n": N, "k": 6, "trials": 12}
    with pytest.raises(error, match=words):
        mc.success_rate(**arguments | change)


@pytest.mark.parametrize("successes", [0, 1, 17, 30])
def test_wilson_interval(successes):
    expected = scipy.stats.binomtest(successes, 30).proportion_ci(method="wilson")
    assert row_of(np.arange(30) < successes).interval == pytest.approx(tuple(expected))


def test_paired_differences():
    rng = np.random.default_rng(0)
    a, b = rng.random((2, 20))
    found = mc.paired_difference(row_of(a, residual=a), row_of(b, residual=b), "residual")
    assert found[1:] == pytest.approx(tuple(scipy.stats.ttest_rel(a, b).confidence_interval()))
    intervals = [
        mc.paired_difference(row_of(u < 0.6), row_of(u < 0.5)) for u in rng.random((500, 80))
    ]
    assert 0.93 < np.mean([low <= 0.1 <= high for _, low, high in intervals]) < 0.995
    with pytest.raises(ValueError, match="not paired: one has k = 1"):
        mc.paired_difference(row_of(a), row_of(b, k=2))


def test_transition_agrees_with_logistic_regression_and_covers_the_truth():
    rng, ks, covered = np.random.default_rng(0), np.arange(10, 61, 5), 0
    for _ in range(60):
        success = rng.random((len(ks), 50)) < 1 / (1 + np.exp((ks[:, None] - 33) / 4))
        value, low, high = mc.transition(map(row_of, success, ks))
        fit = LogisticRegression().fit(ks.repeat(50)[:, None], success.ravel())
        assert value == pytest.approx(-fit.intercept_[0] / fit.coef_[0, 0], abs=0.1)
        assert high - low < 4
        covered += low <= 33 <= high
    assert covered >= 52


def test_transition_when_rates_are_all_or_nothing():
    def rows(edge):
        return [row_of([k < edge] * 50, k) for k in (10, 20, 30, 40)]

    value, low, high = mc.transition(rows(25), "rho")
    assert value == pytest.approx(0.25, abs=1e-3) and 0.2 < low < 0.22 and 0.28 < high < 0.3
    assert np.isnan(mc.transition(rows(50))).all()


def test_the_ompr_papers_contrast():
    def rate(solver, k):
        return mc.success_rate(solver, KEY, 400, 800, k, 4, max_k=160).rate

    assert [rate(solver, 100) for solver in (js.omp, js.ompr, js.htp)] == [0, 1, 1]
    assert [rate(solver, 160) for solver in (js.omp, js.ompr, js.htp)] == [0, 0, 0]
