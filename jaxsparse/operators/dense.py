"""A matrix in memory, seen with rescaled columns."""

from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, Int

from jaxsparse._linalg import svd
from jaxsparse._numerics import entry, epsilon, matmul, power_of_two_near, replace_if, squared

RANK_CUTOFF = 16
"""Directions shorter than this many epsilons, relative to the longest, count as rounding."""


class Spectrum(NamedTuple):
    """A = left · diag(values) · right, with zeros in place of directions that are rounding."""

    left: Inexact[Array, "m rank"]
    values: Float[Array, " rank"]
    right: Inexact[Array, "rank n"]

    @staticmethod
    def of(matrix: Inexact[Array, "m n"]) -> "Spectrum":
        u, s, vh = svd(matrix)
        kept = s > RANK_CUTOFF * epsilon(s) * s[0]
        return Spectrum(u * kept[None, :], s * kept, vh * kept[:, None])

    def whitened(self, y: Inexact[Array, " m"]) -> Inexact[Array, " rank"]:
        """The b for which `right` · x = b says the same as Ax = y, as far as that can be met."""
        return matmul(y, self.left.conj()) / jnp.where(self.values > 0, self.values, 1)

    def solve(self, y: Inexact[Array, " m"]) -> Inexact[Array, " n"]:
        """The least-squares x of least norm."""
        return self.synthesise(self.whitened(y))

    def analyse(self, x: Inexact[Array, " n"]) -> Inexact[Array, " rank"]:
        return matmul(self.right, x)

    def synthesise(self, b: Inexact[Array, " rank"]) -> Inexact[Array, " n"]:
        return matmul(b.conj(), self.right).conj()


class Dense(eqx.Module):
    """The operator `matrix · diag(scale)`, whose columns are called atoms.

    The product is not formed, so that one solve does not pay for a copy of A. The last four
    fields are other layouts, which change the speed of the methods and not their meaning.
    """

    matrix: Inexact[Array, "m n"]
    scale: Float[Array, " n"]
    lengths: Float[Array, " n"] | None = None  # the norms of the atoms, unless they are all 1 or 0
    atom_major: Inexact[Array, "n m"] | None = None
    gram: Inexact[Array, "n n"] | None = None  # row i is Aᴴaᵢ
    spectrum: Spectrum | None = None
    slabs: int = eqx.field(default=1, static=True)  # how many groups of rows `rmv` sums over

    @property
    def shape(self) -> tuple[int, int]:
        m, n = self.matrix.shape
        return m, n

    def mv(self, x: Inexact[Array, " n"]) -> Inexact[Array, " m"]:
        if self.atom_major is not None:
            return matmul(x, self.atom_major)
        return matmul(self.matrix, x * self.scale)

    def rmv(self, r: Inexact[Array, " m"]) -> Inexact[Array, " n"]:
        """Aᴴr, written as r @ A because XLA's CPU backend copies A to transpose it."""
        if self.slabs == 1:
            return matmul(r.conj(), self.matrix).conj() * self.scale
        slabs = self.matrix.reshape(self.slabs, -1, self.shape[1])
        parts = matmul(r.conj().reshape(self.slabs, 1, -1), slabs)
        return parts.sum(axis=(0, 1)).conj() * self.scale

    def atom(self, index: Int[Array, ""]) -> Inexact[Array, " m"]:
        if self.atom_major is not None:
            return entry(self.atom_major, index)
        return entry(self.matrix, index, axis=1) * entry(self.scale, index)

    def atoms(self, indices: Int[Array, " slots"]) -> Inexact[Array, "slots m"]:
        """The chosen columns, as rows. An index of n gives a row of zeros."""
        if self.atom_major is not None:
            rows = jnp.take(self.atom_major, indices, axis=0, mode="clip")
        else:
            columns = jnp.take(self.matrix, indices, axis=1, mode="clip")
            rows = columns.T * jnp.take(self.scale, indices, mode="clip")[:, None]
        return jnp.where(indices[:, None] < self.shape[1], rows, 0)

    def atom_lengths(self, indices: Int[Array, " slots"]) -> Float[Array, " slots"]:
        """The norms of the chosen atoms, with 1 in place of 0."""
        if self.lengths is None:
            return jnp.ones(indices.shape, self.scale.dtype)
        lengths = jnp.take(self.lengths, indices, mode="fill", fill_value=0)
        return jnp.where(lengths > 0, lengths, 1)

    def atom_products(self, indices: Int[Array, " slots"]) -> Inexact[Array, "slots slots"]:
        """⟨aᵢ, aⱼ⟩ for the chosen atoms, and 0 where an index is n."""
        if self.gram is None:
            atoms = self.atoms(indices)
            return matmul(atoms.conj(), atoms.T)
        used = indices < self.shape[1]
        block = self.gram.at[indices[:, None], indices[None, :]].get(
            mode="clip", wrap_negative_indices=False
        )
        return jnp.where(used[:, None] & used[None, :], block.conj(), 0)

    def with_atom_major(self) -> "Dense":
        return replace(self, atom_major=self.matrix.T * self.scale[:, None])

    def with_slabs(self) -> "Dense":
        """For one signal: XLA may keep a lone r @ A on one core, but spreads a stack of them."""
        return replace(self, slabs=next(c for c in (4, 6, 5, 3, 7, 2, 1) if self.shape[0] % c == 0))

    def with_spectrum(self) -> "Dense":
        return replace(self, spectrum=Spectrum.of(self.matrix * self.scale[None, :]))

    def with_gram(self) -> "Dense":
        rows = self.matrix.T * self.scale[:, None]
        return replace(self, atom_major=rows, gram=matmul(rows, rows.T.conj()))


def column_norms(matrix: Inexact[Array, "m n"]) -> Float[Array, " n"]:
    """Column norms at any scale. They are not finite where a column holds NaN or Inf."""
    squares = squared(matrix).sum(axis=0)

    def without_underflow_or_overflow() -> Array:
        peak = power_of_two_near(jnp.abs(matrix).max(axis=0))
        return peak * jnp.sqrt(squared(matrix / peak[None, :]).sum(axis=0))

    in_range = jnp.isfinite(squares) & (squares > float(jnp.finfo(matrix.dtype).tiny) ** 0.5)
    return replace_if(~in_range.all(), without_underflow_or_overflow, jnp.sqrt(squares))
