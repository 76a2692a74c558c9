"""The kernels that draw a sweep's problems, against `js.montecarlo.problem`."""

import jax
import numpy as np
import pytest

from jaxsparse import montecarlo as mc
from jaxsparse.ensembles.noises import noise_ratio
from jaxsparse.native import calls
from jaxsparse.native.calls import SIGNALS

KEY, FIRST = jax.random.key(7), np.uint32(2**31 - 1)


def defined(trial, *arguments, **options):
    return mc.problem(jax.random.fold_in(KEY, FIRST + np.uint32(trial)), *arguments, **options)


@pytest.mark.parametrize("name", calls.MATRICES)
@pytest.mark.parametrize("double", [False, True])
def test_matrices(name, double, kernels):
    with jax.enable_x64(double):
        found = calls.draw_matrices(kernels, name, KEY, FIRST, (2, 151, 2101))
        expected = np.stack([defined(trial, 151, 2101, 1, name).A for trial in range(2)])
    assert found.dtype == expected.dtype
    np.testing.assert_allclose(found, expected, rtol=2e-5)  # the tails magnify XLA's own rounding


@pytest.mark.parametrize(
    ("matrix", "signal", "noise"),
    [
        *zip(["gaussian"] * 6, SIGNALS, "yxyxyx", strict=True),
        ("fourier", "signs", "y"),
        ("complex_gaussian", "complex", "y"),
    ],
)
@pytest.mark.parametrize("double", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_signals(matrix, signal, noise, double, kernels):
    cells = [(1, 0.5, None), (9, 0.8, 20), (37, 2, -3), (0, 0.5, None)]
    k, p, snr_db = zip(*cells, strict=True)
    settings = np.int32(k), np.float32(p), np.float32([*map(noise_ratio, snr_db)])
    with jax.enable_x64(double):
        A = calls.draw_matrices(kernels, matrix, KEY, FIRST, (3, 37, 83))
        found = calls.draw_signals(kernels, signal, noise, KEY, FIRST, 3, A, settings)
        for t, c in np.ndindex(3, len(cells)):
            expected = defined(t, 37, 83, k[c], matrix, signal, snr_db[c], noise=noise, p=p[c])
            assert (found[0].dtype, found[1].dtype) == (expected.x.dtype, expected.y.dtype)
            np.testing.assert_allclose(found[0][t, c], expected.x, rtol=2e-6)
            np.testing.assert_allclose(found[1][t, c], expected.y, atol=5e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "matrix",
    [
        "bernoulli",
        np.random.default_rng(0).random((48, 96)) - 0.5,
    ],
)
def test_a_sweep_has_the_same_outcomes_on_both_paths(matrix, kernels, tmp_path, monkeypatch):
    solvers = ["omp", {"name": "htp", "step": 0.7}, "cosamp", "mp"]
    config = {"solvers": solvers, "m": 48, "n": 96, "k": [2, 16, 17], "snr_db": [0, 20, 40]}
    config |= {"signal": "gaussian", "matrix": matrix, "trials": 5, "dtype": "float64"}
    monkeypatch.setattr(mc.report, "write", lambda *_: None)
    ours = mc.sweep(config, tmp_path / "kernels")
    monkeypatch.setenv("JAXSPARSE_NATIVE", "0")
    for row, expected in zip(ours, mc.sweep(config, tmp_path / "definition"), strict=True):
        np.testing.assert_allclose(row.outcomes, expected.outcomes, atol=1e-4)
    assert {260, 420} <= {
        row.outcomes.steps.max() for row in ours
    }  # the caps of `cosamp` for its k


@pytest.mark.parametrize("generator", ["rbg", "not partitionable"])
def test_other_generators_are_left_to_jax(generator):
    key = jax.random.key(0, impl="rbg" if generator == "rbg" else "threefry2x32")
    with jax.threefry_partitionable(False):
        assert not calls.draws_from(key)
    assert calls.draws_from(key) == (generator != "rbg")
