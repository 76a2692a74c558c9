"""Operators made of others: products, multiples, adjoints and unions."""

from itertools import accumulate
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact, Int

from jaxsparse import _checks as checks
from jaxsparse._checks import Data
from jaxsparse._numerics import entry
from jaxsparse.operators import norms
from jaxsparse.operators.base import Operator, in_batches
from jaxsparse.operators.foreign import as_operator
from jaxsparse.operators.stored import Diagonal, Matrix


def product(left: Any, right: Any) -> Operator:
    first, second = as_operator(left), as_operator(right)
    if first.shape[1] != second.shape[0]:
        raise ValueError(
            f"cannot compose operators of shapes {first.shape} and {second.shape}; the left one "
            "needs a column for each row of the right one"
        )
    return Product((*_factors(first), *_factors(second)))


def _factors(operator: Operator) -> tuple[Operator, ...]:
    return operator.factors if isinstance(operator, Product) else (operator,)


class Product(Operator):
    factors: tuple[Operator, ...]

    @property
    def shape(self) -> tuple[int, int]:
        return self.factors[0].shape[0], self.factors[-1].shape[1]

    @property
    def dtype(self) -> np.dtype:
        return checks.working_dtype(*self.factors)

    @property
    def H(self) -> Operator:
        return Product(tuple(factor.H for factor in reversed(self.factors)))

    @property
    def _row_norm(self) -> ArrayLike | None:
        row_norm: Any = 1.0
        for factor in self.factors:
            if factor._row_norm is None:
                return None
            row_norm *= factor._row_norm
        return row_norm

    @property
    def _unitary(self) -> bool:
        return all(factor._unitary for factor in self.factors)

    def _mv(self, x: Inexact[Array, " n"]) -> Inexact[Array, " m"]:
        for factor in reversed(self.factors):
            x = factor.mv(x)
        return x

    def _rmv(self, y: Inexact[Array, " m"]) -> Inexact[Array, " n"]:
        for factor in self.factors:
            y = factor.rmv(y)
        return y

    def _atoms(self, indices: Int[Array, " count"], dtype: np.dtype) -> Inexact[Array, "count m"]:
        *outer, inner = self.factors
        if not (outer and inner._stores_columns):
            return super()._atoms(indices, dtype)
        rest = Product(tuple(outer))
        longest = max(factor.shape[0] for factor in self.factors)
        return in_batches(lambda i: rest.mv(inner._atoms(i[None], dtype)[0]), indices, longest)

    def _norms(self, dtype: np.dtype) -> Float[Array, " n"] | None:
        first, last, (m, n) = self.factors[0], self.factors[-1], self.shape
        if len(self.factors) == 1:
            return first._norms(dtype)
        if first._unitary:
            return Product(self.factors[1:])._norms(dtype)
        if isinstance(last, Diagonal):
            rest = Product(self.factors[:-1])._norms(dtype)
            return None if rest is None else rest * last._norms(dtype)
        if isinstance(first, Matrix) and m < n:  # one transform for each row that is stored
            rows, inner = first.matrix.astype(self._native(dtype)), Product(self.factors[1:])
            return norms.by_rows(lambda i: inner.rmv(entry(rows, i).conj()), m, n, dtype)
        return None


class _Wrapper(Operator):
    """The same shape as another operator."""

    operator: Operator

    @property
    def shape(self) -> tuple[int, int]:
        return self.operator.shape

    @property
    def _stores_columns(self) -> bool:
        return self.operator._stores_columns


class Multiple(_Wrapper):
    factor: Inexact[Array, ""]

    def __init__(self, operator: Operator, factor: ArrayLike) -> None:
        if isinstance(factor, Operator) or np.ndim(factor):
            raise TypeError(
                "an operator can be multiplied by one number only; compose with @, and use "
                "Diagonal(d) for a weight on each row or column"
            )
        self.operator, self.factor = operator, checks.filled_array("the factor", factor)

    @property
    def dtype(self) -> np.dtype:
        kind = np.complex64 if self.factor.dtype.kind == "c" else np.float32  # as a Python number
        return np.promote_types(self.operator.dtype, kind)

    @property
    def H(self) -> Operator:
        return self.operator.H * self.factor.conj()

    @property
    def _row_norm(self) -> ArrayLike | None:
        inner = self.operator._row_norm
        return None if inner is None else jnp.abs(self.factor) * inner

    def _mv(self, x: Inexact[Array, " n"]) -> Inexact[Array, " m"]:
        return self.factor.astype(x.dtype) * self.operator.mv(x)

    def _rmv(self, y: Inexact[Array, " m"]) -> Inexact[Array, " n"]:
        return self.factor.astype(y.dtype).conj() * self.operator.rmv(y)

    def _atoms(self, indices: Int[Array, " count"], dtype: np.dtype) -> Inexact[Array, "count m"]:
        return self.factor.astype(dtype) * self.operator._atoms(indices, dtype)

    def _norms(self, dtype: np.dtype) -> Float[Array, " n"] | None:
        inner = self.operator._norms(dtype)
        return None if inner is None else jnp.abs(self.factor).astype(inner.dtype) * inner


