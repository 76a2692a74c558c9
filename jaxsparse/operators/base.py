"""What every operator can do with vectors, and the checks on its arguments."""

import abc
import math
from collections.abc import Callable
from functools import reduce
from operator import and_
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact, Int

from jaxsparse.basics import checks
from jaxsparse.basics.checks import Data
from jaxsparse.basics.devices import with_own_settings
from jaxsparse.operators import norms

Shape = int | tuple[int, ...]

MOST_DENSE_ENTRIES = 2**24
"""Up to this size an operator is made a matrix, where an option needs one."""

_ENTRIES_AT_ONCE = 2**22


class LinearMap(eqx.Module):
    """Products, columns and column norms. `Operator` adds the arithmetic of whole maps."""

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, int]: ...

    @property
    def dtype(self) -> np.dtype:
        """The least dtype of a product. A transform works in the precision of its argument."""
        return np.dtype(np.float32)

    @property
    def has_exact_norms(self) -> bool:
        """Whether `column_norms` has a closed form, rather than an estimate."""
        return jax.eval_shape(lambda: self._norms(self.dtype)) is not None

    def mv(self, x: Data) -> Inexact[Array, "*batch m"]:
        """Ax, for x of shape (n,) or (batch, n)."""
        return self._applied(self._mv, "x", x, self.shape[1])

    def rmv(self, y: Data) -> Inexact[Array, "*batch n"]:
        """Aᴴy, for y of shape (m,) or (batch, m)."""
        return self._applied(self._rmv, "y", y, self.shape[0])

    def columns(self, indices: Data, dtype: Any = None) -> Inexact[Array, "m count"]:
        """The chosen columns. `dtype` defaults to the most precise that JAX allows."""
        chosen = checks.indices("indices", indices, self.shape[1], distinct=False)
        return self._atoms(chosen, self._precision(dtype)).T

    def column_norms(self, dtype: Any = None) -> Float[Array, " n"]:
        """The norm of each column, or the estimate that `docs/operators.md` describes."""
        dtype = self._precision(dtype)
        exact = self._norms(dtype)
        return norms.estimated(self.rmv, self.shape, dtype) if exact is None else exact

    def as_matrix(self, dtype: Any = None) -> Inexact[Array, "m n"]:
        """The dense matrix. A solver forms it only for `whiten` or `observed`."""
        return self.columns(np.arange(self.shape[1]), dtype)

    # What a subclass supplies. Vectors and `dtype` are at least as wide as `self.dtype`, and a
    # real operator is given real vectors only.

    @abc.abstractmethod
    def _mv(self, x: Inexact[Array, " n"]) -> Inexact[Array, " m"]: ...

    def _rmv(self, y: Inexact[Array, " m"]) -> Inexact[Array, " n"]:
        transpose = jax.linear_transpose(self._mv, jax.ShapeDtypeStruct(self.shape[1:], y.dtype))
        return transpose(y.conj())[0].conj()

    def _atoms(self, indices: Int[Array, " count"], dtype: np.dtype) -> Inexact[Array, "count m"]:
        def atom(index: Array) -> Array:
            return self.mv((jnp.arange(self.shape[1]) == index).astype(self._native(dtype)))

        return in_batches(atom, indices, max(self.shape)).astype(dtype)

    def _norms(self, dtype: np.dtype) -> Float[Array, " n"] | None:
        """The column norms, if they have a closed form."""
        return None

    def _norms_on(self, observed: Bool[Array, " m"], dtype: np.dtype) -> Float[Array, " n"] | None:
        """The column norms over some rows, if they can be had exactly."""
        matrix, (m, n) = self._stored_rows, self.shape
        if matrix is None and m * n <= MOST_DENSE_ENTRIES:
            matrix = self._atoms(jnp.arange(n), dtype).T
        return None if matrix is None else norms.on_rows(matrix.astype(dtype), observed)

    @property
    def _stores_columns(self) -> bool:
        """Whether a column costs about m operations, rather than a product."""
        return False

    @property
    def _row_norm(self) -> ArrayLike | None:
        """The c for which AAᴴ = c²I, if one is known."""
        return None

    @property
    def _unitary(self) -> bool:
        return False

    @property
    def _is_diagonal(self) -> bool:
        return False

    @property
    def _stored_rows(self) -> Inexact[Array, "m n"] | None:
        """The dense matrix, if that is how it is held."""
        return None

    def _is_valid(self) -> Any:
        """Whether its arrays, which may have been traced, hold what concrete ones must."""
        parts = jax.tree.leaves(list(vars(self).values()), lambda v: isinstance(v, LinearMap))
        return reduce(and_, (p._is_valid() for p in parts if isinstance(p, LinearMap)), True)

    def _precision(self, dtype: Any) -> np.dtype:
        widest = np.promote_types(self.dtype, float if dtype is None else dtype)
        return jax.dtypes.canonicalize_dtype(widest)

    def _dtype_with(self, array: Array | np.ndarray) -> np.dtype:
        """The working dtype. Integers get JAX's default precision unless the operator has one."""
        if any(jnp.issubdtype(leaf.dtype, jnp.inexact) for leaf in jax.tree.leaves((self, array))):
            return checks.working_dtype(self, array)
        return self._precision(None)

    def _native(self, dtype: np.dtype) -> np.dtype:
        """`dtype`, made real if the operator is."""
        return dtype if self.dtype.kind == "c" else np.finfo(dtype).dtype

    @with_own_settings
    def _applied(self, function: Callable[[Array], Array], name: str, v: Data, size: int) -> Array:
        array = checks.as_array(name, v)
        if array.ndim not in (1, 2) or array.shape[-1] != size:
            raise ValueError(
                f"the operator has shape {self.shape}, so {name} must have shape ({size},) or "
                f"(batch, {size}), but it has shape {array.shape}; flatten an image with ravel()"
            )
        vectors = jnp.asarray(array, self._dtype_with(array))

        def one(vector: Array) -> Array:
            if jnp.iscomplexobj(vector) and self.dtype.kind != "c":
                return lax.complex(*jax.vmap(function)(jnp.stack([vector.real, vector.imag])))
            return function(vector)

        return one(vectors) if vectors.ndim == 1 else jax.vmap(one)(vectors)


def in_batches(function: Callable[[Array], Array], stack: Array, entries: int) -> Array:
    """Map a function whose work space is `entries` numbers, in bounded memory."""
    width = _ENTRIES_AT_ONCE // entries
    if width >= len(stack):
        return jax.vmap(function)(stack)
    return lax.map(function, stack, batch_size=width if width > 8 else None)


def signal_shape(name: str, value: Any) -> tuple[int, ...]:
    """A length, or the shape of an array that operators see flattened."""
    sizes = value if isinstance(value, tuple | list) and value else (value,)
    shape = tuple(checks.static_integer(name, size, 1) for size in sizes)
    if math.prod(shape) >= 2**31:
        raise ValueError(f"{name} = {value!r} has too many entries for 32-bit indices")
    return shape
