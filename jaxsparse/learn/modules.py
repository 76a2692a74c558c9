"""What training needs of any Equinox module, which may be an `Unrolled` or hold some."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax

from jaxsparse.learn.unrolled import Unrolled


def is_unrolled(node: Any) -> bool:
    return isinstance(node, Unrolled)


def trainable(model: Any) -> Any:
    """True at each leaf that learns. A module can say which those are, by `trainable()`."""
    if hasattr(model, "trainable"):
        return model.trainable()
    return _mapped(model, Unrolled.trainable, eqx.is_inexact_array)


def on_matrix(model: Any, A: Any) -> Any:
    if hasattr(model, "with_matrix"):
        return model.with_matrix(A)
    if not any(map(is_unrolled, jax.tree.leaves(model, is_unrolled))):
        raise TypeError(
            f"the data bring an A, so {type(model).__name__} must hold an Unrolled, or have a "
            "method with_matrix(A) that returns the model for that A"
        )
    return _mapped(model, lambda part: part.with_matrix(A))


def within_range(model: Any) -> Any:
    return _mapped(model, lambda part: part._with(layers=part.layers._within_range()))


def _mapped(
    model: Any, on_unrolled: Callable[[Unrolled], Any], on_leaf: Callable[[Any], Any] = lambda a: a
) -> Any:
    return jax.tree.map(
        lambda node: on_unrolled(node) if is_unrolled(node) else on_leaf(node),
        model,
        is_leaf=is_unrolled,
    )
