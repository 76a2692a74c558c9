"""A as algorithms see it: with rescaled columns, which are called atoms."""

import abc
from dataclasses import replace
from typing import Any, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Inexact, Int

from jaxsparse.basics.numerics import entry, epsilon, matmul
from jaxsparse.basics.tangents import without_derivative
from jaxsparse.steps.groups import Groups
from jaxsparse.steps.index import Searchable
from jaxsparse.steps.kept import Kept
from jaxsparse.steps.spectrum import NO_SVD_DERIVATIVE, Spectrum
from jaxsparse.steps.supports import Sparse, Support


class Dictionary(eqx.Module):
    """A as a step sees it, whether the caller gave a matrix, an operator or an index.

    Its columns are called atoms. They have unit norm, or with `normalize=False` are all divided by
    one number. Their part in the span of any kept atoms is taken out.

    Attributes:
        scale: What each column was multiplied by; 0 for a column that must not be chosen.
        unit_step: What a step size of 1 on the caller's matrix becomes on this one. It is 1
            unless `normalize=False`. Multiply a fixed step size by it.
        prepared: What the algorithm's `prepare` returned.
        groups: The `Groups` of the call, or None. Pass it to `thresholded` and its like.
        dense_products: Whether `mv` costs less than gathering the atoms of a sparse x, as it does
            for a large batch on an accelerator.
    """

    scale: Float[Array, " n"] = eqx.field(kw_only=True)
    unit_step: Float[ArrayLike, ""] = eqx.field(default=1.0, kw_only=True)
    prepared: Any = eqx.field(default=None, kw_only=True)
    groups: Groups | None = eqx.field(default=None, kw_only=True)
    observed_rows: Int[Array, ""] | None = eqx.field(default=None, kw_only=True)  # how many
    # The norms of the atoms before any are kept, unless they are all 1 or 0.
    lengths: Float[Array, " n"] | None = eqx.field(default=None, kw_only=True)
    kept: Kept | None = eqx.field(default=None, kw_only=True)
    gram: Inexact[Array, "n n"] | None = eqx.field(default=None, kw_only=True)  # row i is Aᴴaᵢ
    dense_products: bool = eqx.field(default=False, static=True, kw_only=True)

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, int]:
        """m and n."""

    @property
    def measurements(self) -> Any:
        """m, less the rows that `observed` has set to zero. It may be traced."""
        m = self.shape[0]
        return m if self.observed_rows is None else jnp.clip(self.observed_rows, 1, m)

    @property
    def index(self) -> Searchable | None:
        return None

    @property
    def offers_candidates(self) -> bool:
        """Whether an algorithm with `lookups` will take its steps on a few of these atoms."""
        return self.index is not None

    def energy_error(self, epsilons: float) -> float:
        """The relative error in a squared length: so many epsilons, or more for an estimate."""
        return epsilons * epsilon(self.scale)

    @abc.abstractmethod
    def mv(self, x: Inexact[Array, " n"]) -> Inexact[Array, " m"]:
        """Ax for a dense x."""

    @abc.abstractmethod
    def rmv(self, r: Inexact[Array, " m"]) -> Inexact[Array, " n"]:
        """Aᴴr."""

    @abc.abstractmethod
    def atoms(self, indices: Support) -> Inexact[Array, "slots m"]:
        """The chosen atoms, as rows. An unused slot gives a row of zeros."""

    def atom(self, index: Int[Array, ""]) -> Inexact[Array, " m"]:
        """One atom."""
        return self.atoms(index[None])[0]

    def combined(self, x: Sparse) -> Inexact[Array, " m"]:
        """Ax for a sparse x."""
        if self.dense_products:
            return self.mv(x.dense(self.shape[1]))
        return matmul(x.values, self.atoms(x.indices))

    def rmv_on(self, indices: Support, r: Inexact[Array, " m"]) -> Inexact[Array, " slots"]:
        """The chosen entries of Aᴴr."""
        return Sparse.of(self.rmv(r), indices).values

    def rmv_many(self, residuals: Inexact[Array, "count m"]) -> Inexact[Array, "count n"]:
        """Aᴴr for each row r."""
        return jax.vmap(self.rmv)(residuals)

    def spectrum(self) -> Spectrum:
        """Its singular value decomposition, which is work for `Algorithm.prepare`."""
        matrix = self.atoms(jnp.arange(self.shape[1])).T
        return Spectrum.of(without_derivative(NO_SVD_DERIVATIVE, matrix))

    def gathers(self, slots: int) -> bool:
        """Whether this many atoms are cheap to form and to hold."""
        return True

    def __matmul__(self, other: Any) -> NoReturn:
        raise TypeError(
            "a step's A need not be a matrix; use A.mv(x) for A @ x, A.rmv(r) for A.T @ r, and "
            "A.atoms(support) for columns"
        )

    __rmatmul__ = __getitem__ = __matmul__

    def scales(self, indices: Support) -> Float[Array, " slots"]:
        return jnp.take(self.scale, indices, mode="fill", fill_value=0)

    def atom_lengths(self, indices: Support) -> Float[Array, " slots"]:
        """The norms of the chosen atoms, with 1 in place of 0."""
        if self.lengths is None:
            return jnp.ones(indices.shape, self.scale.dtype)
        lengths = jnp.take(self.lengths, indices, mode="fill", fill_value=0)
        return jnp.where(lengths > 0, lengths, 1)

    def atom_products(self, indices: Support, atoms: Array) -> Inexact[Array, "slots slots"]:
        """⟨aᵢ, aⱼ⟩ for `atoms`, which stand at `indices`, and 0 where an index is n."""
        if self.gram is None:
            return matmul(atoms.conj(), atoms.T)
        used = indices < self.shape[1]
        block = self.gram.at[indices[:, None], indices[None, :]].get(
            mode="clip", wrap_negative_indices=False
        )
        return jnp.where(used[:, None] & used[None, :], block.conj(), 0)


