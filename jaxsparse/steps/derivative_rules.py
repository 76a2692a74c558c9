"""Derivative rules for fits. Each is differentiable itself, which gives higher derivatives."""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact

from jaxsparse.basics.linalg import cholesky_solver
from jaxsparse.basics.numerics import epsilon, matmul, replace_if
from jaxsparse.basics.tangents import or_zeros, tangent_of, with_tangent
from jaxsparse.steps.spectrum import Spectrum


def _pseudo_inverse(atoms: Inexact[Array, "slots m"]) -> Inexact[Array, "slots m"]:
    """That of the matrix whose columns are `atoms`. Rows of zeros are unused slots."""

    def by_svd() -> Array:
        left, values, right = Spectrum.of(atoms.T, wanted=~accurate)
        return matmul(left / jnp.where(values > 0, values, 1)[None, :], right).conj().T

    gram = matmul(atoms.conj(), atoms.T)
    gram += jnp.diag(jnp.diagonal(gram) == 0)
    inverse = cholesky_solver(gram)[0](jnp.eye(len(gram), dtype=gram.dtype))
    # With no refinement the error is about epsilon times this inflation.
    inflation = jnp.diagonal(inverse).real * jnp.diagonal(gram).real
    accurate = (inflation < epsilon(gram) ** -0.3).all()  # XLA's `max` can pass over a NaN
    return replace_if(~accurate, by_svd, matmul(inverse, atoms.conj()))


def least_squares(atoms: Inexact[Array, "slots m"], y: Inexact[Array, " m"]) -> Array:
    """The fit of least norm, with the derivative of Golub and Pereyra (1973)."""
    x = matmul(_pseudo_inverse(lax.stop_gradient(atoms)), lax.stop_gradient(y))
    return with_tangent(least_squares_tangent, x, atoms, y)


def least_squares_tangent(x: Array, primals: Any, tangents: Any) -> Array:
    (atoms, y), (d_atoms, d_y) = primals, or_zeros(primals, tangents)
    inverse = inverse_of(atoms)
    tilt = matmul(d_atoms.conj(), y - matmul(x, atoms))
    slide = matmul(d_atoms.conj(), matmul(x, inverse.conj()))  # matters on dependent atoms only
    change = d_y - matmul(x, d_atoms) + matmul(tilt, inverse.conj()) - matmul(slide, atoms)
    return matmul(inverse, change) + slide


def inverse_of(atoms: Inexact[Array, "slots m"]) -> Inexact[Array, "slots m"]:
    """The pseudo-inverse of the matrix whose columns are `atoms`, differentiable at fixed rank."""
    return with_tangent(_inverse_tangent, _pseudo_inverse(lax.stop_gradient(atoms)), atoms)


def _inverse_tangent(P: Array, primals: Any, tangents: Any) -> Array:
    B, d_B = primals[0].T, tangents[0].T
    tilt = d_B.conj().T - matmul(matmul(d_B.conj().T, B), P)
    slide = matmul(matmul(d_B.conj().T, P.conj().T), P)
    d_P = matmul(matmul(P, P.conj().T), tilt) - matmul(matmul(P, d_B), P)
    return d_P + slide - matmul(matmul(P, B), slide)


def lasso_solution(atoms: Array, y: Array, penalties: Array, x: Array) -> Array:
    """x, which makes each atom's correlation with the residual its penalty times its phase."""
    return with_tangent(_lasso_tangent, x, atoms, y, penalties)


def _lasso_tangent(x: Array, primals: Any, tangents: Any) -> Array:
    atoms, _, penalties = primals
    used = x != 0
    sizes = jnp.abs(jnp.where(used, x, 1))
    phases = x / sizes

    def imbalance(atoms: Array, y: Array, penalties: Array) -> Array:
        return matmul(atoms.conj(), y - matmul(x, atoms)) - penalties * phases

    force = tangent_of(imbalance, primals, tangents)
    if jnp.iscomplexobj(x):
        return _complex_response(atoms, phases, penalties / sizes, used, force)
    inverse = inverse_of(atoms)
    return matmul(inverse, matmul(force, inverse))


def _complex_response(
    atoms: Array,
    phases: Array,
    stiffness: Float[Array, " k"],
    used: Bool[Array, " k"],
    force: Array,
) -> Array:
    """Solve in real coordinates along and across each phase. The penalty resists a move across."""
    along = atoms * phases[:, None]
    moves = jnp.concatenate([along, 1j * along])
    stiff = used & (stiffness > 0)
    springs = jnp.diag(jnp.where(stiff, jnp.sqrt(jnp.where(stiff, stiffness, 1)), 0))
    inverse = inverse_of(jnp.hstack([moves.real, moves.imag, jnp.vstack([0 * springs, springs])]))
    turned = force * phases.conj()
    response = matmul(inverse, matmul(jnp.concatenate([turned.real, turned.imag]), inverse))
    return phases * lax.complex(*jnp.split(response, 2))
