"""Each theorem's bound against runs, on matrices small enough to certify."""

import jax
import numpy as np
import pytest

import jaxsparse as js
from jaxsparse import theory

K = 2
KEY = jax.random.key(0)


def frame(m, n, seed=0):
    """Unit columns that are nearly orthogonal, since the null space is nearly flat."""
    rng = np.random.default_rng(seed)
    null = np.c_[np.ones(n), (-1.0) ** np.arange(n)][:, : n - m] + 0.05 * rng.normal(
        size=(n, n - m)
    )
    A = np.linalg.svd(null)[0][:, n - m :].T
    return A / np.linalg.norm(A, axis=0)


def signals(n, signs=False, count=200):
    rng = np.random.default_rng(1)
    x = rng.normal(size=(count, n)) * (rng.random((count, n)).argsort() < K)
    return np.sign(x) if signs else x


A, WIDE_A = frame(23, 24), frame(95, 96)


def errors(solution, x):
    past = jax.device_get(solution.history)
    dense = (past.values[..., None] * (past.indices[..., None] == np.arange(x.shape[1]))).sum(-2)
    return np.linalg.norm(np.concatenate([0 * dense[:, :1], dense], 1) - x[:, None], axis=-1)


@pytest.mark.parametrize(
    ("name", "B", "options"), [("iht", A, {"step": 1}), ("cosamp", WIDE_A, {})]
)
def test_the_error_falls_at_the_lectures_rate(name, B, options, x64):
    bound, x = theory.convergence(name, B, K), signals(B.shape[1])
    solution = getattr(js, name)(
        B, x @ B.T, K, history=True, max_steps=bound.steps(1e-6), **options
    )
    sizes = errors(solution, x)
    assert (sizes[:, 1:] <= bound.rate * sizes[:, :-1] + 1e-12).all()
    assert (sizes[:, -1] <= 1e-6 * sizes[:, 0]).all()
    expected = 0.26 if name == "cosamp" else 2 * theory.rip_constant(B, 3 * K).upper
    assert bound.rate == pytest.approx(expected) and bound.exact_after in (None, 18)


@pytest.mark.parametrize("l", [1, 2])
def test_ompr_gains_its_share_in_each_step_and_bears_noise(l, x64):
    low, high = theory.ompr_steps(A, K, l=l)
    swapped, whole = (theory.rip_constant(A, 2 * size).upper for size in (l, K))
    assert (low, high) == pytest.approx((0.5 / (1 - whole), 1 / (1 + swapped)))
    x, noise = signals(24), 0.02 * np.random.default_rng(2).normal(size=(200, 23))
    for step in np.linspace(low, high, 5)[1:-1]:
        rate = theory.convergence("ompr", A, K, step=step, l=l).rate
        start = js.htp(A, x @ A.T, K, x0=np.eye(24)[:2].sum(0), step=1e-9)  # a fit on wrong atoms
        after = js.ompr(A, x @ A.T, K, l=l, step=step, x0=start.x, max_steps=1, iterate="last")
        assert rate < 1 and (after.residual_norm**2 <= rate * start.residual_norm**2 + 1e-20).all()
        assert (js.ompr(A, x @ A.T, K, l=l, step=step, x0=start.x).residual_norm < 1e-12).all()
        noisy = js.ompr(A, x @ A.T + noise, K, l=l, step=step, x0=start.x)
        assert (noisy.residual_norm < 1.5 * np.linalg.norm(noise, axis=1)).all()
    assert theory.convergence("ompr", A, K, step=1.01 * high, l=l) is None


@pytest.mark.slow
def test_solvers_recover_where_their_conditions_hold_and_not_where_none_does(x64):
    report, x = theory.guarantees(A, K, l=2), signals(24, signs=True)
    assert {c.verdict for c in report.conditions[-5:]} == {"holds"}
    hashed = {"step": np.mean(theory.ompr_steps(A, K, hashed=True)), "x0": np.eye(24)[:2].sum(0)}
    for solution in (
        js.two_stage(A, x @ A.T, K, l=2, x0=hashed["x0"]),
        js.basis_pursuit(A, x @ A.T),
        js.ompr(A, x @ A.T, K, search=js.search.LSH(A, key=KEY, progress=False), **hashed),
    ):
        np.testing.assert_allclose(solution.x, x, atol=1e-8)

    twins = np.c_[A, A[:, 0] + A[:, 1]]  # for which ℓ1 prefers the last atom to the first two
    assert {c.verdict for c in theory.guarantees(twins, K).conditions[-5:]} == {"fails"}
    assert theory.ompr_steps(twins, K) is theory.convergence("iht", twins, K) is None
    assert js.basis_pursuit(twins, twins[:, -1]).x[-1] == pytest.approx(1)


@pytest.mark.slow
def test_an_index_changes_iterates_no_more_often_than_its_bound(x64):
    rate, x = theory.convergence("iht", WIDE_A, K).rate, signals(96, signs=True, count=50)
    options = {"step": 1, "max_steps": 4, "iterate": "last"}
    plain = js.iht(WIDE_A, x @ WIDE_A.T, K, **options).x
    chances = []
    for candidates in (4, 90):
        index = js.search.SignScan(WIDE_A, candidates=candidates, progress=False)
        queries = np.random.default_rng(0).normal(size=(60, 95))
        bound = theory.index_agreement(index, x[0], rate, queries=queries)
        best = np.sort(np.argsort(-abs(queries @ WIDE_A))[:, :K])
        assert bound.epsilon.value == (np.sort(index.top(queries, K)[0]) != best).any(1).mean()
        same = np.isclose(js.iht(WIDE_A, x @ WIDE_A.T, K, search=index, **options).x, plain)
        assert same.all(axis=1).mean() >= bound.probability and bound.steps == 1
        chances.append(bound.probability)
    assert chances[0] < chances[1] and chances[1] > 0.5
