"""One problem as an algorithm sees it."""

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact, Int

from jaxsparse.basics.numerics import epsilon, squared

CHANNELS = "jaxsparse channels"
"""The name of the `vmap` axis over signals that share a support."""


class Problem(eqx.Module):
    """One signal, divided by a power of two so that its largest entry is about 1.

    Attributes:
        y: The signal, less its part in the span of any kept atoms.
        k: How many atoms to find, besides the kept ones. It is an array, and may be traced.
        max_k: A Python int that k does not exceed. Use it for shapes.
        x0: The warm start as a dense vector in this scale, or None.
        y_norm: ‖y‖, before any kept atoms were taken out.
        y_scale: What the caller's y was divided by. Divide a threshold in y's units by it too.
        goal: The residual norm at which the loop stops, from `atol` and `rtol`.
        nonnegative: Whether x must be at least 0. `State.fitted` heeds that.
    """

    y: Inexact[Array, " m"]
    k: Int[Array, ""]
    max_k: int = eqx.field(static=True)
    x0: Inexact[Array, " n"] | None
    y_norm: Float[Array, ""]
    y_scale: Float[Array, ""]
    goal: Float[Array, ""]
    y_correlations: Inexact[Array, " n"] | None  # Aᴴy, kept beside a Gram matrix
    joint: bool = eqx.field(static=True)  # whether it is one of several channels with one support
    nonnegative: bool = eqx.field(default=False, static=True)

    @property
    def noise_floor(self) -> Float[Array, ""]:
        """Epsilon times ‖y‖. A unit atom whose correlation is below this fits only rounding."""
        return epsilon(self.y) * self.y_norm

    def over_channels(self, z: Array) -> Array:
        """The 2-norm of z across the channels of a joint solve, and otherwise z itself."""
        return norm_over_channels(z) if self.joint else z

    def sum_over_channels(self, z: Array) -> Array:
        """The sum of z across the channels of a joint solve, and otherwise z itself."""
        return lax.psum(z, CHANNELS) if self.joint else z

    def in_all_channels(self, flag: Bool[ArrayLike, ""]) -> Bool[Array, ""]:
        """Whether `flag` is true in every channel of a joint solve, and otherwise `flag` itself."""
        flag = jnp.asarray(flag)
        return lax.psum((~flag).astype(jnp.int32), CHANNELS) == 0 if self.joint else flag

    def projected(self, z: Array) -> Array:
        """The positive part of z if x must be at least 0, and otherwise z itself."""
        return jnp.maximum(z, 0) if self.nonnegative else z


def norm_over_channels(z: Array) -> Array:
    return jnp.sqrt(lax.psum(squared(z), CHANNELS))
