"""The largest singular value of a dictionary, from products alone."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxsparse.basics.numerics import energy
from jaxsparse.steps.dictionary import Dictionary

_POWER_STEPS = 30


def squared_norm(A: Dictionary, rows: Float[Array, " m"] | float = 1.0) -> Float[Array, ""]:
    """About ‖A‖², with each row times `rows`. Power iteration gives it from a few percent below."""

    def power_step(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        image = rows * A.mv(A.rmv(rows * carry[0]))
        size = jnp.sqrt(jnp.where(energy(image) > 0, energy(image), 1))
        return image / size, size

    # Made from an x with no structure, so that rows of zeros do not change the estimate.
    start = rows * A.mv(jnp.cos(jnp.arange(1, A.shape[1] + 1, dtype=A.scale.dtype) ** 1.5))
    return lax.fori_loop(1, _POWER_STEPS, power_step, power_step(jnp.int32(0), (start, start)))[1]
