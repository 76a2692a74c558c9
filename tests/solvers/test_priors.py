"""VAMP's mixture prior: its denoiser against quadrature, and what it recovers."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import problem
from scipy.stats import norm

import jaxsparse as js
from jaxsparse.solvers.priors import Message, Mixture


def test_the_denoiser_is_the_posterior_of_the_prior_that_it_learns(x64):
    rng = np.random.default_rng(0)
    x = rng.choice([0, 1], 4000, p=[0.7, 0.3]) * rng.normal(2, 0.5, 4000)
    r, prior = (
        x + 0.3 * rng.normal(size=4000),
        Mixture.first(jnp.array(0.2), jnp.array(3.0), x.dtype),
    )
    for _ in range(30):
        posterior, prior = prior.denoised(Message(jnp.asarray(r), jnp.array(0.09)))
    rates, means, variances = map(np.asarray, prior)
    assert rates[0, 0] == pytest.approx(0.7, abs=0.03)
    assert (rates * means).sum() == pytest.approx(0.6, abs=0.05)

    grid, width = np.linspace(-8, 8, 4001, retstep=True)
    slab = (rates[1:] * norm.pdf(grid, means[1:], variances[1:] ** 0.5)).sum(axis=0) * width
    joint = slab * norm.pdf(r[:200, None], grid, 0.3)
    total = joint.sum(axis=1) + rates[0] * norm.pdf(r[:200], 0, 0.3)
    np.testing.assert_allclose(posterior.mean[:200], joint @ grid / total, atol=1e-6)
    np.testing.assert_allclose(posterior.in_use[:200], joint.sum(axis=1) / total, atol=1e-6)


@pytest.mark.parametrize("dtype", ["f", pytest.param("F", marks=pytest.mark.slow)])
def test_it_finds_equal_values_far_beyond_the_gaussian_prior(dtype):
    A, x, _ = problem(100, 200, 65, dtype=np.dtype(dtype), batch=(10,))
    for value in (1e-12, -3e9):
        ones = (x != 0) * np.array(value, dtype)
        solution = js.vamp(A, ones @ A.T, prior="mixture", max_steps=200)
        assert (abs(solution.x / value - (x != 0)).max(axis=1) < 1e-3).sum() >= 7
    assert js.vamp(A, 0 * (x @ A.T), prior="mixture", max_steps=200).ok.all()
    with pytest.raises(ValueError, match="did you mean 'mixture'"):
        js.vamp(A, A[:, 0], prior="mixed")
