"""Derivatives for hard selections. The values stay hard; only the backward pass is smoothed.

An entry that crosses a threshold makes x jump, which a plain derivative never sees. Averaged over
signals the jumps are a smooth effect, and often the larger one. So each entry near the threshold
is given its jump, times the chance that a small change carries it across.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, Bool, Float, Inexact

from jaxsparse.basics import checks
from jaxsparse.basics.checks import Count, Data
from jaxsparse.basics.numerics import matmul
from jaxsparse.basics.tangents import with_derivative_of
from jaxsparse.steps.derivative_rules import inverse_of
from jaxsparse.steps.dictionary import Dictionary
from jaxsparse.steps.selection import cut_after
from jaxsparse.steps.supports import Sparse, Support, shrunk
from jaxsparse.steps.thresholding import hard_threshold

WIDTH = 0.05  # of the smoothed step, as a share of the threshold

_FIT_TOLERANCE, _MOST_FIT_STEPS = 1e-4, 100  # of conjugate gradients, in a derivative


def relaxed_hard_threshold(z: Data, k: Count) -> Inexact[Array, "*batch n"]:
    """`hard_threshold`, with a derivative that also sees entries change places.

    >>> import jax, jax.numpy as jnp
    >>> z = jnp.array([1.0, 0.9])
    >>> relaxed_hard_threshold(z, 1).tolist()
    [1.0, 0.0]
    >>> bool(jax.grad(lambda z: relaxed_hard_threshold(z, 1)[1])(z)[1] > 0)
    True
    """
    z = checks.as_array("z", z)
    x = hard_threshold(lax.stop_gradient(z), k)

    def one(x: Array, z: Array) -> Array:
        return with_derivative_of(kept_entries, x, z, x != 0)

    return jnp.vectorize(one, signature="(n),(n)->(n)")(x, jnp.asarray(z, x.dtype))


def kept_entries(z: Inexact[Array, " n"], kept: Bool[Array, " n"]) -> Inexact[Array, " n"]:
    """z on its largest entries, which `kept` marks."""
    return z * (kept + flux(z, kept, ~kept))


def shrunk_sparing(z: Array, threshold: Array, count: Float[Array, ""]) -> Array:
    """The soft threshold, but entries above it stay as they are if among the `count` largest."""
    sizes, spared = jnp.abs(z), jnp.clip(count, 0, z.size - 1).astype(jnp.int32)
    # Cut between two sizes, not at one: XLA may compute z twice and round it differently.
    cut = jnp.where(spared > 0, cut_after(sizes, jnp.maximum(spared, 1)), jnp.inf)
    soft = shrunk(z, threshold)
    return soft + above(sizes, jnp.maximum(threshold, cut)) * (z - soft)


def relaxed_fit(A: Dictionary, y: Array, support: Support, z: Array, eligible: Array) -> Array:
    """The fit on `support`, moved by what each atom's entering or leaving would do to it."""
    kept = marked(support, z.size)
    chance = flux(z, kept, eligible & ~kept)
    fitted = _fitter(A, support)
    values = fitted(y, None)

    A, y, fixed = lax.stop_gradient((A, y, values))
    # On average this share of an atom lies outside the span of the others.
    fresh = max(1 - support.size / len(y), 1 / len(y))
    entering = jnp.where(kept, 0, chance) * A.rmv(y - A.combined(Sparse(support, fixed))) / fresh
    leaving = Sparse.of(chance, support).values * fixed * fresh
    response = fitted(-A.mv(entering), leaving)
    return Sparse(support, values + response).added_to(entering)


def _fitter(A: Dictionary, support: Support) -> Callable[[Array, Array | None], Array]:
    """From v and a force to the c that solves BᴴB·c = Bᴴv + force, for the atoms B."""
    inverse = inverse_of(A.atoms(support)) if A.gathers(support.size) else None

    def gram(values: Array) -> Array:
        return A.rmv_on(support, A.combined(Sparse(support, values)))

    def fitted(v: Array, force: Array | None) -> Array:
        if inverse is not None:
            return matmul(inverse, v if force is None else v + matmul(force, inverse.conj()))
        right = A.rmv_on(support, v) + (0 if force is None else force)
        return cg(gram, right, tol=_FIT_TOLERANCE, maxiter=_MOST_FIT_STEPS)[0]

    return fitted


def marked(support: Support, n: int) -> Bool[Array, " n"]:
    return jnp.zeros(n, bool).at[support].set(True, mode="drop")


def flux(
    z: Inexact[Array, " n"], kept: Bool[Array, " n"], rivals: Bool[Array, " n"]
) -> Float[Array, " n"]:
    """Zeros, whose derivative is the change in each entry's chance of being kept.

    The number kept is fixed, so what the `rivals` gain the others lose.
    """
    sizes = jnp.abs(z)
    fixed = lax.stop_gradient(sizes)
    weakest, runner_up = jnp.where(kept, fixed, jnp.inf).min(), jnp.where(rivals, fixed, 0).max()
    density = jnp.where(kept | rivals, _density(fixed, (weakest + runner_up) / 2), 0)
    total = density.sum()
    change = sizes - fixed
    return density * (change - (density / jnp.where(total > 0, total, 1) * change).sum())


def above(sizes: Float[Array, " n"], threshold: Float[Array, ""]) -> Float[Array, " n"]:
    """1 where a size passes the threshold and 0 elsewhere, with a smoothed derivative."""
    excess = jnp.where(jnp.isfinite(threshold), sizes - threshold, -1)
    density = _density(*lax.stop_gradient((sizes, threshold)))
    return (excess > 0) + density * (excess - lax.stop_gradient(excess))


def _density(sizes: Float[Array, " n"], threshold: Float[Array, ""]) -> Float[Array, " n"]:
    """The slope of a logistic step at the threshold."""
    usable = jnp.isfinite(threshold) & (threshold > jnp.finfo(sizes.dtype).tiny ** 0.5)
    width = WIDTH * jnp.where(usable, threshold, 1)
    chance = jax.nn.sigmoid((sizes - threshold) / width)
    return jnp.where(usable, chance * (1 - chance) / width, 0)
