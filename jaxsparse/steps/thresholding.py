"""The papers' thresholding operators, on dense vectors."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact

from jaxsparse.basics import checks
from jaxsparse.basics.checks import Count, Data
from jaxsparse.basics.devices import with_own_settings
from jaxsparse.steps.supports import shrunk


@with_own_settings
def hard_threshold(z: Data, k: Count) -> Inexact[Array, "*batch n"]:
    """H_k(z): keep the k entries of largest modulus along the last axis, and zero the rest.

    Ties go to the lowest index. k may be traced.

    >>> hard_threshold([1.0, -3.0, 2.0, 0.5], 2).tolist()
    [0.0, -3.0, 2.0, 0.0]
    """
    z = _vectors(z)
    return jnp.where(_among_largest(jnp.abs(z), _count("k", k, z)), z, 0)


@with_own_settings
def soft_threshold(z: Data, t: Data) -> Inexact[Array, "*shape"]:
    """Lower the modulus of each entry of z by t, stopping at zero: the proximal map of t‖·‖₁.

    t is one number, or an array that broadcasts to z's shape. It may be traced.

    >>> soft_threshold([1.0, -3.0, 0.5], 1).tolist()
    [0.0, -2.0, 0.0]
    """
    array, given = checks.as_array("z", z), checks.as_array("t", t)
    z = checks.finite_array("z", array, checks.working_dtype(array))
    if given.dtype.kind == "c":
        raise TypeError(f"t must be real, but has dtype {given.dtype}")
    if not checks.is_traced(given) and not (np.asarray(given) >= 0).all():
        raise ValueError(f"t must be at least 0, but t = {t!r}")
    if given.ndim > z.ndim or any(
        a not in (1, b) for a, b in zip(given.shape[::-1], z.shape[::-1], strict=False)
    ):
        raise ValueError(f"t must broadcast to z's shape {z.shape}, but has shape {given.shape}")
    return shrunk(z, jnp.broadcast_to(jnp.asarray(given, z.real.dtype), z.shape))


@with_own_settings
def partial_hard_threshold(
    z: Data, support: Data, k: Count, l: Count
) -> Inexact[Array, "*batch n"]:
    """The nearest k-sparse vector to z with at most l entries outside `support`, a boolean mask.

    This is H_k(z; I, l) of Jain, Tewari and Dhillon (2011). k and l may be traced.

    >>> partial_hard_threshold([1.0, 2.0, 9.0, 8.0], [True, True, False, False], 2, 1).tolist()
    [0.0, 2.0, 9.0, 0.0]
    """
    z, mask = _vectors(z), checks.as_array("support", support)
    if mask.dtype != bool:
        raise TypeError(f"support must be a boolean mask, not indices, but has dtype {mask.dtype}")
    if mask.shape not in (z.shape, z.shape[-1:]):
        raise ValueError(f"support must have z's shape {z.shape}, but has shape {mask.shape}")
    mask = jnp.broadcast_to(mask, z.shape)
    newcomers = _among_largest(jnp.where(mask, 0, jnp.abs(z)), _count("l", l, z))
    return hard_threshold(jnp.where(mask | newcomers, z, 0), k)


def _vectors(z: Data) -> Array:
    array = checks.as_array("z", z)
    if array.ndim == 0:
        raise ValueError(f"z must be a vector or a batch of vectors, but z = {z!r}")
    return checks.finite_array("z", array, checks.working_dtype(array))


def _count(name: str, value: Any, z: Array) -> Count:
    if checks.is_traced(value):
        return checks.traced_integer(name, value)
    return checks.static_integer(name, value, 0, z.shape[-1], "the length of z")


def _among_largest(sizes: Array, count: Count) -> Array:
    # A full sort needs no static capacity, so the count can be data.
    order = jnp.argsort(sizes, axis=-1, descending=True, stable=True)
    return jnp.argsort(order, axis=-1) < count
