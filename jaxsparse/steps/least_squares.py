"""Least squares on a support.

It uses Cholesky where that is accurate, the SVD where it is not, and conjugate gradients where
the atoms are too many to form.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact

from jaxsparse.basics import rounding
from jaxsparse.basics.linalg import cholesky_solver, qr, solve_upper
from jaxsparse.basics.numerics import energy, epsilon, inner, matmul, norm, replace_if
from jaxsparse.basics.rare_work import can_defer, rarely
from jaxsparse.basics.tangents import with_tangent, without_derivative
from jaxsparse.native.polling import interruptible
from jaxsparse.steps.derivative_rules import least_squares_tangent
from jaxsparse.steps.dictionary import Dictionary
from jaxsparse.steps.problem import Problem
from jaxsparse.steps.spectrum import Spectrum
from jaxsparse.steps.supports import Sparse, Support

Solve = Callable[[Array], Array]

MOST_ITERATIONS = 1000


def fit(
    A: Dictionary, y: Inexact[Array, " m"], support: Support, near: Sparse | None = None
) -> Sparse:
    """The x on `support` that minimises ‖y − Ax‖, and of those the one of least norm.

    Each atom stays in its slot. On a large operator the fit is iterative, and starts from `near`.
    """
    if not isinstance(y, jax.Array | np.ndarray):
        raise TypeError(f"fit takes a vector such as problem.y, not a {type(y).__name__}")
    y, support = jnp.asarray(y), jnp.asarray(support, jnp.int32)
    m, n = A.measurements, A.shape[1]
    if A.gathers(support.size):
        direct = _direct_fit if can_defer() else _compiled_direct_fit
        values = direct(*lax.stop_gradient((A, y)), support)
        return Sparse(support, with_tangent(least_squares_tangent, values, A.atoms(support), y))
    guess = jnp.zeros(n, y.dtype) if near is None else near.dense(n)
    # Only a start from zero ends at the least norm.
    start = Sparse.of(jnp.where((support < n).sum() > m, 0, guess), support)
    return Sparse(support, iterative_fit(A, y, start, MOST_ITERATIONS))


def _direct_fit(A: Dictionary, y: Inexact[Array, " m"], support: Support) -> Array:
    values, inaccurate = _by_cholesky(A, y, support)
    return rarely(inaccurate, lambda: _by_svd(A, y, support, inaccurate), values)


_compiled_direct_fit = jax.jit(_direct_fit)  # which keeps steps by hand quick


@jax.jit  # which traces once for a step that fits twice
def _by_cholesky(
    A: Dictionary, y: Inexact[Array, " m"], support: Support
) -> tuple[Inexact[Array, " slots"], Bool[Array, ""]]:
    """The fit, and whether it falls short of working precision."""
    atoms, used, spare = A.atoms(support), support < A.shape[1], support.size - y.size
    gram, wide = A.atom_products(support, atoms) + jnp.diag(~used), used.sum() > A.measurements
    if spare > 0:  # with more atoms than rows, the least norm comes from the rows' Gram matrix
        of_rows = jnp.pad(matmul(atoms.T, atoms.conj()), (0, spare))
        gram = jnp.where(wide, of_rows + jnp.diag(jnp.diagonal(of_rows) == 0), gram)
    solve, full_rank = cholesky_solver(gram)

    def fitted(r: Array) -> Array:
        matches = matmul(atoms.conj(), r)
        if spare <= 0:
            return solve(matches)
        solution = solve(jnp.where(wide, jnp.pad(r, (0, spare)), matches))
        return jnp.where(wide, matmul(atoms.conj(), solution[: y.size]), solution)

    values, accurate = _refined(fitted, atoms, y)
    return jnp.where(used, values, 0), ~(accurate & full_rank & (~wide | (spare > 0)))


def iterative_fit(
    A: Dictionary, y: Inexact[Array, " m"], start: Sparse, max_steps: int
) -> Inexact[Array, " slots"]:
    """Move coefficients to the fit on their atoms, by conjugate gradients on y − Ax (CGLS)."""
    values = _conjugate_gradients(*lax.stop_gradient((A, y, start)), max_steps)
    reason = "with an iterative fit this solver's steps cannot be differentiated"
    return without_derivative(reason, values, A, y)


@jax.jit
def _conjugate_gradients(
    A: Dictionary, y: Inexact[Array, " m"], start: Sparse, max_steps: int
) -> Inexact[Array, " slots"]:
    m, n, support = A.measurements, A.shape[1], start.indices
    used = (support < n).sum()
    lengths = A.atom_lengths(support)
    weights = 1 / jnp.where(used > m, lengths.max(), lengths)  # unequal ones change the least norm

    share = jnp.sqrt(used.astype(lengths.dtype) / m)  # of the rounding in r that the atoms see

    def applied(values: Array) -> Array:
        return A.mv(Sparse(support, values).dense(n))

    def descent(r: Array) -> Array:
        return weights * A.rmv_on(support, r)

    def unfinished(carry: tuple[Array, ...]) -> Array:
        steps, _, r, gradient, _ = carry
        lost = epsilon(y) * (norm(y) / 2 + 8 * norm(r) * share)
        return (steps < max_steps) & (norm(gradient) > lost)

    def advance(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        steps, values, r, gradient, direction = carry
        image = applied(weights * direction)
        size = jnp.where(energy(image) > 0, inner(direction, gradient) / energy(image), 0)
        r -= size * image
        new = descent(r)
        turned = new + energy(new) / energy(gradient) * direction
        return interruptible(steps + 1, y), values + size * weights * direction, r, new, turned

    r = y - applied(start.values)
    gradient = descent(r)
    first: tuple[Array, ...] = (jnp.int32(0), start.values, r, gradient, gradient)
    return lax.while_loop(unfinished, advance, first)[1]


def nonnegative_fit(
    A: Dictionary, y: Float[Array, " m"], start: Sparse, noise_floor: Float[Array, ""]
) -> Sparse:
    """The best x ≥ 0 on the atoms of `start`, which must be feasible (Lawson and Hanson 1974)."""
    x, n = _lawson_hanson(A, y, start, noise_floor), A.shape[1]
    return Sparse(jnp.where(x > 0, start.indices, n), x).packed(n)


def feasible_fit(A: Dictionary, problem: Problem, support: Support, near: Sparse | None) -> Sparse:
    """`fit`, or with `problem.nonnegative` the best x ≥ 0, which is sought from `near`.

    An atom leaves the support once its whole group is 0 in every channel.
    """
    if not problem.nonnegative:
        return fit(A, problem.y, support, near)
    n, zeros = A.shape[1], jnp.zeros(support.shape, problem.y.dtype)
    values = zeros if near is None else Sparse.of(near.dense(n), support).values
    start = Sparse(support.astype(jnp.int32), jnp.maximum(values, 0))
    x = start._replace(values=_lawson_hanson(A, problem.y, start, problem.noise_floor))
    used = x._replace(values=problem.sum_over_channels((x.values > 0).astype(zeros.dtype)))
    if A.groups is not None:
        used = Sparse.of(A.groups.spread(A.groups.norms(used.dense(n))), x.indices)
    return x._replace(indices=jnp.where(used.values > 0, x.indices, n)).packed(n)


def _lawson_hanson(
    A: Dictionary, y: Float[Array, " m"], start: Sparse, noise_floor: Float[Array, ""]
) -> Float[Array, " slots"]:
    n, support = A.shape[1], start.indices
    used, slots = support < n, jnp.arange(support.size)

    def advance(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        steps, x, free, _ = carry
        target = fit(A, y, jnp.where(free, support, n), Sparse(support, x)).values
        # Go towards the free fit until a coefficient reaches 0, and hold that one there.
        blocked = free & (target <= 0)
        shares = jnp.where(blocked, x / jnp.where(x > target, x - target, 1), jnp.inf)
        moved = x + jnp.minimum(shares.min(), 1) * (target - x)
        x = jnp.where(blocked.any(), jnp.where(shares == shares.min(), 0, moved), target)
        free &= ~blocked | (x > 0)

        def pulls() -> Array:
            matches = A.rmv_on(support, y - A.combined(Sparse(support, x)))
            return jnp.where(free, 0, matches / A.atom_lengths(support))

        pull = replace_if(~blocked.any() & (used & ~free).any(), pulls, jnp.zeros_like(x))
        freed = (slots == pull.argmax()) & (pull > rounding.CORRELATION * noise_floor)
        return steps + 1, x, free | freed, blocked.any() | freed.any()

    first: tuple[Array, ...] = (jnp.int32(0), start.values, used, jnp.array(True))
    x = lax.while_loop(lambda c: c[3] & (c[0] < 3 * support.size + 3), advance, first)[1]
    return jnp.maximum(x, 0)


def _refined(
    solve: Solve, atoms: Inexact[Array, "slots m"], y: Inexact[Array, " m"]
) -> tuple[Inexact[Array, " slots"], Bool[Array, ""]]:
    """Fit y, then fit what is left. Also says whether that reached working precision.

    The second pass squares the relative error of the first, which the correction measures.
    """
    values = solve(y)
    correction = solve(y - matmul(values, atoms))
    return values + correction, energy(correction) <= epsilon(y) * energy(values)


def _by_svd(
    A: Dictionary, y: Inexact[Array, " m"], support: Support, wanted: Bool[Array, ""]
) -> Inexact[Array, " slots"]:
    atoms, lengths = A.atoms(support), A.atom_lengths(support)[:, None]
    spectrum = Spectrum.of((atoms / lengths).T, 1, wanted)  # unit atoms decide the rank
    directions = spectrum.right.conj()
    if A.lengths is not None:  # the least norm is that of the coefficients on the atoms as given
        q, r = qr(lengths * directions.T)
        directions = solve_upper(r.conj() + jnp.diag(spectrum.values == 0), q.T)
    values = _refined(lambda r: matmul(spectrum.whitened(r), directions), atoms, y)[0]
    return jnp.where(support < A.shape[1], values, 0)
