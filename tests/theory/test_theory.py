"""The theory functions against brute force and closed forms."""

import itertools
from importlib import import_module

import jax
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import scipy.optimize
from helpers import problem

import jaxsparse as js
from jaxsparse import theory

KEY = jax.random.key(0)


def spikes_and_sines(m):
    return np.c_[np.eye(m), scipy.linalg.hadamard(m) / m**0.5]


def verdicts(report):
    return {(c.solver, c.quantity): c.verdict for c in report.conditions}


def eigenvalues(A, k):
    blocks = (A[:, list(T)] for T in itertools.combinations(range(A.shape[1]), k))
    return np.array([np.linalg.eigvalsh(B.conj().T @ B) for B in blocks])


def brute_erc(A, T):
    return abs(np.linalg.pinv(A[:, T]) @ np.delete(A, T, axis=1)).sum(axis=0).max()


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_against_brute_force(dtype, x64, monkeypatch):
    monkeypatch.setattr(import_module("jaxsparse.theory.coherence"), "_BLOCK_ENTRIES", 55)
    A = problem(7, 11, 1, dtype=dtype)[0]
    B, gram = A * np.logspace(-9, 9, 11), abs(A.conj().T @ A)
    assert theory.coherence(B) == pytest.approx((gram - np.eye(11)).max())
    assert theory.welch_bound(7, 11) < theory.coherence(B)
    for k in (1, 2, 4):
        subsets = [list(T) for T in itertools.combinations(range(11), k)]
        assert theory.babel(B, k) == pytest.approx(
            max(np.delete(gram[T].sum(axis=0), T).max() for T in subsets)
        )
        assert theory.erc(B, subsets[5]) == pytest.approx(brute_erc(A, subsets[5]))
        values = eigenvalues(A, k)
        alpha, beta = theory.isometry_constants(B, k)
        assert [*alpha, *beta] == pytest.approx([values.min()] * 2 + [values.max()] * 2)
        lower, upper = theory.rip_constant(B, k, key=KEY)
        assert lower == upper == pytest.approx(abs(values - 1).max(), abs=1e-12)
        worst = max(brute_erc(A, T) for T in subsets)
        assert theory.guarantees(B, k).conditions[2].value == pytest.approx((worst, worst))
        lower, upper = theory.guarantees(B, k, max_supports=0).conditions[2].value
        assert lower - 1e-9 <= worst <= upper + 1e-9


@pytest.mark.parametrize("seed", range(4))
def test_the_search_brackets_the_truth_and_beats_sampling(seed):
    A = problem(12, 22, 1, seed)[0]
    values = eigenvalues(A.astype(float), 4)
    alpha, beta = theory.isometry_constants(A, 4, jax.random.key(seed), max_supports=0)
    assert alpha.lower <= values.min() <= alpha.upper + 1e-6 <= np.quantile(values[:, 0], 0.001)
    assert beta.upper >= values.max() >= beta.lower - 1e-6 >= np.quantile(values[:, -1], 0.999)
    assert beta.upper == pytest.approx(1 + theory.babel(A, 3))


def test_closed_forms():
    A = np.c_[np.eye(16), np.fft.fft(np.eye(16))]
    assert theory.coherence(A) == pytest.approx(1 / 4) and theory.babel(A, 0) == 0
    assert theory.babel(A, 5) == pytest.approx(5 / 4)
    assert theory.erc(A, np.arange(32) < 3) == pytest.approx(3 / 4)
    angles = np.pi * np.arange(3) / 3
    assert theory.coherence([np.cos(angles), np.sin(angles)]) == pytest.approx(
        theory.welch_bound(2, 3)
    )
    assert jax.vmap(theory.coherence)(np.stack([A, 2 * A])).tolist() == pytest.approx([0.25] * 2)


def test_degenerate_matrices():
    A = np.array([[1.0, 0, 0, 2], [0, 1, 0, 0]])
    assert theory.coherence(A) == 1 and theory.coherence(A[:, :3]) == theory.coherence([[2.0]]) == 0
    assert theory.erc(A, [0, 3]) == theory.erc(A, [0, 1, 2]) == np.inf
    assert theory.rip_constant(A[:, :3], 1) == (1, 1)
    for B in (A, A[:, :3], 0 * A):
        assert "holds" not in verdicts(theory.guarantees(B, 1)).values()


def test_memory_stays_far_below_the_gram_matrix():
    A = jax.ShapeDtypeStruct((1000, 50_000), np.float32)
    for function in (theory.coherence, lambda A: theory.babel(A, 50)):
        assert jax.jit(function).lower(A).compile().memory_analysis().temp_size_in_bytes < 6e8