class KnownNorms(_Wrapper):
    values: Float[Array, " n"]

    def __init__(self, operator: Operator, values: Data) -> None:
        array, n = checks.filled_array("values", values), operator.shape[1]
        negative = array.dtype.kind == "c" or not (
            checks.is_traced(array) or np.min(np.asarray(array)) >= 0
        )
        if negative or array.shape not in ((), (n,)):
            raise ValueError(
                f"column norms must be one number or n = {n} of them, none negative, but they "
                f"are {values!r}"
            )
        self.operator, self.values = operator, jnp.broadcast_to(array, n)

    def _is_valid(self) -> Any:
        return super()._is_valid() & (self.values >= 0).all()

    @property
    def dtype(self) -> np.dtype:
        return self.operator.dtype

    @property
    def _row_norm(self) -> ArrayLike | None:
        return self.operator._row_norm

    def _mv(self, x: Inexact[Array, " n"]) -> Inexact[Array, " m"]:
        return self.operator.mv(x)

    def _rmv(self, y: Inexact[Array, " m"]) -> Inexact[Array, " n"]:
        return self.operator.rmv(y)

    def _atoms(self, indices: Int[Array, " count"], dtype: np.dtype) -> Inexact[Array, "count m"]:
        return self.operator._atoms(indices, dtype)

    def _norms(self, dtype: np.dtype) -> Float[Array, " n"]:
        return self.values.astype(np.finfo(dtype).dtype)


class Adjoint(Operator):
    operator: Operator

    @property
    def shape(self) -> tuple[int, int]:
        return self.operator.shape[::-1]

    @property
    def dtype(self) -> np.dtype:
        return self.operator.dtype

    @property
    def H(self) -> Operator:
        return self.operator

    @property
    def _row_norm(self) -> ArrayLike | None:
        return self.operator._row_norm if self.shape[0] == self.shape[1] else None

    @property
    def _unitary(self) -> bool:
        return self.operator._unitary

    def _mv(self, x: Inexact[Array, " n"]) -> Inexact[Array, " m"]:
        return self.operator.rmv(x)

    def _rmv(self, y: Inexact[Array, " m"]) -> Inexact[Array, " n"]:
        return self.operator.mv(y)

    def _norms(self, dtype: np.dtype) -> Float[Array, " n"] | None:
        size = self.operator._row_norm
        return None if size is None else jnp.full(self.shape[1], size, np.finfo(dtype).dtype)


class Union(Operator):
    """Operators or matrices side by side, so that x holds the coefficients of each in turn.

    >>> from jaxsparse.operators import Identity, PartialDCT
    >>> spikes_and_sines = Union(Identity(64), PartialDCT(64).H)
    >>> spikes_and_sines.shape
    (64, 128)
    """

    parts: tuple[Operator, ...]

    def __init__(self, *parts: Any) -> None:
        self.parts = tuple(map(as_operator, parts))
        shapes = [part.shape for part in self.parts]
        if len({m for m, _ in shapes}) != 1:
            raise ValueError(f"a union needs parts with the same number of rows, but got {shapes}")

    @property
    def shape(self) -> tuple[int, int]:
        return self.parts[0].shape[0], self._starts[-1]

    @property
    def dtype(self) -> np.dtype:
        return checks.working_dtype(*self.parts)

    @property
    def has_exact_norms(self) -> bool:
        return all(part.has_exact_norms for part in self.parts)

    def column_norms(self, dtype: Any = None) -> Float[Array, " n"]:
        return jnp.concatenate([part.column_norms(self._precision(dtype)) for part in self.parts])

    @property
    def _starts(self) -> list[int]:
        return [0, *accumulate(part.shape[1] for part in self.parts)]

    @property
    def _stores_columns(self) -> bool:
        return all(part._stores_columns for part in self.parts)

    @property
    def _row_norm(self) -> ArrayLike | None:
        sizes: list[Any] = [part._row_norm for part in self.parts]
        return None if any(s is None for s in sizes) else sum(s**2 for s in sizes) ** 0.5

    def _mv(self, x: Inexact[Array, " n"]) -> Inexact[Array, " m"]:
        pieces = jnp.split(x, self._starts[1:-1])
        return jnp.stack([p.mv(v) for p, v in zip(self.parts, pieces, strict=True)]).sum(axis=0)

    def _rmv(self, y: Inexact[Array, " m"]) -> Inexact[Array, " n"]:
        return jnp.concatenate([part.rmv(y) for part in self.parts])

    def _atoms(self, indices: Int[Array, " count"], dtype: np.dtype) -> Inexact[Array, "count m"]:
        atoms = jnp.zeros((len(indices), self.shape[0]), dtype)
        for part, start in zip(self.parts, self._starts, strict=False):
            own = part._atoms(jnp.clip(indices - start, 0, part.shape[1] - 1), dtype)
            atoms = jnp.where(indices[:, None] >= start, own, atoms)
        return atoms

    def _norms(self, dtype: np.dtype) -> Float[Array, " n"] | None:
        return self.column_norms(dtype) if self.has_exact_norms else None
