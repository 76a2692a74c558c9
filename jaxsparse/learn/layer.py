"""What a layer of an unrolled network supplies."""

import abc
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Inexact

from jaxsparse.learn.sensing import Sensing

Vector = Inexact[Array, " size"]


class Layer(eqx.Module):
    """One step from x to a better x, for one signal. Every inexact array in it is learned.

    A is an operator. Besides `A.mv` and `A.rmv` it has `A.back`, the model's back-projection.

    >>> import jax, numpy as np, jaxsparse as js
    >>> class Landweber(Layer):
    ...     step: jax.Array
    ...     def __call__(self, A, y, x, state):
    ...         return x + self.step * A.rmv(y - A.mv(x)), state
    >>> js.learn.Unrolled(Landweber(jnp.array(0.5)), np.eye(2), depth=2)([4.0, 8.0]).tolist()
    [3.0, 6.0]
    """

    # Whether it is given y divided by `A.y_scale`, so that nothing overflows, and never y = 0.
    _takes_scaled_y: ClassVar[bool] = False

    @abc.abstractmethod
    def __call__(self, A: Sensing, y: Vector, x: Vector, state: Any) -> tuple[Vector, Any]:
        """The next x, and a state with the same shapes and dtypes as this one."""

    def init(self, A: Sensing, y: Vector) -> Any:
        """The state that the first layer gets: a pytree of arrays, or None."""
        return None

    def start(self, A: Sensing, y: Vector) -> tuple[Vector, Any]:
        """The first x and state. By default they are zero and what `init` gives."""
        return jnp.zeros(A.shape[1], y.dtype), self.init(A, y)

    def _prepare(self, A: Sensing) -> Any:
        """Arrays that depend on A alone. The model keeps them, as `A.dictionary.prepared`."""
        return None

    def _within_range(self) -> Self:
        """Itself, less anything that a step of training made invalid."""
        return self
