"""Least squares on a support.

It uses Cholesky where that is accurate, the SVD where it is not, and conjugate gradients where
the atoms are too many to form.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact

from jaxsparse.basics import rounding
from jaxsparse.basics.linalg import cholesky_solver, qr, solve_upper
from jaxsparse.basics.numerics import energy, epsilon, inner, matmul, norm, replace_if
from jaxsparse.basics.tangents import with_tangent, without_derivative
from jaxsparse.native.polling import interruptible
from jaxsparse.steps.derivative_rules import least_squares_tangent
from jaxsparse.steps.dictionary import Dictionary
from jaxsparse.steps.problem import Problem
from jaxsparse.steps.spectrum import Spectrum
from jaxsparse.steps.supports import Sparse, Support

Solve = Callable[[Array], Array]

MOST_ITERATIONS = 1000


@jax.jit  # which traces once for a step that fits twice, and keeps steps by hand quick
def fit(
    A: Dictionary, y: Inexact[Array, " m"], support: Support, near: Sparse | None = None
) -> Sparse:
    """The x on `support` that minimises ‖y − Ax‖, and of those the one of least norm.

    Each atom stays in its slot. On a large operator the fit is iterative, and starts from `near`.
    """
    if not isinstance(y, jax.Array):
        raise TypeError(f"fit takes a vector such as problem.y, not a {type(y).__name__}")
    m, n, support = A.measurements, A.shape[1], support.astype(jnp.int32)
    if A.gathers(support.size):
        values = _direct_fit(*lax.stop_gradient((A, y)), support)
        return Sparse(support, with_tangent(least_squares_tangent, values, A.atoms(support), y))
    guess = jnp.zeros(n, y.dtype) if near is None else near.dense(n)
    # Only a start from zero ends at the least norm.
    start = Sparse.of(jnp.where((support < n).sum() > m, 0, guess), support)
    return Sparse(support, iterative_fit(A, y, start, MOST_ITERATIONS))


def _direct_fit(A: Dictionary, y: Inexact[Array, " m"], support: Support) -> Array:
    m, used = A.measurements, support < A.shape[1]
    atoms = A.atoms(support)

    def by_columns() -> tuple[Array, Array]:
        solve, full_rank = cholesky_solver(A.atom_products(support, atoms) + jnp.diag(~used))
        values, accurate = refined(lambda r: solve(matmul(atoms.conj(), r)), atoms, y)
        return values, accurate & full_rank & (used.sum() <= m)

    def by_rows() -> tuple[Array, Array]:
        gram = matmul(atoms.T, atoms.conj())
        solve, full_rank = cholesky_solver(gram + jnp.diag(jnp.diagonal(gram) == 0))
        values, accurate = refined(lambda r: matmul(atoms.conj(), solve(r)), atoms, y)
        return values, accurate & full_rank

    values, accurate = by_columns()
    if support.size > A.shape[0]:
        values, accurate = replace_if(~accurate & (used.sum() > m), by_rows, (values, accurate))
    values = replace_if(~accurate, lambda: _by_svd(A, support, y), values)
    return jnp.where(used, values, 0)


def iterative_fit(
    A: Dictionary, y: Inexact[Array, " m"], start: Sparse, max_steps: int
) -> Inexact[Array, " slots"]:
    """Move coefficients to the fit on their atoms, by conjugate gradients on y − Ax (CGLS)."""
    values = _conjugate_gradients(*lax.stop_gradient((A, y, start)), max_steps)
    reason = "with an iterative fit this solver's steps cannot be differentiated"
    return without_derivative(reason, values, A, y)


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


def refined(
    solve: Solve, atoms: Inexact[Array, "slots m"], y: Inexact[Array, " m"]
) -> tuple[Inexact[Array, " slots"], Bool[Array, ""]]:
    """Fit y, then fit what is left. Also says whether that reached working precision.

    The second pass squares the relative error of the first, which the correction measures.
    """
    values = solve(y)
    correction = solve(y - matmul(values, atoms))
    return values + correction, energy(correction) <= epsilon(y) * energy(values)


def _by_svd(A: Dictionary, support: Support, y: Inexact[Array, " m"]) -> Inexact[Array, " slots"]:
    atoms, lengths = A.atoms(support), A.atom_lengths(support)[:, None]
    spectrum = Spectrum.of((atoms / lengths).T, size=1)  # unit atoms decide the rank
    directions = spectrum.right.conj()
    if A.lengths is not None:  # the least norm is that of the coefficients on the atoms as given
        q, r = qr(lengths * directions.T)
        directions = solve_upper(r.conj() + jnp.diag(spectrum.values == 0), q.T)
    return refined(lambda r: matmul(spectrum.whitened(r), directions), atoms, y)[0]
