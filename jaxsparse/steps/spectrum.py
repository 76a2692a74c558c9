"""The singular value decomposition, and its closed form for orthogonal rows of one length."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from jaxsparse.basics.linalg import svd, svd_if
from jaxsparse.basics.numerics import epsilon, matmul, reciprocal
from jaxsparse.basics.rounding import RANK_CUTOFF

NO_SVD_DERIVATIVE = "this solve takes an SVD, so its steps cannot be differentiated in A"


class Spectrum(NamedTuple):
    """A = left · diag(values) · right, with zeros in place of directions that are rounding."""

    left: Inexact[Array, "m rank"]
    values: Float[Array, " rank"]
    right: Inexact[Array, "rank n"]

    @staticmethod
    def of(
        matrix: Inexact[Array, "m n"], size: float = 0, wanted: Array | None = None
    ) -> "Spectrum":
        """`size` is that of the numbers whose rounding the matrix bears, if they were larger.

        Where `wanted` is false the SVD may be skipped, and the result means nothing.
        """
        u, s, vh = svd(matrix) if wanted is None else svd_if(wanted, matrix)
        kept = s > RANK_CUTOFF * epsilon(s) * jnp.maximum(s[0], size)
        return Spectrum(u * kept[None, :], s * kept, vh * kept[:, None])

    def whitened(self, y: Inexact[Array, " m"]) -> Inexact[Array, " rank"]:
        """The b for which `right` · x = b says the same as Ax = y, as far as that can be met."""
        return matmul(y, self.left.conj()) / jnp.where(self.values > 0, self.values, 1)

    def coloured(self, b: Inexact[Array, " rank"]) -> Inexact[Array, " m"]:
        """The inverse of `whitened`, on the range of A."""
        return matmul(self.left, b * self.values)

    def synthesise(self, b: Inexact[Array, " rank"]) -> Inexact[Array, " n"]:
        """`right`ᴴ · b."""
        return matmul(b.conj(), self.right).conj()


class FlatSpectrum(NamedTuple):
    """The same for a dictionary A with AAᴴ = size²·I, whose `left` is the identity."""

    A: Any
    size: Float[Array, "*m"]  # 0 for a row that was not observed

    @property
    def values(self) -> Float[Array, " m"]:
        return jnp.broadcast_to(self.size, self.A.shape[0])

    def whitened(self, y: Inexact[Array, " m"]) -> Inexact[Array, " m"]:
        return y * reciprocal(self.size)

    def coloured(self, b: Inexact[Array, " m"]) -> Inexact[Array, " m"]:
        return b * self.size

    def synthesise(self, b: Inexact[Array, " m"]) -> Inexact[Array, " n"]:
        return self.A.rmv(self.whitened(b))