class Dense(Dictionary):
    """A matrix in memory. Its other layouts change the speed of the methods, not their meaning."""

    matrix: Inexact[Array, "m n"]
    atom_major: Inexact[Array, "n+1 m"] | None = None  # the last row is zero, for unused slots

    @property
    def shape(self) -> tuple[int, int]:
        m, n = self.matrix.shape
        return m, n

    def mv(self, x: Inexact[Array, " n"]) -> Inexact[Array, " m"]:
        if self.atom_major is not None:
            return matmul(x, self.atom_major[:-1])
        return matmul(self.matrix, x * self.scale)

    def rmv(self, r: Inexact[Array, " m"]) -> Inexact[Array, " n"]:
        """Aᴴr, written as r @ A because XLA's CPU backend copies A to transpose it."""
        return matmul(r.conj(), self.matrix).conj() * self.scale

    def atom(self, index: Int[Array, ""]) -> Inexact[Array, " m"]:
        if self.atom_major is not None:
            return entry(self.atom_major, index)
        return entry(self.matrix, index, axis=1) * entry(self.scale, index)

    def atoms(self, indices: Support) -> Inexact[Array, "slots m"]:
        if self.atom_major is not None:
            return jnp.take(self.atom_major, indices, axis=0, mode="clip")
        columns = jnp.take(self.matrix, indices, axis=1, mode="clip")
        rows = columns.T * jnp.take(self.scale, indices, mode="clip")[:, None]
        return jnp.where(indices[:, None] < self.shape[1], rows, 0)

    def with_atom_major(self, gram: bool = False, dense_products: bool = False) -> "Dense":
        rows = self.matrix.T * self.scale[:, None]
        products = matmul(rows, rows.T.conj()) if gram else None
        return replace(
            self,
            atom_major=jnp.pad(rows, ((0, 1), (0, 0))),
            gram=products,
            dense_products=dense_products,
        )


class Gathered(Dictionary):
    """A few atoms of another dictionary, copied out as rows."""

    rows: Inexact[Array, "n m"]

    @staticmethod
    def of(A: Dictionary, indices: Support) -> "Gathered":
        lengths = None if A.lengths is None else A.atom_lengths(indices)
        shared = {"unit_step": A.unit_step, "prepared": A.prepared}
        return Gathered(A.atoms(indices), scale=A.scales(indices), lengths=lengths, **shared)

    @property
    def shape(self) -> tuple[int, int]:
        n, m = self.rows.shape
        return m, n

    def mv(self, x: Inexact[Array, " n"]) -> Inexact[Array, " m"]:
        return matmul(x, self.rows)

    def rmv(self, r: Inexact[Array, " m"]) -> Inexact[Array, " n"]:
        return matmul(self.rows, r.conj()).conj()

    def atoms(self, indices: Support) -> Inexact[Array, "slots m"]:
        return jnp.take(self.rows, indices, axis=0, mode="fill", fill_value=0)
