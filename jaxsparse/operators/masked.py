"""An operator with some of its rows set to zero, which is how `observed` spares a copy of A."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int

from jaxsparse.operators.algebra import Operator
from jaxsparse.operators.stored import Matrix


class Masked(Operator):
    operator: Operator
    observed: Bool[Array, " m"]

    @staticmethod
    def of(A: Array | Operator, observed: Bool[Array, " m"]) -> "Masked":
        return Masked(A if isinstance(A, Operator) else Matrix(A), observed)

    @property
    def shape(self) -> tuple[int, int]:
        return self.operator.shape

    @property
    def dtype(self) -> np.dtype:
        return self.operator.dtype

    @property
    def _stores_columns(self) -> bool:
        return self.operator._stores_columns

    def _mv(self, x: Inexact[Array, " n"]) -> Inexact[Array, " m"]:
        return jnp.where(self.observed, self.operator.mv(x), 0)

    def _rmv(self, y: Inexact[Array, " m"]) -> Inexact[Array, " n"]:
        return self.operator.rmv(jnp.where(self.observed, y, 0))

    def _atoms(self, indices: Int[Array, " count"], dtype: np.dtype) -> Inexact[Array, "count m"]:
        return jnp.where(self.observed[None, :], self.operator._atoms(indices, dtype), 0)

    def _norms(self, dtype: np.dtype) -> Float[Array, " n"] | None:
        return self.operator._norms_on(self.observed, dtype)
