"""Differentiating the root of an equation whose Jacobian is positive definite."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array

from jaxsparse.basics.numerics import epsilon, norm, power_of_two_near
from jaxsparse.basics.rounding import LINEAR_SOLVE, RANK_CUTOFF
from jaxsparse.basics.tangents import tangent_of, with_tangent
from jaxsparse.steps.least_squares import MOST_ITERATIONS


def root(imbalance: Callable[..., Array], x: Array, *arguments: Any) -> Array:
    """x, which makes `imbalance(x, *arguments)` zero, and moves so that it stays zero."""

    def response(x: Array, arguments: Any, tangents: Any) -> Array:
        force = tangent_of(partial(imbalance, x), arguments, tangents)
        linear = jax.linearize(lambda x: imbalance(x, *arguments), x)[1]
        move = solved(lambda v: linear(v.reshape(x.shape)).ravel(), force.ravel())
        return -move.reshape(x.shape)

    return with_tangent(response, x, *arguments)


def solved(linear: Callable[[Array], Array], b: Array) -> Array:
    """The solution of a positive definite system, or NaN if conjugate gradients do not reach it.

    `cg` alone cannot be transposed in b.
    """

    def solve(linear: Callable[[Array], Array], b: Array) -> Array:
        size = power_of_two_near(jnp.abs(b).max())
        x = cg(linear, b / size, tol=8 * epsilon(b), maxiter=MOST_ITERATIONS)[0]
        terms = norm(b / size) + norm(x)
        reached = norm(linear(x) - b / size) <= LINEAR_SOLVE * epsilon(b) * terms
        reached &= RANK_CUTOFF * epsilon(b) * norm(x) <= norm(b / size)  # else it is singular
        return jnp.where(reached, size * x, jnp.nan)

    return lax.custom_linear_solve(linear, b, solve, transpose_solve=solve)
