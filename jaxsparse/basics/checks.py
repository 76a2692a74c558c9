"""Turning what a caller passed into arrays and numbers, or into an error that names the mend."""

import operator
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int
from numpy.typing import ArrayLike
from typing_extensions import TypeAliasType

from jaxsparse.basics.devices import aligned_zeros, on_one_cpu
from jaxsparse.basics.spelling import choice as choice
from jaxsparse.basics.spelling import suggestion as suggestion

Data = TypeAliasType("Data", Array | ArrayLike)  # so that `help` shows a word, and not a paragraph
Count = int | np.integer | Array
Real = float | np.floating | Array

_QUICK_IN_NUMPY = 2**24  # entries that it checks sooner than XLA would compile a check
_IF_NOT_MEASURED = ", or leave out what was not measured by the option observed"


class Typed(Protocol):
    @property
    def dtype(self) -> np.dtype: ...


def is_traced(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def as_array(name: str, value: Any) -> Array | np.ndarray:
    """`value` as an array of numbers that its owner can no longer change.

    JAX may read a NumPy array long after a call has returned, or keep using its memory.
    """
    array = borrowed_array(name, value)
    return owned(array) if isinstance(array, np.ndarray) else array


def owned(array: np.ndarray) -> np.ndarray:
    """A copy, which JAX's CPU device need not copy again."""
    copy = aligned_zeros(array.shape, array.dtype.newbyteorder("="))
    copy[...] = array
    return copy


def borrowed_array(name: str, value: Any) -> Array | np.ndarray:
    """The same with no copy, for an array that is done with before the call returns."""
    if isinstance(value, jax.Array):
        return value
    if hasattr(value, "as_matrix") and hasattr(value, "mv"):
        raise TypeError(f"{name} must be an array here, not an operator; pass {name}.as_matrix()")
    if any(is_traced(leaf) for leaf in jax.tree.leaves(value, lambda v: isinstance(v, dict))):
        return jnp.asarray(
            jax.tree.map(lambda v: owned(v) if isinstance(v, np.ndarray) else v, value)
        )
    if hasattr(value, "toarray") or hasattr(value, "todense"):
        raise TypeError(f"{name} is a sparse {type(value).__name__}; pass {name}.todense()")
    if np.ma.is_masked(value):
        mend = " with observed=~y.mask" * (name == "y")
        raise ValueError(f"{name} has masked entries; remove them, or pass {name}.filled(0){mend}")
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is ragged; give all its rows the same length") from error
    if array.dtype == object:  # as pandas gives for nullable and mixed columns
        array = np.array(array.tolist())
    if not (jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool):
        raise TypeError(
            f"{name} must hold numbers only, but this {type(value).__name__} has dtype "
            f"{array.dtype}; convert it, and drop any text or missing entries"
        )
    return array


def working_dtype(*arrays: Typed) -> np.dtype:
    """The common dtype, with integers and half floats promoted."""
    inexact = [a.dtype for a in arrays if jnp.issubdtype(a.dtype, jnp.inexact)] or [np.dtype(float)]
    double = any(jnp.finfo(dtype).bits >= 64 for dtype in inexact)
    if any(jnp.issubdtype(dtype, jnp.complexfloating) for dtype in inexact):
        return jax.dtypes.canonicalize_dtype(np.complex128 if double else np.complex64)
    return jax.dtypes.canonicalize_dtype(np.float64 if double else np.float32)


def finite_array(name: str, array: Array | np.ndarray, dtype: np.dtype) -> Array:
    """`array` as a JAX array of `dtype`. Concrete values must be finite."""
    with np.errstate(over="ignore"):
        cast = array if array.dtype == dtype else array.astype(dtype)
    if is_traced(cast):
        return jnp.asarray(cast)
    if isinstance(cast, np.ndarray) or (cast.size <= _QUICK_IN_NUMPY and on_one_cpu(cast)):
        finite = bool(np.isfinite(host := np.asarray(cast)).all())
        if finite and _vanishes(host) and np.asarray(array).any():
            raise ValueError(
                f"all of {name} is too small for {dtype}; rescale it or turn on x64 mode"
            )
    else:
        with jax.ensure_compile_time_eval():
            finite = bool(jax.device_get(_all_finite(cast)))
    mend = "remove or replace NaN and Inf" + _IF_NOT_MEASURED * (name in ("y", "Y"))
    if not finite and isinstance(cast, jax.Array) and len(cast.devices()) > 1:
        raise ValueError(f"{name} must be finite; {mend}")  # not gathered
    if not finite:
        where = tuple(int(i) for i in np.argwhere(~np.isfinite(np.asarray(cast)))[0])
        value = np.asarray(array)[where]
        found = f"{name}{list(where)} is {value}"
        if np.isfinite(value):
            raise ValueError(f"{found}, too large for {dtype}; rescale it or turn on x64 mode")
        raise ValueError(f"{found}, but {name} must be finite; {mend}")
    return cast if isinstance(cast, jax.Array) else jax.device_put(cast)


def _vanishes(array: np.ndarray) -> bool:
    """Whether every entry is 0 or subnormal, which devices take for 0."""
    tiny = np.finfo(array.dtype).tiny
    # The first few nearly always decide it.
    return all(abs(first) < tiny for first in array.flat[:64]) and (np.abs(array) < tiny).all()


@jax.jit
def _all_finite(array: Array) -> Array:
    # Zero times NaN or Inf is NaN, and XLA sums much faster than it reduces booleans.
    return jnp.isfinite((array * 0).sum())


def matrix(A: Any) -> Array:
    """A on its own, checked and in its working dtype."""
    array = as_array("A", A)
    check_shapes(array.shape, array.shape[:1])
    return finite_array("A", array, working_dtype(array))


def filled_array(name: str, value: Any) -> Array:
    """An array with at least one entry, checked and in its working dtype."""
    array = as_array(name, value)
    if array.size == 0:
        raise ValueError(f"{name} is empty: it has shape {array.shape}")
    return finite_array(name, array, working_dtype(array))


def indices(name: str, value: Any, n: int, *, distinct: bool = True) -> Int[Array, " count"]:
    """Positions from 0 to n − 1, given as such or as a boolean mask."""
    array = as_array(name, value)
    if array.dtype == bool:
        if is_traced(array):
            raise TypeError(f"a mask fixes shapes, so {name} cannot be a traced one; pass indices")
        if array.size != n:
            raise ValueError(f"as a mask, {name} needs {n} entries, but has shape {array.shape}")
        array = np.flatnonzero(array)
    if array.ndim != 1 or (array.size and array.dtype.kind not in "iu"):
        raise TypeError(
            f"{name} must be a vector of integers or a boolean mask, but has shape {array.shape} "
            f"and dtype {array.dtype}"
        )
    if not is_traced(array):
        values, counts = np.unique(np.asarray(array), return_counts=True)
        for wrong in values[(values < 0) | (values >= n)][:1]:
            raise ValueError(f"{name} must lie from 0 to {n - 1}, but holds {wrong}")
        for repeated in values[counts > 1][: int(distinct)]:
            raise ValueError(f"{name} must be distinct, but holds {repeated} more than once")
    return _narrowed(jnp.asarray(array)) if is_traced(array) else jnp.asarray(array, jnp.int32)


def _narrowed(integers: Array) -> Array:
    """In 32 bits, and −1 where that would wrap around to a value that looks valid."""
    narrow = integers.astype(jnp.int32)
    return (
        jnp.where(narrow.astype(integers.dtype) == integers, narrow, -1)
        if integers.dtype.itemsize > 4
        else narrow
    )


def check_shapes(A: tuple[int, ...], y: tuple[int, ...]) -> None:
    if len(A) != 2 or 0 in A:
        mend = "; use jax.vmap for a stack of matrices" if len(A) > 2 else ""
        raise ValueError(f"A must be a non-empty (m, n) matrix, but has shape {A}{mend}")
    if any(map(jax.export.is_symbolic_dim, A)):
        raise TypeError(f"only the size of a batch can be symbolic, but A has shape {A}")
    m, n = A
    if len(y) in (1, 2) and y[-1] == m:
        return
    mends = []
    if len(y) == 2 and y[0] == m:
        mends.append("if the signals are columns, pass the transpose y.T")
    if len(y) in (1, 2) and y[-1] == n:
        mends.append("if the atoms are rows, pass the transpose A.T")
    if len(y) > 2:
        mends.append("reshape y, or use jax.vmap for further axes")
    needed = f"A has shape {A}, so y must have shape ({m},) or (batch, {m}), but it has shape {y}"
    raise ValueError("; ".join([needed, *mends]))


def static_integer(
    name: str, value: Any, low: int, high: int | None = None, limit: str = ""
) -> int:
    """A whole number from `low` to `high`, known at the call. `limit` says what `high` is."""
    if is_traced(value):
        raise TypeError(f"{name} fixes shapes, so it cannot be traced; pass a Python int")
    allowed = f"of at least {low}" if high is None else f"from {low} to {limit} = {high}"
    message = f"{name} must be an integer {allowed}, but {name} = {value!r}"
    try:
        number = operator.index(value)
    except TypeError:
        mend = "; use jax.vmap for several values of k" if name == "k" and np.ndim(value) else ""
        raise TypeError(message + mend) from None
    if isinstance(value, bool):
        raise TypeError(message)
    if number < low or (high is not None and number > high):
        raise ValueError(message)
    return number


def traced_integer(name: str, value: Array) -> Array:
    if value.shape != () or not jnp.issubdtype(value.dtype, jnp.integer):
        raise TypeError(
            f"{name} must be one integer, but is traced with shape {value.shape} and dtype "
            f"{value.dtype}"
        )
    return _narrowed(value)


def atoms_per_step(l: Any, k: Any) -> int | None:
    """l as a static count, or None where it is the traced k itself."""
    return None if is_traced(l) and l is k else static_integer("l", l, 1)


def real_number(name: str, value: Any, *, zero_allowed: bool) -> Array | float:
    """One finite number that is not negative. A traced one is checked for its type alone."""
    if type(value) is float and 0 < value < np.inf:  # the usual case, which a small solve notices
        return value
    number = value if is_traced(value) else np.asarray(jax.device_get(value))
    real = jnp.issubdtype(number.dtype, jnp.floating) or jnp.issubdtype(number.dtype, jnp.integer)
    if number.shape != () or not real:
        raise TypeError(
            f"{name} must be one real number, but {name} = {value!r}; "
            "use jax.vmap for several values"
        )
    if is_traced(value):
        return value
    if not np.isfinite(number) or number < 0 or (number == 0 and not zero_allowed):
        bound = "at least 0" if zero_allowed else "above 0"
        raise ValueError(f"{name} must be finite and {bound}, but {name} = {value!r}")
    return float(number)


def flag(name: str, value: Any) -> bool:
    """True or False, or an error that names `name`."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, and not traced, but {name} = {value!r}")
    return bool(value)


def random_key(key: Any) -> Array:
    """One typed key, from either kind that JAX makes."""
    if isinstance(key, jax.Array | np.ndarray):
        if key.dtype == np.uint32 and key.shape == (2,):
            return jax.random.wrap_key_data(jnp.asarray(as_array("key", key)))
        if jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key) and key.shape == ():
            return jnp.asarray(key)
    raise TypeError(f"key must be one key, such as jax.random.key(0), but key = {key!r}")
