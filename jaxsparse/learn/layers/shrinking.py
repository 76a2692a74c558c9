"""The networks that grew from ISTA: a linear move, and then a soft threshold."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, Int

from jaxsparse.basics.numerics import matmul, safe_norm
from jaxsparse.learn.layer import Layer, Vector
from jaxsparse.learn.layers.stepping import Stepping
from jaxsparse.learn.relaxation import above, shrunk_sparing
from jaxsparse.learn.sensing import Sensing, leverages
from jaxsparse.steps.supports import shrunk

_SPARED_PER_LAYER, _MOST_SPARED = 0.012, 0.13  # ALISTA's shares of n
_LSTM_WIDTH = 64


class ISTA(Stepping):
    """The threshold is absolute, or else a multiple of the move's root mean square."""

    log_threshold: Float[Array, ""]
    absolute: bool = eqx.field(static=True)

    def __call__(self, A: Sensing, y: Vector, x: Vector, before: Any) -> tuple[Vector, Any]:
        move = self.move(A, y, x)
        return shrunk(self.pushed(x, before) + move, self.threshold(A, move)), x

    def threshold(self, A: Sensing, move: Vector) -> Float[Array, ""]:
        factor = jnp.exp(self.log_threshold)
        return factor / A.y_scale if self.absolute else factor * safe_norm(move) / move.size**0.5


class FISTA(ISTA):
    """Beck and Teboulle (2009): the move starts from the point that momentum reaches."""

    def __call__(self, A: Sensing, y: Vector, x: Vector, before: Any) -> tuple[Vector, Any]:
        ahead = self.pushed(x, before)
        move = self.move(A, y, ahead)
        return shrunk(ahead + move, self.threshold(A, move)), x


class ALISTA(ISTA):
    """Liu, Chen, Wang and Yin (2019): each layer spares more of the largest entries."""

    def init(self, A: Sensing, y: Vector) -> Any:
        return super().init(A, y), jnp.int32(1)

    def __call__(self, A: Sensing, y: Vector, x: Vector, state: Any) -> tuple[Vector, Any]:
        before, number = state
        move = self.move(A, y, x)
        z = self.pushed(x, before) + move
        return _as_alista(z, self.threshold(A, move), number), (x, number + 1)


def _as_alista(z: Vector, threshold: Float[Array, ""], number: Int[Array, ""]) -> Vector:
    spared = _SPARED_PER_LAYER * z.size * number.astype(z.real.dtype)
    return shrunk_sparing(z, threshold, jnp.minimum(spared, int(_MOST_SPARED * z.size)))


class NAALISTA(Layer):
    """Behrens, Sauder and Jung (2021): an LSTM sets ALISTA's step and threshold for each signal.

    It reads how far ‖r‖₁ and ‖Wᴴr‖₁ have fallen, and gives a factor for each of the two.
    """

    step: Float[Array, ""]
    log_threshold: Float[Array, ""]
    cell: eqx.nn.LSTMCell
    head: Float[Array, "2 width"]

    _takes_scaled_y: ClassVar[bool] = True

    def __init__(self, step: Float[Array, ""], log_threshold: Float[Array, ""]) -> None:
        self.step, self.log_threshold = step, log_threshold
        self.cell = eqx.nn.LSTMCell(2, _LSTM_WIDTH, dtype=step.dtype, key=jax.random.key(0))
        self.head = jnp.zeros((2, _LSTM_WIDTH), step.dtype)

    def init(self, A: Sensing, y: Vector) -> Any:
        blank = jnp.zeros(_LSTM_WIDTH, self.head.dtype)
        return (blank, blank), _log_sizes(y, A.back(y)), jnp.int32(1)

    def __call__(self, A: Sensing, y: Vector, x: Vector, state: Any) -> tuple[Vector, Any]:
        memory, first_sizes, number = state
        r = y - A.mv(x)
        direction = A.back(r)
        with jax.default_matmul_precision("highest"):
            memory = self.cell(_log_sizes(r, direction) - first_sizes, memory)
        on_step, on_threshold = jnp.exp(matmul(self.head, memory[0]))
        move = on_step * self.step * direction
        threshold = on_threshold * jnp.exp(self.log_threshold) * safe_norm(move) / x.size**0.5
        return _as_alista(x + move, threshold, number), (memory, first_sizes, number + 1)


class HyperLISTA(Layer):
    """Chen, Liu, Wang and Yin (2021): three numbers set every threshold, momentum and count."""

    c1: Float[Array, ""]
    c2: Float[Array, ""]
    c3: Float[Array, ""]

    _takes_scaled_y: ClassVar[bool] = True

    def init(self, A: Sensing, y: Vector) -> Any:
        return jnp.zeros(A.shape[1], y.dtype), _sum_of_sizes(A.dictionary.prepared * A.back(y))

    def __call__(self, A: Sensing, y: Vector, x: Vector, state: Any) -> tuple[Vector, Any]:
        before, first_error = state
        move = A.back(y - A.mv(x))
        error = _sum_of_sizes(A.dictionary.prepared * move)  # ‖A⁺r‖₁
        z = x + move + self.c2 * jnp.count_nonzero(x).astype(error.dtype) * (x - before)
        spared = self.c3 * jnp.log(first_error / error)
        return shrunk_sparing(z, self.c1 * error, spared), (x, first_error)

    def _prepare(self, A: Sensing) -> Float[Array, " n"]:
        return leverages(A)


class LISTA(Layer):
    """Gregor and LeCun (2010): both linear maps are learned."""

    from_y: Inexact[Array, "n m"]
    from_x: Inexact[Array, "n n"]
    log_threshold: Float[Array, ""]

    _takes_scaled_y: ClassVar[bool] = True

    def __call__(self, A: Sensing, y: Vector, x: Vector, state: None) -> tuple[Vector, None]:
        z = matmul(self.from_y, y) + matmul(self.from_x, x)
        return shrunk(z, jnp.exp(self.log_threshold) / A.y_scale), None


class LAMP(Layer):
    """Borgerding and Schniter (2017). Its state is the residual with the Onsager term.

    A layer's matrix B is its step times the model's back-projection.
    """

    step: Float[Array, ""]
    log_threshold: Float[Array, ""]

    _takes_scaled_y: ClassVar[bool] = True

    def init(self, A: Sensing, y: Vector) -> Vector:
        return y

    def __call__(self, A: Sensing, y: Vector, x: Vector, v: Vector) -> tuple[Vector, Vector]:
        z = x + self.step * A.back(v)
        threshold = jnp.exp(self.log_threshold) * safe_norm(v) / v.size**0.5
        new, nonzeros = shrunk(z, threshold), above(jnp.abs(z), threshold).sum()
        return new, y - A.mv(new) + nonzeros / v.size * v


def _sum_of_sizes(v: Vector) -> Float[Array, ""]:
    """‖v‖₁, but never so small that its logarithm has no derivative."""
    return jnp.abs(v).sum() + jnp.finfo(v.dtype).eps ** 2


def _log_sizes(*vectors: Vector) -> Float[Array, " count"]:
    return jnp.log10(jnp.stack([_sum_of_sizes(v) for v in vectors]))
