"""The option `observed`. Rows that were not measured become zeros, so that no shape changes."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxsparse.basics import checks
from jaxsparse.engine.job import Source
from jaxsparse.operators.algebra import Operator
from jaxsparse.operators.masked import Masked


def pattern(observed: Any, y_shape: tuple[int, ...], joint: bool = False) -> Any:
    """The option as an array of booleans, or None."""
    if observed is None:
        return None
    mask = checks.as_array("observed", observed)
    if mask.dtype != bool:
        raise TypeError(
            f"observed must hold booleans, True where y was measured, but has dtype {mask.dtype}; "
            "pass a mask such as ~np.isnan(y), not indices or weights"
        )
    shapes = list(dict.fromkeys([y_shape[-1:], *([] if joint else [y_shape])]))
    if mask.shape not in shapes:
        reason = ", since channels share their rows" if joint and len(y_shape) == 2 else ""
        raise ValueError(
            f"observed must have shape {' or '.join(map(str, shapes))}{reason}, but has shape "
            f"{mask.shape}"
        )
    return mask


def measured_part(y: Any, observed: Any) -> Any:
    """y with zeros for what was not measured, which so reaches neither answer nor gradient."""
    if observed is None:
        return y
    if isinstance(y, np.ndarray) and not checks.is_traced(observed):
        return np.where(observed, y, y.dtype.type(0))
    with np.errstate(over="ignore"):
        return jnp.where(jnp.broadcast_to(observed, y.shape), y, jnp.zeros((), y.dtype))


def on_rows(source: Source, observed: Bool[Array, " m"] | None, as_array: bool) -> Source:
    """With zeros in the other rows of A. Only `as_array` makes a copy."""
    if observed is None:
        return source
    if as_array and not isinstance(source.A, Operator):
        return source._replace(A=jnp.where(observed[:, None], source.A, 0))
    return source._replace(A=Masked.of(source.A, observed))
