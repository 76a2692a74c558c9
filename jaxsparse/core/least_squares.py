"""Least squares on a support: Cholesky where that is accurate, the SVD where it is not."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, Bool, Inexact

from jaxsparse._linalg import cholesky, cholesky_solve, qr, solve_upper
from jaxsparse._numerics import energy, epsilon, matmul, norm, replace_if
from jaxsparse.core.supports import Sparse, Support
from jaxsparse.operators.dense import Dense, Spectrum

Solve = Callable[[Array], Array]

_REFIT_STEPS = 40


def fit(A: Dense, y: Inexact[Array, " m"], support: Support) -> Sparse:
    """The x on `support` that minimises ‖y − Ax‖, and of those the one of least norm."""
    m, n = A.shape
    atoms, used = A.atoms(support), support < n

    def by_columns() -> tuple[Array, Array]:
        solve, full_rank = _cholesky(A.atom_products(support) + jnp.diag(~used))
        values, accurate = refined(lambda r: solve(matmul(atoms.conj(), r)), atoms, y)
        return values, accurate & full_rank & (used.sum() <= m)

    def by_rows() -> tuple[Array, Array]:
        solve, full_rank = _cholesky(matmul(atoms.T, atoms.conj()))
        values, accurate = refined(lambda r: matmul(atoms.conj(), solve(r)), atoms, y)
        return values, accurate & full_rank

    values, accurate = by_columns()
    if support.size > m:
        values, accurate = replace_if(~accurate & (used.sum() > m), by_rows, (values, accurate))
    values = replace_if(~accurate, lambda: _by_svd(A, support, y), values)
    return Sparse(support, jnp.where(used, values, 0))


def refit(A: Dense, y: Inexact[Array, " m"], x: Inexact[Array, " n"]) -> Inexact[Array, " n"]:
    """Move a dense x towards the least-squares fit on its non-zeros, by conjugate gradients."""

    def masked_correlations(r: Array) -> Array:
        return jnp.where(x != 0, A.rmv(r), 0)

    rounding = epsilon(y) * norm(y)
    move, _ = cg(
        lambda d: masked_correlations(A.mv(jnp.where(x != 0, d, 0))),
        masked_correlations(y - A.mv(x)),
        tol=0,
        atol=rounding,
        maxiter=_REFIT_STEPS,
    )
    return x + move


def pseudo_inverse(atoms: Inexact[Array, "slots m"]) -> Inexact[Array, "slots m"]:
    """That of the matrix whose columns are `atoms`. Rows of zeros are unused slots."""

    def by_svd() -> Array:
        spectrum = Spectrum.of(atoms.T)
        return jax.vmap(spectrum.solve, 1, 1)(jnp.eye(atoms.shape[1], dtype=atoms.dtype))

    gram = matmul(atoms.conj(), atoms.T)
    gram += jnp.diag(jnp.diagonal(gram) == 0)
    inverse = _cholesky(gram)[0](jnp.eye(len(gram), dtype=gram.dtype))
    # With no refinement the error is about epsilon times this inflation.
    inflation = (jnp.diagonal(inverse).real * jnp.diagonal(gram).real).max()
    accurate = inflation < epsilon(gram) ** -0.3
    return replace_if(~accurate, by_svd, matmul(inverse, atoms.conj()))


def refined(
    solve: Solve, atoms: Inexact[Array, "slots m"], y: Inexact[Array, " m"]
) -> tuple[Inexact[Array, " slots"], Bool[Array, ""]]:
    """Fit y, then fit what is left. Also says whether that reached working precision.

    The second pass squares the relative error of the first, which the correction measures.
    """
    values = solve(y)
    correction = solve(y - matmul(values, atoms))
    return values + correction, energy(correction) <= epsilon(y) * energy(values)


def _cholesky(gram: Inexact[Array, "size size"]) -> tuple[Solve, Bool[Array, ""]]:
    factor = cholesky(gram)
    pivots = jnp.diagonal(factor).real ** 2
    full_rank = (pivots > epsilon(gram) ** 0.5 * jnp.diagonal(gram).real).all()
    return lambda b: cholesky_solve(factor, b), full_rank


def _by_svd(A: Dense, support: Support, y: Inexact[Array, " m"]) -> Inexact[Array, " slots"]:
    atoms, lengths = A.atoms(support), A.atom_lengths(support)[:, None]
    spectrum = Spectrum.of((atoms / lengths).T)  # unit atoms decide the rank
    directions = spectrum.right.conj()
    if A.lengths is not None:  # the least norm is that of the coefficients on the atoms as given
        q, r = qr(lengths * directions.T)
        directions = solve_upper(r.conj() + jnp.diag(spectrum.values == 0), q.T)
    return refined(lambda r: matmul(spectrum.whitened(r), directions), atoms, y)[0]
