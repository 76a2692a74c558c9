"""Factorisations that are safe under `vmap`. None of them can be differentiated.

On the CPU a batched LAPACK call shares its work among XLA's threads, and blocks one of them while
it waits. As many such calls at once as there are cores then wait for ever. So there, a batch is
factored one matrix after another.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy import linalg
from jaxtyping import Array

from jaxsparse.basics.numerics import epsilon, matmul

_SMALL_SVD = 32  # up to this rank, CUDA forms the full square factor of the longer side


def _looped(function: Callable[..., Any], everywhere: bool = False) -> Callable[..., Any]:
    """`function`, which takes a batch one item at a time on the CPU, or on every platform."""
    wrapped = jax.custom_batching.custom_vmap(function)

    @wrapped.def_vmap
    def over_batch(size: int, batched: list[bool], *arrays: Array) -> tuple[Any, Any]:
        stacks = [
            a if own else jnp.broadcast_to(a, (size, *a.shape))
            for a, own in zip(arrays, batched, strict=True)
        ]
        in_turn = partial(lax.map, lambda each: wrapped(*each))
        if everywhere:
            result = in_turn(stacks)
        else:
            result = lax.platform_dependent(
                stacks, cpu=in_turn, default=lambda stacks: jax.vmap(function)(*stacks)
            )
        return result, jax.tree.map(lambda _: True, result)

    return wrapped


@_looped
def cholesky(gram: Array) -> Array:
    """The lower factor, read from the lower triangle."""
    return lax.linalg.cholesky(gram, symmetrize_input=False)


@_looped
def cholesky_solve(lower: Array, b: Array) -> Array:
    return linalg.cho_solve((lower, True), b)


def cholesky_solver(gram: Array) -> tuple[Callable[[Array], Array], Array]:
    """A function that solves systems with `gram`, and whether its pivots are safely above 0."""
    factor = cholesky(gram)
    pivots = jnp.diagonal(factor).real ** 2
    full_rank = (pivots > epsilon(gram) ** 0.5 * jnp.diagonal(gram).real).all()
    return partial(cholesky_solve, factor), full_rank


@_looped
def solve_upper(upper: Array, b: Array) -> Array:
    return linalg.solve_triangular(upper, b)


@_looped
def qr(matrix: Array) -> tuple[Array, ...]:
    return tuple(jnp.linalg.qr(matrix))


@partial(_looped, everywhere=True)
def svd_if(wanted: Array, matrix: Array) -> tuple[Array, ...]:
    """`svd`, or zeros. In a batch, only the matrices that are wanted cost time."""
    rank = min(matrix.shape)
    zeros = (
        jnp.zeros_like(matrix[:, :rank]),
        jnp.zeros(rank, matrix.real.dtype),
        jnp.zeros_like(matrix[:rank]),
    )
    return lax.cond(wanted, _thin_svd, lambda _: zeros, matrix)


def _thin_svd(matrix: Array) -> tuple[Array, ...]:
    m, n = matrix.shape
    if m == n or min(m, n) > _SMALL_SVD:
        return _svd(matrix)
    q, r = jnp.linalg.qr(matrix.T if m < n else matrix)
    u, s, vh = _svd(r)
    return (vh.T, s, matmul(q, u).T) if m < n else (matmul(q, u), s, vh)


# As a whole, since XLA mistakes the order of three batch axes in the product of the two factors.
svd = _looped(_thin_svd)


def _svd(matrix: Array) -> tuple[Array, ...]:
    # NaN is reported elsewhere, and must not reach LAPACK's iteration.
    return tuple(jnp.linalg.svd(jnp.nan_to_num(matrix, posinf=0, neginf=0), full_matrices=False))
