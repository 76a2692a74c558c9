"""The dictionary of an operator."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact

from jaxsparse.basics.numerics import matmul
from jaxsparse.basics.tangents import without_derivative
from jaxsparse.operators.algebra import Operator
from jaxsparse.operators.masked import Masked
from jaxsparse.operators.norms import ENERGY_ERROR
from jaxsparse.steps.dictionary import Dictionary
from jaxsparse.steps.index import Searchable
from jaxsparse.steps.spectrum import NO_SVD_DERIVATIVE, FlatSpectrum
from jaxsparse.steps.supports import Sparse, Support

_FEW_PRODUCTS = 64  # cost no more than a fit by conjugate gradients
_MOST_STORED_SLOTS = 1024
_MOST_GATHERED_ENTRIES = 2**24


class MatrixFree(Dictionary):
    operator: Operator
    dtype: np.dtype = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, int]:
        return self.operator.shape

    def energy_error(self, epsilons: float) -> float:
        return super().energy_error(epsilons) if self.operator.has_exact_norms else ENERGY_ERROR

    @property
    def index(self) -> Searchable | None:
        return self.operator if isinstance(self.operator, Searchable) else None

    def mv(self, x: Inexact[Array, " n"]) -> Inexact[Array, " m"]:
        return self._free(self.operator.mv(x * self.scale))

    def rmv(self, r: Inexact[Array, " m"]) -> Inexact[Array, " n"]:
        return self.operator.rmv(self._free(r)) * self.scale

    def gathers(self, slots: int) -> bool:
        return gathers(self.operator, slots)

    def atoms(self, indices: Support) -> Inexact[Array, "slots m"]:
        rows = self._whole_atoms(indices)
        return rows if self.kept is None else self.kept.removed_from_atoms(rows)

    def combined(self, x: Sparse) -> Inexact[Array, " m"]:
        if self.operator._stores_columns and self.gathers(x.indices.size):
            return self._free(matmul(x.values, self._whole_atoms(x.indices)))
        return self.mv(x.dense(self.shape[1]))

    def spectrum(self) -> Any:
        whole, rows = self.operator, jnp.ones((), self.scale.dtype)
        if isinstance(self.operator, Masked):
            whole, rows = self.operator.operator, self.operator.observed
        if self.index is not None or whole._stored_rows is not None:
            return super().spectrum()
        if whole._row_norm is None:
            raise TypeError(
                "a solver that needs the SVD of A, as vamp does, takes an operator only if its "
                "rows are known to be orthogonal and of one length; pass A.as_matrix()"
            )
        if self.lengths is None:
            raise ValueError(
                "a solver that needs the SVD of A, as vamp does, cannot normalise an operator's "
                "columns, since its rows must stay orthogonal; pass normalize=False"
            )
        size = (self.scale.max() * whole._row_norm * rows).astype(self.scale.dtype)
        return FlatSpectrum(self, without_derivative(NO_SVD_DERIVATIVE, size, self.operator))

    def _whole_atoms(self, indices: Support) -> Inexact[Array, "slots m"]:
        rows = self.operator._atoms(jnp.minimum(indices, self.shape[1] - 1), self.dtype)
        return rows * self.scales(indices)[:, None]

    def _free(self, r: Inexact[Array, " m"]) -> Inexact[Array, " m"]:
        return r if self.kept is None else self.kept.removed_from(r)


def gathers(operator: Operator, slots: int) -> bool:
    if isinstance(operator, Searchable):
        return True
    most = _MOST_STORED_SLOTS if operator._stores_columns else _FEW_PRODUCTS
    return slots <= most and slots * operator.shape[0] <= _MOST_GATHERED_ENTRIES
