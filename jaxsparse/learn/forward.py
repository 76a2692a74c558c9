"""One signal's way through a stack of layers."""

from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from jaxsparse.basics.numerics import power_of_two_near
from jaxsparse.engine.fields import in_precision
from jaxsparse.learn.layer import Layer, Vector
from jaxsparse.learn.methods import one_of
from jaxsparse.learn.sensing import Sensing
from jaxsparse.steps.least_squares import fit
from jaxsparse.steps.supports import largest


class Stack(NamedTuple):
    layers: Layer
    depth: int
    tied: bool
    checkpoint: bool
    in_use: Int[Array, ""] | None  # the layers after so many are skipped


def through_layers(stack: Stack, A: Sensing, y: Vector, every_layer: bool) -> Array:
    """The last x, or that after each layer, in the caller's scale."""
    if not stack.layers._takes_scaled_y:
        x = _scanned(stack, A, y, every_layer)
        return x * jnp.broadcast_to(A.scale, x.shape)
    # With y = 0 every ratio is 0/0, so solve for another y and discard the answer.
    finite, silent = jnp.isfinite(y).all(), ~y.any()
    y = jnp.where(finite & ~silent, y, 1)
    y_scale = power_of_two_near(jnp.abs(lax.stop_gradient(y)).max())
    x = _scanned(stack, replace(A, y_scale=y_scale), y / y_scale, every_layer)
    x = x * jnp.broadcast_to(A.scale, x.shape) * y_scale
    return jnp.where(finite, jnp.where(silent, 0, x), jnp.nan)


def refitted(A: Sensing, y: Vector, k: int, x: Vector) -> Vector:
    """The fit of y on the k atoms of x. It has x's derivative, which sees the support change."""
    atoms, y, fixed = lax.stop_gradient((A, y, x))
    y_scale = power_of_two_near(jnp.abs(y).max())
    terms = fit(atoms.dictionary, y / y_scale, largest(fixed, k, k))
    return terms.dense(x.size) * atoms.scale * y_scale + (x - fixed)


def _scanned(stack: Stack, A: Sensing, y: Vector, every_layer: bool) -> Array:
    learned, rest = eqx.partition(stack.layers, eqx.is_inexact_array)
    learned = jax.tree.map(lambda array: in_precision(array, y.dtype), learned)

    def advance(carry: tuple[Vector, Any], item: tuple[Any, Array]) -> Any:
        layer = eqx.combine(learned if stack.tied else item[0], rest)

        def applied(carry: tuple[Vector, Any]) -> tuple[Vector, Any]:
            return _checked(layer, carry, layer(A, y, *carry))

        if stack.in_use is None:
            carry = applied(carry)
        else:
            carry = lax.cond(item[1] < stack.in_use, applied, lambda carry: carry, carry)
        return carry, carry[0] if every_layer else None

    first = eqx.combine(learned if stack.tied else one_of(learned, 0), rest)
    start = jax.tree.map(jnp.asarray, _pair(first, "start", first.start(A, y)))
    items = (None if stack.tied else learned, jnp.arange(stack.depth))
    body = jax.checkpoint(advance, prevent_cse=False) if stack.checkpoint else advance
    try:
        (last, _), iterates = lax.scan(body, start, items)
    except TypeError as error:
        if "carry" in str(error):
            error.add_note(
                "A layer's `init` must give the dtypes of its later states, as by y.dtype."
            )
        raise
    return iterates if every_layer else last


def _pair(layer: Layer, method: str, result: Any) -> tuple[Vector, Any]:
    if not isinstance(result, tuple) or len(result) != 2:
        raise TypeError(
            f"{type(layer).__name__}.{method} must return a pair (x, state); the state may be None"
        )
    return result


def _checked(layer: Layer, old: tuple[Vector, Any], new: Any) -> tuple[Vector, Any]:
    name = type(layer).__name__
    (x, state), (old_x, old_state) = _pair(layer, "__call__", new), old
    if jnp.shape(x) != old_x.shape:
        raise ValueError(f"a step must return x of shape {old_x.shape}, not {jnp.shape(x)}")
    if jnp.iscomplexobj(x) and not jnp.iscomplexobj(old_x):
        raise TypeError(f"{name} returns a complex x for a real A and y; pass a complex y")
    shapes = [jax.tree.map(jnp.shape, each) for each in (old_state, state)]
    if shapes[0] != shapes[1]:
        raise TypeError(
            f"{name} is given a state with the shapes {shapes[0]}, but returns {shapes[1]}; let "
            "its method `init(self, A, y)` give a first state like those that it returns"
        )
    return x.astype(old_x.dtype), state
