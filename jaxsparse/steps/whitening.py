"""The map L that gives LA orthonormal rows. LAx = Ly then says the same as Ax = y."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from jaxsparse.basics.linalg import cholesky, solve_upper
from jaxsparse.basics.numerics import epsilon, matmul, replace_if, squared
from jaxsparse.steps.spectrum import Spectrum

RISKY_NOISE_GAIN = 4
"""From here on, noise that whitening has amplified can decide which atoms are chosen."""

_ROW_ERROR = 4  # in square roots of epsilon: how far from 1 a squared row norm may be


class Whitening(NamedTuple):
    rows: Inexact[Array, "rank m"]  # L, with zeros for each dependent row of A
    matrix: Inexact[Array, "rank n"]  # LA
    noise_gain: Float[Array, ""]  # on white noise, over the geometric mean of L's squared gains

    @staticmethod
    def of(A: Inexact[Array, "m n"]) -> "Whitening":
        """A has columns of norm at most 1. `rank` is min(m, n)."""
        m, n = A.shape
        lengths = jnp.sqrt(squared(A).sum(axis=1))
        filled = lengths > 0
        lengths = jnp.where(filled, lengths, 1)
        even = A / lengths[:, None]  # so that a short row is not taken for a dependent one

        def by_svd(wanted: Array | None = None) -> tuple[Array, Array, Array]:
            left, values, _ = Spectrum.of(even, wanted=wanted)
            rows = left.conj().T / jnp.where(values > 0, values, 1)[:, None]
            return rows, matmul(rows, even), values

        if m > n:
            rows, white, sizes = by_svd()
        else:
            upper = cholesky(matmul(even, even.conj().T) + jnp.diag(~filled)).conj().T
            rows = solve_upper(upper, jnp.diag(filled).astype(A.dtype)).conj().T
            white, sizes = matmul(rows, even), jnp.diagonal(upper).real * filled
            error = jnp.abs(squared(white).sum(axis=1) - filled)
            accurate = (error <= _ROW_ERROR * epsilon(A) ** 0.5).all()
            rows, white, sizes = replace_if(
                ~accurate, lambda: by_svd(~accurate), (rows, white, sizes)
            )

        rows, rank = rows / lengths[None, :], jnp.maximum((sizes > 0).sum(), 1).astype(sizes.dtype)
        typical = jnp.log(jnp.where(sizes > 0, sizes, 1)).sum() / rank
        typical += jnp.log(lengths).sum() / jnp.maximum(filled.sum(), 1).astype(sizes.dtype)
        return Whitening(rows, white, squared(rows * jnp.exp(typical)).sum() / rank)
