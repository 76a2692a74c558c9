"""Schedules of steps and momenta in `iht`, `htp` and `ompr`."""

import jax
import numpy as np
import pytest
from helpers import problem

import jaxsparse as js
from jaxsparse import Status

STEPS, MOMENTA = [0.4, 1.3, 0.7], [0.5, -0.1]


def reading(name, A, y, k, count, steps=STEPS, momenta=MOMENTA):
    def kept(z, allowed):
        support = np.argsort(-abs(z) * allowed, kind="stable")[:k]
        x = np.zeros_like(z)
        x[support] = z[support] if name == "iht" else np.linalg.lstsq(A[:, support], y)[0]
        return x

    x = before = 0 * A[0] if name == "iht" else kept(A.conj().T @ y, 1)
    iterates = [x]
    for t in range(count):
        z = x + steps[t % len(steps)] * A.conj().T @ (y - A @ x)
        z += momenta[t % len(momenta)] * (x - before)
        allowed = (x != 0) | (np.arange(len(z)) == np.argmax(abs(z) * (x == 0))) | (name != "ompr")
        before, x = x, kept(z, allowed)
        iterates.append(x)
    return iterates


@pytest.mark.usefixtures("both_paths")
@pytest.mark.parametrize("name", ["iht", "htp", "ompr"])
def test_it_follows_a_numpy_reading(name, x64):
    """A large batch takes a Gram matrix, and with 8 atoms x often pauses."""
    options = {"step": STEPS, "momentum": MOMENTA, "max_steps": 9, "iterate": "last"}
    for batch, k in [(40, 12), (12, 8)]:
        A, _, ys = problem(30, 60, 14, dtype=float, batch=(batch,), noise=0.05)
        expected = [reading(name, A, y, k, 9)[-1] for y in ys]
        np.testing.assert_allclose(getattr(js, name)(A, ys, k, **options).x, expected, atol=1e-9)


@pytest.mark.usefixtures("both_paths")
def test_a_pause_is_no_cycle_until_the_phase_and_the_momentum_agree(x64):
    A, _, ys = problem(30, 60, 13, dtype=float, batch=(40,), noise=0.05)
    steps, momenta = [1e-3] * 5 + [1.5], [0.3]  # x stands still for five steps in six
    solution = js.htp(A, ys, 13, step=steps, momentum=momenta, max_steps=400, iterate="last")
    stopped = np.flatnonzero(solution.status == Status.STATIONARY)
    assert len(stopped) > 20 and solution.num_steps.min() >= 6
    for i in stopped:  # whatever comes later has been seen before
        count = int(solution.num_steps[i])
        iterates = reading("htp", A, ys[i], 13, count + 12, steps, momenta)
        supports = [tuple(np.flatnonzero(x)) for x in iterates]
        assert set(supports) == set(supports[: count + 1])


def test_both_paths_count_the_same_steps(kernels, monkeypatch, x64):
    A, _, ys = problem(30, 60, 9, dtype=float, batch=(40,), noise=0.05)
    found = []
    for native in "10":
        monkeypatch.setenv("JAXSPARSE_NATIVE", native)
        found.append(js.ompr(A, ys, 9, step=STEPS, momentum=MOMENTA))
    np.testing.assert_array_equal(found[0].num_steps, found[1].num_steps)
    np.testing.assert_array_equal(found[0].status, found[1].status)


@pytest.mark.usefixtures("both_paths")
def test_schedules_are_data_and_bad_ones_are_reported():
    A, x, y = problem(30, 60, 3)
    steps = np.array([[1, 0.5], [1, 0], [1, 1], [1, 1]], "f")
    momenta = np.array([0.2, 0.2, np.nan, -0.2], "f")
    solution = jax.vmap(lambda s, b: js.htp(A, y, 3, step=s, momentum=b))(steps, momenta)
    expected = [Status.CONVERGED, Status.INVALID_INPUT, Status.NONFINITE, Status.CONVERGED]
    assert solution.status.tolist() == expected
    np.testing.assert_allclose(solution.x[0], x, atol=1e-5)


@pytest.mark.slow
def test_momentum_works_with_an_index_and_complex_data(x64):
    A, _, y = problem(30, 60, 14, dtype=complex, noise=0.05)
    options = {"step": STEPS, "momentum": MOMENTA, "max_steps": 9, "iterate": "last"}
    solution = js.htp(A, y, 12, search=js.search.Pool(A, candidates=30), **options)
    np.testing.assert_allclose(solution.x, reading("htp", A, y, 12, 9)[-1], atol=1e-9)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"step": []}, "1-D schedule"),
        ({"step": [[1.0]]}, "1-D schedule"),
        ({"step": [1, 0]}, "above 0"),
        ({"step": 1, "momentum": [0, np.inf]}, "momentum must be finite"),
        ({"step": 1, "momentum": True}, "momentum must be one real number"),
        ({"momentum": 0.5}, "pass a step too"),
    ],
)
def test_errors_name_the_cause(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        js.iht(np.eye(3), np.ones(3), 1, **options)
