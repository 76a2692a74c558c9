"""Each ensemble has the property that it is named for."""

import jax
import numpy as np
import pytest
import scipy.fft

from jaxsparse import montecarlo as mc

KEY, M, N, K = jax.random.key(0), 200, 300, 20


def drawn(**settings):
    return jax.device_get(mc.problem(KEY, M, N, K, **settings))


@pytest.mark.slow
def test_matrices():
    A = drawn(matrix={"name": "correlated", "correlation": 0.8}).A
    assert [np.diag(A.T @ A, lag).mean() for lag in (0, 1, 3)] == pytest.approx(
        [1, 0.8, 0.512], abs=0.02
    )
    A = drawn(matrix={"name": "conditioned", "condition": 100}).A
    assert np.linalg.cond(A) == pytest.approx(100, rel=1e-3) and np.sum(A**2) == pytest.approx(
        N, 1e-4
    )
    A = drawn(matrix={"name": "binary", "density": 0.2}).A
    assert set(A.flat) == {0, 1} and A.mean() == pytest.approx(0.2, abs=0.01)
    A = drawn(matrix={"name": "sparse", "per_column": 4}).A
    assert set(np.count_nonzero(A, axis=0)) == {4} and set(A.flat) == {-0.5, 0, 0.5}
    A = drawn(matrix="complex_gaussian").A
    assert abs(np.sum(A**2)) < 0.05 * N and np.linalg.norm(A, axis=0) == pytest.approx(1, 1e-5)
    A, whole = drawn(matrix="dct").A, scipy.fft.dct(np.eye(N), norm="ortho", axis=0)
    rows = whole[(A @ whole.T).argmax(axis=1)]
    np.testing.assert_allclose(A, rows / np.linalg.norm(rows, axis=0), atol=1e-5)


@pytest.mark.slow
def test_signals():
    x = drawn(signal="nonnegative").x
    assert (x > 0).sum() == np.count_nonzero(x) == K
    A, x, y = drawn(signal="complex")
    assert np.count_nonzero(x.imag) == K and np.allclose(A @ x, y, atol=1e-5)
    x = drawn(signal={"name": "dynamic_range", "range_db": 40}).x
    assert (abs(x).max(), abs(x[x != 0]).min()) == pytest.approx((1, 0.01)) and x.min() < 0
    counts = jax.vmap(
        lambda key: (mc.problem(key, 4, N, 4, signal="bernoulli_gaussian").x != 0).sum()
    )(jax.random.split(KEY, 2000))
    assert (float(counts.mean()), float(counts.var())) == pytest.approx((4, 4), abs=0.4)
    assert counts.min() == 1


def test_noises():
    A, x, y = drawn(noise={"name": "fixed", "variance": 4})
    assert np.var(y - A @ x) == pytest.approx(4, rel=0.25)
    A, x, y = drawn(noise={"name": "impulsive", "share": 0.1}, snr_db=20)
    assert (abs(y - A @ x) > 1e-5).sum() == 20
    assert np.linalg.norm(y - A @ x) == pytest.approx(0.1 * np.linalg.norm(A @ x), 1e-4)
    A, x, y = drawn(noise={"name": "quantised", "bits": 3})
    width = abs(A @ x).max() / 4
    assert set(np.round(y / width, 3)) <= set(np.arange(-3.5, 4))
    assert abs(y - A @ x).max() == pytest.approx(width / 2, 1e-4)
