"""The built-in kinds of noise. Each maps a clean vector to the one that is measured."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from jaxsparse.basics import checks
from jaxsparse.basics.numerics import norm
from jaxsparse.ensembles.sources import Ensemble, Parameter


def noise_ratio(snr_db: Any) -> Any:
    """‖noise‖ / ‖signal‖."""
    if snr_db is None:
        return 0.0
    if not checks.is_traced(snr_db):
        if np.shape(snr_db) != () or np.asarray(snr_db).dtype.kind not in "iuf":
            raise TypeError(f"snr_db must be one real number or None, but snr_db = {snr_db!r}")
        if not snr_db >= -300:
            raise ValueError(f"snr_db must be at least -300, but snr_db = {snr_db!r}")
    return 10.0 ** (-snr_db / 20)


def _normal(key: PRNGKeyArray, like: Array) -> Array:
    single = jnp.complex64 if jnp.iscomplexobj(like) else jnp.float32
    return jax.random.normal(key, like.shape, single).astype(like.dtype)


def _at_ratio(clean: Array, e: Array, ratio: Any) -> Array:
    return clean + (ratio * norm(clean) / norm(e)).astype(clean.dtype) * e


def _gaussian(key: PRNGKeyArray, clean: Array, ratio: Any) -> Array:
    return _at_ratio(clean, _normal(key, clean), ratio)


def _fixed(key: PRNGKeyArray, clean: Array, ratio: Any, variance: float) -> Array:
    return clean + variance**0.5 * _normal(key, clean)


def _impulsive(key: PRNGKeyArray, clean: Array, ratio: Any, share: float) -> Array:
    """All of the noise lies in a share of the entries, and in at least one."""
    places = jax.random.permutation(jax.random.fold_in(key, 1), clean.size)
    hit = places < max(round(share * clean.size), 1)
    return _at_ratio(clean, jnp.where(hit, _normal(key, clean), 0), ratio)


def _quantised(key: PRNGKeyArray, clean: Array, ratio: Any, bits: int) -> Array:
    """To the middle of one of 2^bits equal cells, which span the largest entry and its negative."""
    y = _gaussian(key, clean, ratio)
    parts = jnp.stack([y.real, y.imag])
    half = 2.0 ** (bits - 1)
    width = jnp.abs(parts).max() / half
    cells = jnp.clip(jnp.floor(parts / jnp.where(width > 0, width, 1)), -half, half - 1)
    real, imaginary = (cells + 0.5) * width
    return lax.complex(real, imaginary) if jnp.iscomplexobj(y) else real


NOISES = {
    "y": Ensemble(_gaussian),
    "x": Ensemble(_gaussian),  # which is added before measuring
    "fixed": Ensemble(_fixed, Parameter("variance", None, 0)),
    "impulsive": Ensemble(_impulsive, Parameter("share", 0.05, 0, 1)),
    "quantised": Ensemble(_quantised, Parameter("bits", None, 1, 24, whole=True)),
}
