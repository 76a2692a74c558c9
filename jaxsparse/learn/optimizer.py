"""The default optimiser: Adam, at a rate that suits each kind of parameter."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array

from jaxsparse.basics.numerics import squared
from jaxsparse.learn.modules import is_unrolled

# Each is relative to the root mean square of an array's first values.
_RATE = 0.03
_MATRIX_RATE = 0.003  # for A and back-projections, whose entries are many and well chosen
_LISTA_RATE = 0.001
_RATE_FROM_ZERO = 0.003  # and absolute, for a network's weights

_MAX_WEIGHT = 5.0
_MEMORY = 0.9  # of the running loss, from step to step


def default_optimizer(learning: Any, steps: int, in_db: bool) -> optax.GradientTransformation:
    rates = jax.tree.map_with_path(_rates, learning, is_leaf=is_unrolled)
    return optax.chain(
        optax.clip_by_global_norm(1.0),
        _stress_failures() if in_db else optax.identity(),
        optax.adam(optax.warmup_cosine_decay_schedule(0, 1, steps // 50, max(steps, 1))),
        optax.stateless(lambda updates, _: jax.tree.map(jnp.multiply, updates, rates)),
    )


def _rates(path: Any, node: Any) -> Any:
    if not is_unrolled(node):
        return _rate(path, node, node.ndim)

    def inside(path: Any, leaf: Array) -> float:
        if path[0].name != "layers":
            return _MATRIX_RATE * _size(leaf)
        if node.method == "lista" and leaf.ndim > 1:
            return _LISTA_RATE * _size(leaf)
        return _rate(path, leaf, leaf.ndim - (not node.tied))

    return jax.tree.map_with_path(inside, node)


def _rate(path: Any, leaf: Array, axes: int) -> float:
    name = getattr(path[-1], "name", "") if path else ""
    if name.startswith(("log_", "momentum")):  # which have no units
        return _RATE
    return _RATE * _size(leaf) or (_RATE_FROM_ZERO if axes else _RATE)


def _size(leaf: Array) -> float:
    return float(jnp.sqrt(squared(leaf).sum() / max(leaf.size, 1)))


def _stress_failures() -> optax.GradientTransformation:
    """Weigh each batch by its error over the recent one.

    A loss in dB would all but ignore the rare failures that decide the mean error.
    """

    def update(updates: Any, recent: Array, _: Any = None, *, value: Array) -> tuple[Any, Array]:
        value = value.astype(recent.dtype)
        recent = jnp.where(jnp.isnan(recent), value, recent)
        weight = jnp.minimum(10 ** ((value - recent) / 10), _MAX_WEIGHT)
        weighted = jax.tree.map(lambda update: weight.astype(update.dtype) * update, updates)
        return weighted, _MEMORY * recent + (1 - _MEMORY) * value

    return optax.GradientTransformationExtraArgs(lambda _: jnp.full((), jnp.nan, float), update)
