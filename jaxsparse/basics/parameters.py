"""Checking a solver's own options, into what its algorithm's fields hold."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool

from jaxsparse.basics.checks import Typed, as_array, flag, is_traced, real_number


def real_parameter(name: str, value: Any, *, zero_allowed: bool = False) -> Any:
    """A positive number as an array, so that an algorithm's field holds it as data.

    It raises an error that names `name` for anything else. A traced value cannot be checked here;
    `Algorithm.is_valid` does that.
    """
    number = real_number(name, value, zero_allowed=zero_allowed)
    return jnp.asarray(number) * 1.0 if is_traced(number) else np.asarray(number)


def in_range(value: Array | None, *, zero_allowed: bool = False) -> Bool[ArrayLike, ""]:
    """The test of `real_parameter` on an array that may be traced, for `Algorithm.is_valid`.

    A field that is None passes.
    """
    if value is None:
        return True
    return (((value >= 0) if zero_allowed else (value > 0)) & jnp.isfinite(value)).all()


def optional_parameter(name: str, value: Any) -> Any:
    """Like `real_parameter`, for a number that may be 0. A 0 that is not traced gives None."""
    number = real_parameter(name, value, zero_allowed=True)
    return number if is_traced(number) or number > 0 else None


def weights_parameter(name: str, value: Any, n: int) -> Any:
    """Like `real_parameter`, for one number or n of them, which may be 0."""
    array = as_array(name, value) if np.ndim(value) else None
    if array is None:
        return real_parameter(name, value, zero_allowed=True)
    if array.shape != (n,) or array.dtype.kind == "c":
        raise ValueError(
            f"{name} must be one real number, or one for each of the {n} atoms, but has shape "
            f"{array.shape} and dtype {array.dtype}; use jax.vmap for several problems"
        )
    if is_traced(array):
        return array * 1.0
    numbers = np.asarray(array, float)
    for where in np.flatnonzero(~(np.isfinite(numbers) & (numbers >= 0)))[:1]:
        raise ValueError(
            f"{name} must be finite and at least 0, but {name}[{where}] is {array[where]}"
        )
    return numbers


def schedule_parameter(name: str, value: Any, *, signed: bool = False) -> Any:
    """One number for each step, as a vector. A single number gives a vector of length 1.

    The numbers must be finite, and above 0 unless `signed`.
    """
    if type(value) is float and (-np.inf if signed else 0) < value < np.inf:
        return np.array([value])
    array = as_array(name, value)
    is_real = jnp.issubdtype(array.dtype, jnp.floating) or array.dtype.kind in "iu"
    if not is_real or array.ndim > 1 or array.size == 0:
        raise TypeError(
            f"{name} must be one real number or a 1-D schedule of them, but {name} = {value!r}"
        )
    if is_traced(array):
        return array.reshape(-1) * 1.0
    numbers = np.asarray(jax.device_get(array), float).reshape(-1)
    if not (np.isfinite(numbers) & (signed | (numbers > 0))).all():
        bound = "" if signed else " and above 0"
        raise ValueError(f"{name} must be finite{bound}, but {name} = {value!r}")
    return numbers


def sign_constraint(nonnegative: Any, A: Typed, y: Typed) -> bool:
    """The option `nonnegative`, or an error if A or y is complex."""
    if flag("nonnegative", nonnegative) and "c" in (A.dtype.kind, y.dtype.kind):
        raise TypeError(
            "nonnegative=True needs real A and y; for a real x, stack the real parts of both on "
            "their imaginary parts"
        )
    return bool(nonnegative)
