"""Operators that hold their entries: dense, diagonal and sparse."""

import sys
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int

from jaxsparse.basics import checks
from jaxsparse.basics.checks import Data
from jaxsparse.basics.numerics import matmul, power_of_two_near, safe_root, squared
from jaxsparse.operators.algebra import Operator
from jaxsparse.operators.norms import column_norms


class Matrix(Operator):
    """A dense matrix, as a factor or a part of another operator."""

    matrix: Inexact[Array, "m n"]

    def __init__(self, matrix: Data) -> None:
        self.matrix = checks.matrix(matrix)

    @property
    def shape(self) -> tuple[int, int]:
        m, n = self.matrix.shape[-2:]
        return m, n

    @property
    def dtype(self) -> np.dtype:
        return self.matrix.dtype

    @property
    def H(self) -> Operator:
        return Matrix(self.matrix.conj().T)

    @property
    def _stored_rows(self) -> Inexact[Array, "m n"]:
        return self.matrix

    @property
    def _stores_columns(self) -> bool:
        return True

    def _mv(self, x: Inexact[Array, " n"]) -> Inexact[Array, " m"]:
        return matmul(self.matrix, x)

    def _rmv(self, y: Inexact[Array, " m"]) -> Inexact[Array, " n"]:
        return matmul(y.conj(), self.matrix).conj()

    def _atoms(self, indices: Int[Array, " count"], dtype: np.dtype) -> Inexact[Array, "count m"]:
        return jnp.take(self.matrix, indices, axis=1, mode="clip").T.astype(dtype)

    def _norms(self, dtype: np.dtype) -> Float[Array, " n"]:
        return column_norms(self.matrix.astype(self._native(dtype)))


class Diagonal(Operator):
    """Multiplication by d, entry by entry: weights, signs or a mask. An image d is flattened.

    >>> Diagonal([1.0, 0.0, 2.0]).mv([3.0, 3.0, 3.0]).tolist()
    [3.0, 0.0, 6.0]
    """

    d: Inexact[Array, " n"]

    def __init__(self, d: Data) -> None:
        self.d = checks.filled_array("d", d).ravel()

    @property
    def shape(self) -> tuple[int, int]:
        return self.d.shape[-1], self.d.shape[-1]

    @property
    def dtype(self) -> np.dtype:
        return self.d.dtype

    @property
    def H(self) -> Operator:
        return Diagonal(self.d.conj())

    @property
    def _is_diagonal(self) -> bool:
        return True

    def _mv(self, x: Inexact[Array, " n"]) -> Inexact[Array, " n"]:
        return self.d * x

    def _norms(self, dtype: np.dtype) -> Float[Array, " n"]:
        return jnp.abs(self.d.astype(dtype))


class SparseMatrix(Operator):
    """A sparse matrix from SciPy, or a BCOO or BCSR from JAX, held as its non-zeros.

    Solvers wrap one themselves.
    """

    entries: Inexact[Array, " count"]
    rows: Int[Array, " count"]
    cols: Int[Array, " count"]
    sizes: tuple[int, int] = eqx.field(static=True)

    def __init__(self, matrix: Any) -> None:
        if not is_sparse(matrix):
            raise TypeError(
                "SparseMatrix takes a SciPy sparse matrix, or a JAX BCOO or BCSR, but was given a "
                f"{type(matrix).__name__}"
            )
        checks.check_shapes(matrix.shape, matrix.shape[:1])
        if hasattr(matrix, "tocoo"):
            coo = matrix.tocoo(copy=True)
            coo.sum_duplicates()
            entries, rows, cols = coo.data, coo.row, coo.col
        else:
            coo = matrix.to_bcoo() if hasattr(matrix, "to_bcoo") else matrix
            if coo.n_sparse != 2:
                raise ValueError(
                    "A has batch or dense axes; pass A.update_layout(n_batch=0, n_dense=0)"
                )
            coo = coo if coo.unique_indices else coo.sum_duplicates(nse=coo.nse)
            rows, cols = coo.indices.T
            inside = (rows < coo.shape[0]) & (cols < coo.shape[1])  # the rest is padding
            entries, rows, cols = (jnp.where(inside, part, 0) for part in (coo.data, rows, cols))
        self.entries = checks.finite_array("A.data", entries, checks.working_dtype(entries))
        self.rows, self.cols = jnp.asarray(rows, jnp.int32), jnp.asarray(cols, jnp.int32)
        self.sizes = (int(matrix.shape[0]), int(matrix.shape[1]))

    @property
    def shape(self) -> tuple[int, int]:
        return self.sizes

    @property
    def dtype(self) -> np.dtype:
        return self.entries.dtype

    @property
    def _stores_columns(self) -> bool:
        return True

    def _mv(self, x: Inexact[Array, " n"]) -> Inexact[Array, " m"]:
        terms = self.entries * jnp.take(x, self.cols, mode="clip")
        return jax.ops.segment_sum(terms, self.rows, self.shape[0])

    def _rmv(self, y: Inexact[Array, " m"]) -> Inexact[Array, " n"]:
        terms = self.entries.conj() * jnp.take(y, self.rows, mode="clip")
        return jax.ops.segment_sum(terms, self.cols, self.shape[1])

    def _atoms(self, indices: Int[Array, " count"], dtype: np.dtype) -> Inexact[Array, "count m"]:
        (m, n), count = self.shape, len(indices)
        slots = jnp.full(n, count).at[indices].set(jnp.arange(count), mode="clip")
        atoms = jnp.zeros((count, m), dtype)
        atoms = atoms.at[slots[self.cols], self.rows].add(self.entries.astype(dtype), mode="drop")
        return atoms[jnp.take(slots, indices, mode="clip")]  # an index may repeat

    def _norms(self, dtype: np.dtype) -> Float[Array, " n"]:
        return self._norms_on(jnp.ones(self.shape[0], bool), dtype)

    def _norms_on(self, observed: Bool[Array, " m"], dtype: np.dtype) -> Float[Array, " n"]:
        sizes = jnp.where(observed[self.rows], jnp.abs(self.entries.astype(dtype)), 0)
        n = self.shape[1]
        peaks = power_of_two_near(jax.ops.segment_max(sizes, self.cols, n))
        squares = jax.ops.segment_sum(squared(sizes / peaks[self.cols]), self.cols, n)
        return peaks * safe_root(squares)


def is_sparse(value: Any) -> bool:
    # A module that was never imported cannot have made the value.
    scipy, jax = map(sys.modules.get, ("scipy.sparse", "jax.experimental.sparse"))
    return bool(scipy and scipy.issparse(value)) or bool(
        jax and isinstance(value, jax.BCOO | jax.BCSR)
    )
