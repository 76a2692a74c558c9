"""Estimates with 95% intervals: of a rate, of a paired difference, and of a transition."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special

_Z = float(special.ndtri(0.975))
_LOCATIONS = 401
_WIDTHS = 24


class Estimate(NamedTuple):
    """A value, and the ends of its 95% interval."""

    value: float
    low: float
    high: float


def wilson_interval(successes: int, trials: int) -> tuple[float, float]:
    """Wilson's score interval for a rate."""
    centre = (successes + _Z**2 / 2) / (trials + _Z**2)
    half = _Z * (successes * (trials - successes) / trials + _Z**2 / 4) ** 0.5 / (trials + _Z**2)
    return (centre - half if successes else 0.0, centre + half if successes < trials else 1.0)


def mean(samples: NDArray[np.floating]) -> Estimate:
    """The mean, with Student's interval."""
    spread = float(samples.std(ddof=1)) if len(samples) > 1 else np.inf
    return about(float(samples.mean()), spread, len(samples))


def about(centre: float, spread: float, count: int) -> Estimate:
    """Student's interval for the mean of `count` samples with this standard deviation."""
    if count < 2:
        return Estimate(centre, -np.inf, np.inf)
    half = float(special.stdtrit(count - 1, 0.975) * spread / count**0.5)
    return Estimate(centre, centre - half, centre + half)


def rate_difference(a: NDArray[np.bool_], b: NDArray[np.bool_]) -> Estimate:
    """The difference of two paired rates, with the interval of Bonett and Price (2012).

    Unlike Student's, it keeps a width when the two agree in every trial.
    """
    count = len(a) + 2
    wins, losses = (int((a & ~b).sum()) + 1) / count, (int((b & ~a).sum()) + 1) / count
    centre = wins - losses
    half = _Z * ((wins + losses - centre**2) / count) ** 0.5
    return Estimate(float(a.mean() - b.mean()), max(centre - half, -1), min(centre + half, 1))


def crossing_quantiles(
    positions: ArrayLike, successes: ArrayLike, trials: ArrayLike, levels: ArrayLike
) -> NDArray[np.floating]:
    """Posterior quantiles of the position at which a logistic curve crosses 50%.

    The maximum-likelihood fit does not exist when every rate is 0 or 1, as is common at a sharp
    transition, so the likelihood is integrated instead. The prior is flat in the location, over
    twice the range of `positions`, and flat in the logarithm of the width.
    """
    positions, successes, trials = (np.asarray(a, float) for a in (positions, successes, trials))
    span = np.ptp(positions)
    widths = span * np.geomspace(1e-3, 1, _WIDTHS)
    widths = np.concatenate([widths, -widths])  # success falls with k, and rises with m

    def quantiles(low: float, high: float, levels: ArrayLike) -> NDArray[np.floating]:
        edges = np.linspace(low, high, _LOCATIONS + 1)
        centres = (edges[1:] + edges[:-1]) / 2
        logits = (centres[:, None, None] - positions[trials > 0]) / widths[:, None]
        log_likelihood = special.log_expit(logits) @ trials[trials > 0]
        log_likelihood -= logits @ (trials - successes)[trials > 0]
        mass = special.softmax(log_likelihood).sum(axis=1)
        return np.interp(np.asarray(levels), np.concatenate([[0], mass.cumsum()]), edges)

    low, high = quantiles(positions.min() - span / 2, positions.max() + span / 2, [1e-4, 1 - 1e-4])
    margin = 2 * span / _LOCATIONS
    return quantiles(low - margin, high + margin, levels)