@pytest.mark.slow
def test_the_report_gives_each_verdict_where_it_is_due():
    A = spikes_and_sines(256)  # μ = 1/16, so δ(s) lies between √⌊s²/4⌋/16 and (s − 1)/16
    assert verdicts(theory.guarantees(A, 8))["omp", "μ"] == "holds"
    assert verdicts(theory.guarantees(A, 9))["omp", "μ"] == "fails"
    report = theory.guarantees(A, 2)
    assert verdicts(report) == {
        ("ost", "μ"): "holds",
        ("omp", "μ"): "holds",
        ("omp", "the ERC of every support"): "holds",
        ("omp", "δ(k + 1)"): "holds",
        ("romp", "ε(2k)"): "fails",
        ("iht", "δ(3k)"): "holds",
        ("iht", "β(2k)/α(2k)"): "holds",
        ("cosamp", "δ(2k)"): "fails",
        ("cosamp", "δ(4k)"): "cannot be certified",
        ("subspace_pursuit", "δ(3k)"): "holds",
        ("htp", "δ(2k)"): "holds",
        ("ompr", "δ(2k) + δ(2)/2"): "holds",
        ("ompr with hashing", "δ(2k)"): "holds",
        ("two_stage", "δ(2k + 1)"): "holds",
        ("basis_pursuit", "ε(3k)"): "holds",
        ("basis_pursuit", "δ(2k)"): "holds",
    }
    assert all(words in str(report) for words in ["sufficient only", "matrix=A", "Corollary 9"])
    assert set(verdicts(theory.guarantees(problem(40, 200, 1)[0], 10)).values()) == {"fails"}
    assert theory.guarantees(A, 12, support=range(12)).conditions[2].verdict == "holds"


def test_the_certified_iht_steps_recover():
    A, x = spikes_and_sines(256), np.zeros(512)
    x[[3, 300]] = 1, -0.01
    steps = theory.iht_steps(A, 2)
    assert steps.recovers == pytest.approx((1 / (1.5 * 13 / 16), 16 / 19))
    for step in steps.recovers:
        np.testing.assert_allclose(js.iht(A, A @ x, 2, step=step).x, x, atol=1e-4)
    assert theory.iht_steps(A, 3).recovers is None


@pytest.mark.parametrize(("k", "n"), [(1, 1000), (30, 100), (95, 100)])
def test_statistical_dimension_against_its_integral(k, n):
    def bound(tau):
        tail = scipy.integrate.quad(lambda z: (z - tau) ** 2 * np.exp(-(z**2) / 2), tau, np.inf)[0]
        return k * (1 + tau**2) + (n - k) * (2 / np.pi) ** 0.5 * tail

    least = scipy.optimize.minimize_scalar(bound, bounds=(0, 10)).fun
    assert theory.statistical_dimension(k, n) == pytest.approx(least)
    assert theory.l1_phase_transition(least / n) == pytest.approx(k / least)


def test_l1_phase_transition():
    found = theory.l1_phase_transition([0, 0.11, 0.31, 0.5, 0.8, 1])
    np.testing.assert_allclose(found, [0, 0.195, 0.295, 0.386, 0.573, 1], atol=1e-3)
    assert theory.statistical_dimension([0, 7], 7).tolist() == [0, 7]


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: theory.coherence([1.0, 2.0]), r"\(m, n\) matrix"),
        (lambda: theory.coherence([[np.nan]]), "must be finite"),
        (lambda: theory.babel(np.eye(3), 3), "n − 1 = 2"),
        (lambda: theory.erc(np.eye(3), [0, 0]), "distinct"),
        (lambda: theory.erc(np.eye(3), [0.5]), "vector of integers"),
        (lambda: theory.rip_constant(np.eye(3), 4), "n = 3"),
        (lambda: jax.jit(lambda A: theory.rip_constant(A, 1))(np.eye(3)), "A is traced"),
        (lambda: theory.l1_phase_transition(2), "from 0 to 1"),
        (lambda: theory.statistical_dimension(5, 3), "k = 5 and n = 3"),
    ],
)
def test_errors_name_the_cause(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()


@pytest.mark.parametrize("seed", range(4))
def test_an_erc_of_exactly_1_is_never_certified(seed):
    a, v = problem(9, 2, 1, seed)[0].T
    report = theory.guarantees(np.stack([a, a + 1e-4 * v, a], 1), 2, support=[0, 1])
    assert report.conditions[2].verdict == "cannot be certified"
