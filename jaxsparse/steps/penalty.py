"""The penalty of the convex solvers."""

from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact

from jaxsparse.basics.numerics import safe_root, squared
from jaxsparse.basics.parameters import in_range
from jaxsparse.basics.tangents import quotient
from jaxsparse.steps.dictionary import Dictionary
from jaxsparse.steps.groups import Groups
from jaxsparse.steps.problem import CHANNELS

_PROHIBITIVE = 1e15  # a weight that no correlation with a y of size about 1 can reach


class Penalty(eqx.Module):
    """Σ weights·|x| + ½·Σ l2·|x|², where x may have to be non-negative.

    Every method goes through `sizes`, which alone says what |x| means.

    Attributes:
        weights: One number, or one for each atom.
        l2: The same, or None for 0.
        joint: Whether |x| is the 2-norm of an atom's coefficients in all channels.
        groups: Those over which |x| is a 2-norm too. A group counts once, and its atoms have one
            weight. `on_atoms` takes them from A.
    """

    weights: Float[Array, "*n"]
    l2: Float[Array, "*n"] | None = None
    nonnegative: bool = eqx.field(default=False, static=True)
    joint: bool = eqx.field(default=False, static=True)
    groups: Groups | None = None

    def sizes(self, z: Inexact[Array, " n"]) -> Float[Array, " n"]:
        """|z| for each atom."""
        own = self._own_sizes(z)
        return own if self.groups is None else self.groups.spread(self.groups.norms(own))

    def pulls(self, c: Inexact[Array, " n"]) -> Float[Array, " n"]:
        """How hard the correlations c pull each atom in a direction that it may take."""
        return self.sizes(self._allowed(c))

    def value(self, x: Inexact[Array, " n"]) -> Float[Array, ""]:
        """The penalty on x."""
        own = self._own_sizes(x)
        # The terms of a group's atoms add up to its norm.
        terms = own if self.groups is None else own * quotient(own, self.sizes(x))
        return (terms * self.weights + (0 if self.l2 is None else self.l2 / 2 * own * own)).sum()

    def gradient(self, x: Inexact[Array, " n"]) -> Inexact[Array, " n"]:
        """Its gradient, on the atoms in use."""
        return self.weights * self._directions(x) + (0 if self.l2 is None else self.l2 * x)

    def violations(self, x: Inexact[Array, " n"], c: Inexact[Array, " n"]) -> Float[Array, " n"]:
        """How far each atom's correlation with the residual is from making x optimal."""
        in_use = self.sizes(jnp.where(x == 0, self._allowed(c), c - self.gradient(x)))
        return jnp.where(self.sizes(x) > 0, in_use, jnp.maximum(self.pulls(c) - self.weights, 0))

    def proximal_move(
        self, x: Inexact[Array, " n"], push: Inexact[Array, " n"], step: ArrayLike
    ) -> tuple[Inexact[Array, " n"], Bool[Array, " n"]]:
        """The move from x to the proximal point of x + push, and where that point is not 0.

        It is not found by subtracting x, so a move far smaller than x keeps all its digits.
        """
        z, threshold = self._allowed(x + push), step * self.weights
        move = push - threshold * self._directions(z)
        if self.l2 is not None:
            move = (move - step * self.l2 * x) / (1 + step * self.l2)
        alive = (self.sizes(z) > threshold) & (z != 0)
        return jnp.where(alive, move, -x), alive

    def times(self, factor: ArrayLike) -> "Penalty":
        """The same with all weights multiplied."""
        return replace(self, weights=self.weights * factor)

    def on_atoms(self, A: Dictionary, unit: Float[Array, ""]) -> "Penalty":
        """For the coefficients of A's atoms, with the weights divided by `unit`."""
        weights, l2, usable = self.weights / unit * A.scale, None, A.scale > 0
        if self.l2 is not None:
            l2 = self.l2 * A.scale * A.scale
            usable &= l2 < float(jnp.finfo(l2.dtype).max) ** 0.5  # else its term in Ax is nothing
            l2 = jnp.where(usable, l2, 0)
        weights = jnp.where(usable, jnp.minimum(weights, _PROHIBITIVE), _PROHIBITIVE)
        return replace(self, weights=weights, l2=l2, groups=A.groups)

    def is_valid(self) -> Bool[Array, ""]:
        """Whether its numbers are finite and not negative."""
        return jnp.array([in_range(v, zero_allowed=True) for v in (self.weights, self.l2)]).all()

    def _own_sizes(self, z: Array) -> Array:
        return safe_root(lax.psum(squared(z), CHANNELS)) if self.joint else jnp.abs(z)

    def _allowed(self, z: Array) -> Array:
        return jnp.maximum(z, 0) if self.nonnegative else z

    def _directions(self, z: Array) -> Array:
        sizes = self.sizes(z)
        return z / jnp.where(sizes > 0, sizes, 1)
