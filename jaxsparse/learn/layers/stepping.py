"""What the layers with a step size have in common."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsparse.learn.layer import Layer, Vector
from jaxsparse.learn.sensing import Sensing


class Stepping(Layer):
    """Unless a subclass needs more, its state is the x before."""

    step: Float[Array, ""]
    momentum: Float[Array, ""] | None

    _takes_scaled_y: ClassVar[bool] = True

    def init(self, A: Sensing, y: Vector) -> Any:
        return jnp.zeros(A.shape[1], y.dtype)

    def pushed(self, x: Vector, before: Vector) -> Vector:
        return x if self.momentum is None else x + self.momentum * (x - before)

    def move(self, A: Sensing, y: Vector, x: Vector) -> Vector:
        return self.step * A.back(y - A.mv(x))
