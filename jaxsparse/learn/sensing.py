"""A as a layer sees it, and the weights that project a residual back."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Inexact, Int

from jaxsparse.basics import checks
from jaxsparse.basics.numerics import matmul, norm, reciprocal
from jaxsparse.operators.algebra import Operator
from jaxsparse.operators.base import MOST_DENSE_ENTRIES
from jaxsparse.operators.foreign import structured
from jaxsparse.operators.norms import column_norms as norms_of_a_matrix
from jaxsparse.steps.derivative_rules import inverse_of
from jaxsparse.steps.dictionary import Dense, Dictionary
from jaxsparse.steps.matrix_free import MatrixFree
from jaxsparse.steps.norm import squared_norm
from jaxsparse.steps.problem import Problem

Linear = Inexact[Array, "m n"] | Operator

_FEW_ENTRIES = 2**20  # up to which a product with dense weights is about as quick as a transform
_POWER_MARGIN = 1.1  # since power iteration nears ‖A‖² from below


class Sensing(Operator):
    """A model's matrix or operator, with unit columns if the model normalises them.

    Attributes:
        dictionary: The same, as the steps of a solver take it.
        y_scale: What y was divided by.
    """

    dictionary: Dictionary
    native: np.dtype = eqx.field(static=True)
    weights: Inexact[Array, "m n"] | Float[Array, " n"] | None = None  # a vector rescales Aᴴr
    y_scale: Float[ArrayLike, ""] = 1.0

    @staticmethod
    def of(A: Linear, dtype: np.dtype, normalize: bool, norms: Array | None = None) -> "Sensing":
        """`norms` are those of an operator's columns, if they were worked out before."""
        norms = (column_norms(A, dtype) if norms is None else norms).astype(np.finfo(dtype).dtype)
        ones = jnp.ones_like(norms)
        scale, lengths = (reciprocal(norms), None) if normalize else (ones, norms)
        if isinstance(A, Operator):
            return Sensing(MatrixFree(A, dtype, scale=scale, lengths=lengths), dtype)
        matrix = A.astype(dtype)
        return Sensing(Dense(matrix, scale=scale, lengths=lengths).with_atom_major(), dtype)

    @property
    def shape(self) -> tuple[int, int]:
        return self.dictionary.shape

    @property
    def dtype(self) -> np.dtype:
        return self.native

    @property
    def scale(self) -> Float[Array, " n"]:
        """What each column was multiplied by."""
        return self.dictionary.scale

    @property
    def matrix(self) -> Inexact[Array, "m n"]:
        """As an array. An operator's is formed row by row, so it must not be large."""
        if isinstance(self.dictionary, Dense):
            return self.dictionary.matrix * self.scale[None, :]
        m, n = self.shape
        return self.as_matrix(self.dtype) if n < m else self.H.as_matrix(self.dtype).conj().T

    def back(self, r: Inexact[Array, " m"]) -> Inexact[Array, " n"]:
        """Wᴴr for the model's `weights`, which is Aᴴr unless they are analytic or learned."""
        if self.weights is None:
            return self.rmv(r)
        if self.weights.ndim == 1:
            return self.weights * self.rmv(r)
        return matmul(r.conj(), self.weights.astype(self.dtype)).conj()

    def problem(self, y: Inexact[Array, " m"], k: int) -> Problem:
        """One with no tolerance and no warm start, for a solver's step."""
        size = lax.stop_gradient(norm(y))
        return Problem(
            y=y,
            k=jnp.int32(k),
            max_k=max(k, 1),
            x0=None,
            y_norm=size,
            y_scale=jnp.asarray(self.y_scale, size.dtype),
            goal=jnp.full_like(size, -1),
            y_correlations=None,
            joint=False,
        )

    def with_prepared(self, prepared: Any) -> "Sensing":
        return replace(self, dictionary=replace(self.dictionary, prepared=prepared))

    def _mv(self, x: Inexact[Array, " n"]) -> Inexact[Array, " m"]:
        return self.dictionary.mv(x)

    def _rmv(self, y: Inexact[Array, " m"]) -> Inexact[Array, " n"]:
        return self.dictionary.rmv(y)

    def _atoms(self, indices: Int[Array, " count"], dtype: np.dtype) -> Inexact[Array, "count m"]:
        return self.dictionary.atoms(indices).astype(dtype)

    def _norms(self, dtype: np.dtype) -> Float[Array, " n"]:
        lengths = self.dictionary.lengths
        return (self.scale > 0 if lengths is None else lengths).astype(np.finfo(dtype).dtype)


def matrix_or_operator(A: Any) -> Linear:
    return structured(A) or checks.matrix(A)


def column_norms(A: Linear, dtype: np.dtype) -> Float[Array, " n"]:
    """At any scale, and differentiable."""
    return A.column_norms(dtype) if isinstance(A, Operator) else norms_of_a_matrix(A.astype(dtype))


def analytic_weights(A: Sensing, as_matrix: bool = False) -> Array:
    """wᵢ ∝ (AAᴴ)⁻¹aᵢ with ⟨wᵢ, aᵢ⟩ = 1, by Liu, Chen, Wang and Yin (2019).

    For a large operator with orthogonal rows of one length, that is a factor for each column.
    """
    (m, n), atoms = A.shape, A.dictionary
    if isinstance(atoms, MatrixFree):
        if atoms.operator._row_norm is not None and m * n > _FEW_ENTRIES and not as_matrix:
            return reciprocal(A.column_norms(A.dtype) ** 2)
        if m * n > MOST_DENSE_ENTRIES:
            raise ValueError(
                f"these weights would be a dense {m}×{n} matrix. A large operator has analytic "
                "weights if its rows are known to be orthogonal and of one length, and never "
                "learned ones; with weights='adjoint', 'ista', 'fista' and 'lamp' take any"
            )
    inverse = inverse_of((matrix := A.matrix).T)
    return inverse.conj().T * reciprocal(_leverages(matrix, inverse))[None, :]


def leverages(A: Sensing) -> Float[Array, " n"]:
    """The diagonal of A⁺A, by which A⁺r differs from Wᴴr for analytic weights."""
    if A.weights is not None and A.weights.ndim == 1:
        squares = A.column_norms(A.dtype) ** 2
        return squares * A.shape[0] / squares.sum()
    return _leverages(matrix := A.matrix, inverse_of(matrix.T))


def stable_step(A: Sensing) -> Float[Array, ""]:
    """The longest step along `A.back` for which the error cannot grow."""
    if A.weights is not None:  # WᴴA is a projection with its rows rescaled
        return 1 / jnp.maximum(reciprocal(leverages(A)).max(), 1)
    if isinstance(A.dictionary, Dense):
        size = jnp.linalg.norm(A.matrix, 2) ** 2
    else:
        size = _POWER_MARGIN * squared_norm(A.dictionary)
    return 1 / jnp.where(size > 0, size, 1)


def _leverages(matrix: Array, inverse: Array) -> Float[Array, " n"]:
    return (inverse * matrix.T).sum(axis=1).real
