"""What VAMP takes x to be like. Each prior denoises a message, and learns from it by EM."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from jaxsparse import extend as ex

_NARROW = 0.1  # the first variance of a Gaussian away from 0, as a share of the non-zeros' power


class Message(NamedTuple):
    """x, seen through Gaussian noise of this variance in each entry."""

    mean: Inexact[Array, " n"]
    variance: Float[Array, ""]


class Posterior(NamedTuple):
    in_use: Float[Array, " n"]  # the probability that an entry is not zero
    mean: Inexact[Array, " n"]
    variance: Float[Array, ""]  # averaged over the entries


class BernoulliGaussian(NamedTuple):
    """Each entry is Gaussian with probability `rate`, and otherwise zero."""

    rate: Float[Array, ""]
    variance: Float[Array, ""]

    @staticmethod
    def first(rate: Array, variance: Array, dtype: np.dtype) -> "BernoulliGaussian":
        return BernoulliGaussian(rate, variance)

    def denoised(self, message: Message) -> tuple[Posterior, "BernoulliGaussian"]:
        shrinkage = self.variance / (self.variance + message.variance)
        evidence = ex.squared(message.mean) * shrinkage / message.variance
        evidence -= jnp.log1p(self.variance / message.variance)
        in_use = jax.nn.sigmoid(jax.scipy.special.logit(self.rate) + _half(message) * evidence)
        mean, variance = shrinkage * message.mean, shrinkage * message.variance  # if it is in use
        spread = variance + (1 - in_use) * ex.squared(mean)

        weights = in_use + ex.epsilon(in_use) / in_use.size  # so that their sum is never 0
        rate = jnp.clip(in_use.mean(), 0.5 / in_use.size, 1 - 0.5 / in_use.size)
        power = variance + (weights * ex.squared(mean)).sum() / weights.sum()
        posterior = Posterior(in_use, in_use * mean, (in_use * spread).mean())
        return posterior, BernoulliGaussian(rate, power)


class Mixture(NamedTuple):
    """Each entry comes from one of a few Gaussians. The first has mean and variance 0."""

    rates: Float[Array, "parts 1"]
    means: Inexact[Array, "parts 1"]
    variances: Float[Array, "parts 1"]

    @staticmethod
    def first(rate: Array, variance: Array, dtype: np.dtype) -> "Mixture":
        """One wide Gaussian about 0, and a narrow one in each direction."""
        directions = [1, -1] if dtype.kind != "c" else [1, -1, 1j, -1j]
        parts = len(directions) + 1
        rates = jnp.append(1 - rate, jnp.full(parts, rate / parts))
        means = jnp.sqrt((1 - _NARROW) * variance) * np.array([0, 0, *directions], dtype)
        variances = variance * np.array([0, 1, *[_NARROW] * len(directions)], variance.dtype)
        return Mixture(rates[:, None], means[:, None], variances[:, None])

    def denoised(self, message: Message) -> tuple[Posterior, "Mixture"]:
        learned = self._learned(message)
        shares = learned._shares(message)
        shrinkage = learned.variances / (learned.variances + message.variance)
        means = learned.means + shrinkage * (message.mean[None, :] - learned.means)
        mean = (shares * means).sum(axis=0)
        spread = shrinkage * message.variance + ex.squared(means - mean[None, :])
        return Posterior(1 - shares[0], mean, (shares * spread).sum(axis=0).mean()), learned

    def _shares(self, message: Message) -> Float[Array, "parts n"]:
        """The probability that each entry came from each Gaussian."""
        widths = self.variances + message.variance
        misfit = ex.squared(message.mean[None, :] - self.means) / widths + jnp.log(widths)
        return jax.nn.softmax(jnp.log(self.rates) - _half(message) * misfit, axis=0)

    def _learned(self, message: Message) -> "Mixture":
        shares, n = self._shares(message), message.mean.size
        weights = shares + ex.epsilon(shares) / n  # so that their sum is never 0
        weights /= weights.sum(axis=1, keepdims=True)
        # Fit the noisy entries and take the noise off: a variance then nears 0 in a few steps.
        means = (weights * message.mean[None, :]).sum(axis=1, keepdims=True)
        widths = (weights * ex.squared(message.mean[None, :] - means)).sum(axis=1, keepdims=True)
        doubt = 1 / jnp.maximum(shares.sum(axis=1, keepdims=True), 1)  # in a mean of so few
        variances = jnp.maximum(widths - message.variance, 0) + doubt * message.variance
        rates = jnp.maximum(shares.mean(axis=1, keepdims=True), 0.1 / n)
        return Mixture(rates, means.at[0].set(0), variances.at[0].set(0))


PRIORS: dict[str, Any] = {"gaussian": BernoulliGaussian, "mixture": Mixture}


def _half(message: Message) -> float:
    """Half the number of real dimensions in an entry."""
    return 1.0 if jnp.iscomplexobj(message.mean) else 0.5
