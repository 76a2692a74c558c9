"""Derivative rules for fits. Each is differentiable itself, which gives higher derivatives."""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, Float, Inexact

from jaxsparse._numerics import matmul
from jaxsparse.core.least_squares import pseudo_inverse


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def with_derivative_of(function: Callable[..., Array], value: Array, *arguments: Any) -> Array:
    """`value`, differentiated as if it were `function(*arguments)`, which is not run otherwise."""
    return value


@partial(with_derivative_of.defjvp, symbolic_zeros=True)
def _borrowed(function: Callable[..., Array], primals: Any, tangents: Any) -> tuple[Array, Array]:
    moving = jax.tree.map(lambda tangent: not isinstance(tangent, SymbolicZero), tangents[1:])
    varied, fixed = eqx.partition(primals[1:], moving)
    _, tangent = jax.jvp(
        lambda varied: function(*eqx.combine(varied, fixed)),
        (varied,),
        (eqx.filter(tangents[1:], moving),),
    )
    return with_derivative_of(function, *primals), tangent


@jax.custom_jvp
def least_squares(atoms: Inexact[Array, "slots m"], y: Inexact[Array, " m"]) -> Array:
    """The fit of least norm, with the derivative of Golub and Pereyra (1973)."""
    return matmul(inverse_of(atoms), y)


@least_squares.defjvp
def _least_squares_tangent(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (atoms, y), (d_atoms, d_y) = primals, tangents
    inverse = inverse_of(atoms)
    x = matmul(inverse, y)
    tilt = matmul(d_atoms.conj(), y - matmul(x, atoms))
    slide = matmul(d_atoms.conj(), matmul(x, inverse.conj()))  # matters on dependent atoms only
    change = d_y - matmul(x, d_atoms) + matmul(tilt, inverse.conj()) - matmul(slide, atoms)
    return x, matmul(inverse, change) + slide


@jax.custom_jvp
def inverse_of(atoms: Inexact[Array, "slots m"]) -> Inexact[Array, "slots m"]:
    """The pseudo-inverse of the matrix whose columns are `atoms`, differentiable at fixed rank."""
    return pseudo_inverse(atoms)


@inverse_of.defjvp
def _inverse_tangent(primals: Any, tangents: Any) -> tuple[Array, Array]:
    B, d_B, P = primals[0].T, tangents[0].T, inverse_of(primals[0])
    tilt = d_B.conj().T - matmul(matmul(d_B.conj().T, B), P)
    slide = matmul(matmul(d_B.conj().T, P.conj().T), P)
    d_P = matmul(matmul(P, P.conj().T), tilt) - matmul(matmul(P, d_B), P)
    return P, d_P + slide - matmul(matmul(P, B), slide)


@jax.custom_jvp
def lasso_solution(atoms: Array, y: Array, penalties: Array, x: Array) -> Array:
    """x, which makes each atom's correlation with the residual its penalty times its phase."""
    return x


@lasso_solution.defjvp
def _lasso_tangent(primals: Any, tangents: Any) -> tuple[Array, Array]:
    atoms, _, penalties, _ = primals
    x = lasso_solution(*primals)
    used = x != 0
    sizes = jnp.abs(jnp.where(used, x, 1))
    phases = x / sizes

    def imbalance(atoms: Array, y: Array, penalties: Array) -> Array:
        return matmul(atoms.conj(), y - matmul(x, atoms)) - penalties * phases

    force = jax.jvp(imbalance, primals[:3], tangents[:3])[1]
    if jnp.iscomplexobj(x):
        return x, _complex_response(atoms, phases, penalties / sizes, used, force)
    inverse = inverse_of(atoms)
    return x, matmul(inverse, matmul(force, inverse))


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
