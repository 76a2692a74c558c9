"""Where ℓ1 recovery from Gaussian measurements starts to fail, for real signals."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize, special

_FAR = 37.0  # the normal density is still a float64 here


def statistical_dimension(k: ArrayLike, n: ArrayLike) -> Any:
    """How many Gaussian measurements ℓ1 needs for k non-zeros among n, give or take √n.

    This is min over τ of k(1 + τ²) + (n − k)·E(|g| − τ)₊², by Amelunxen, Lotz, McCoy and Tropp.
    k and n may be arrays.

    >>> round(statistical_dimension(154, 800))
    400
    """
    ks, ns = np.broadcast_arrays(np.asarray(k, float), np.asarray(n, float))
    if not ((ks >= 0) & (ks <= ns) & (ns > 0) & np.isfinite(ns)).all():
        raise ValueError(f"k must lie from 0 to n, and n above 0, but k = {k!r} and n = {n!r}")
    return _unwrapped(ns * np.vectorize(_dimension_share, [float])(ks / ns))


def l1_phase_transition(delta: ArrayLike) -> Any:
    """The ρ = k/m below which ℓ1 recovers x, for large Gaussian matrices with m/n = delta.

    >>> round(l1_phase_transition(0.5), 3)
    0.386
    """
    deltas = np.asarray(delta, float)
    if not ((deltas >= 0) & (deltas <= 1)).all():
        raise ValueError(f"delta = m/n must lie from 0 to 1, but delta = {delta!r}")
    return _unwrapped(np.vectorize(_rho, [float])(deltas))


def _curve(tau: float) -> tuple[float, float]:
    """δ and ρ at the point of the transition whose best threshold is τ."""
    density = np.exp(-(tau**2) / 2) / np.sqrt(2 * np.pi)
    excess = density - tau * special.ndtr(-tau)  # E(g − τ)₊
    return 2 * density / (tau + 2 * excess), excess / density


def _rho(delta: float) -> float:
    if delta <= _curve(_FAR)[0]:
        return 0.0
    return _curve(optimize.brentq(lambda tau: _curve(tau)[0] - delta, 0, _FAR))[1]


def _dimension_share(sparsity: float) -> float:
    if sparsity <= np.prod(_curve(_FAR)):
        return 0.0
    return _curve(optimize.brentq(lambda tau: np.prod(_curve(tau)) - sparsity, 0, _FAR))[0]


def _unwrapped(values: Any) -> Any:
    return values if np.ndim(values) else float(values)
