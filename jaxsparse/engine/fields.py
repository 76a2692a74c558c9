"""An algorithm's fields in two parts: the arrays, which are data, and what is fixed."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxsparse.basics import checks
from jaxsparse.steps.algorithm import Algorithm


@dataclass(frozen=True)
class Outline:
    """An algorithm without its arrays. Equal outlines share a compiled program."""

    kind: type[Algorithm]
    structure: Any
    constants: tuple[Any, ...]  # its leaves, with None in place of each array
    types: tuple[type, ...]  # of those, since 1 == 1.0 == True

    @property
    def is_built_in(self) -> bool:
        return self.kind.__module__.startswith("jaxsparse.solvers.")

    def filled(self, parameters: Sequence[Any] = ()) -> Algorithm:
        """The algorithm again. A parameter that is missing becomes None."""
        arrays = iter(parameters)
        leaves = (next(arrays, None) if leaf is None else leaf for leaf in self.constants)
        return jax.tree.unflatten(self.structure, leaves)


def split(algorithm: Algorithm, dtype: np.dtype) -> tuple[Outline, tuple[Any, ...]]:
    """Its outline, and its arrays in the precision of `dtype`."""
    leaves, structure = jax.tree.flatten(algorithm)
    # A count from `numpy.arange` is meant to set shapes, as a Python int would.
    leaves = [leaf.item() if isinstance(leaf, np.integer | np.bool_) else leaf for leaf in leaves]
    constants = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
    try:
        hash(constants)
    except TypeError as error:
        raise TypeError(
            f"each field of {type(algorithm).__name__} must be an array or hashable, but {error}"
        ) from None
    outline = Outline(type(algorithm), structure, constants, tuple(map(type, constants)))
    return outline, tuple(in_precision(leaf, dtype) for leaf in leaves if eqx.is_array(leaf))


def in_precision(array: Any, dtype: np.dtype) -> Any:
    """An array with as many digits as `dtype`, which its owner can no longer change."""
    if not jnp.issubdtype(array.dtype, jnp.inexact):
        return jnp.asarray(checks.as_array("a field", array))
    limits = np.finfo(dtype)
    wanted = np.promote_types(dtype, np.complex64) if array.dtype.kind == "c" else limits.dtype
    if isinstance(array, jax.Array):
        return jnp.asarray(array, wanted)
    if array.dtype.kind == "f" and array.dtype.itemsize >= limits.dtype.itemsize:
        # It may have been checked to be positive and finite, and the cast must not spoil that.
        within = np.minimum(np.maximum(array, limits.tiny), limits.max)
        array = np.where((array > 0) & (array < np.inf), within, array)
    return np.array(array, wanted)
