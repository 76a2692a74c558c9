"""From the arguments of `Unrolled` to its untrained layers."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsparse.basics import checks
from jaxsparse.basics.checks import Data
from jaxsparse.basics.numerics import matmul
from jaxsparse.learn.layer import Layer
from jaxsparse.learn.layers import shrinking, solver_steps
from jaxsparse.learn.layers.adapters import AlgorithmStep, FunctionStep
from jaxsparse.learn.sensing import Sensing, stable_step
from jaxsparse.operators.base import MOST_DENSE_ENTRIES
from jaxsparse.solvers.vamp import DAMPING
from jaxsparse.steps.algorithm import Algorithm

WEIGHTS = ("adjoint", "analytic", "learned")

_RELATIVE_THRESHOLD = 1.5  # in root mean squares of the move
_ABSOLUTE_THRESHOLD = 0.1  # for a step of 1


class Start(NamedTuple):
    """What layers are made from. Each array has an entry for each layer."""

    A: Sensing
    steps: Float[Array, " depth"]
    momenta: Float[Array, " depth"] | None
    k: int
    l: int | None
    absolute: bool

    @property
    def log_thresholds(self) -> Float[Array, " depth"]:
        if self.absolute:
            return jnp.log(_ABSOLUTE_THRESHOLD * self.steps)
        return jnp.full_like(self.steps, np.log(_RELATIVE_THRESHOLD))


class Method(NamedTuple):
    layers: Callable[[Start], Layer]  # with the axis of layers first in each inexact array
    takes: tuple[str, ...]  # of k, step, momentum, l and threshold
    default_step: float | None = None  # None for the longest that is always stable
    weights: tuple[str, ...] = WEIGHTS  # the default first
    always_tied: bool = False


def _ista(kind: type[shrinking.ISTA], start: Start) -> Layer:
    return kind(start.steps, start.momenta, start.log_thresholds, start.absolute)


def _fista(start: Start) -> Layer:
    if start.momenta is not None:
        return _ista(shrinking.FISTA, start)
    t = [1.0, 1.0]
    for _ in start.steps[1:]:
        t.append((1 + (1 + 4 * t[-1] ** 2) ** 0.5) / 2)
    nesterov = jnp.asarray((np.array(t[:-1]) - 1) / np.array(t[1:]), start.steps.dtype)
    return _ista(shrinking.FISTA, start._replace(momenta=nesterov))


def _lista(start: Start) -> Layer:
    """It begins as ISTA with an absolute threshold."""
    A, steps, (m, n) = start.A, start.steps[:, None, None], start.A.shape
    if n * max(m, n) > MOST_DENSE_ENTRIES:
        raise ValueError(f"'lista' learns an n×n matrix, and n = {n} is too large; try 'alista'")
    back = jax.vmap(A.back)(jnp.eye(m, dtype=A.dtype)).T
    from_x = jnp.eye(n, dtype=A.dtype)[None] - steps * matmul(back, A.matrix)[None]
    return shrinking.LISTA(steps * back[None], from_x, start._replace(absolute=True).log_thresholds)


def _hyperlista(start: Start) -> Layer:
    n = start.A.shape[1]
    return shrinking.HyperLISTA(*(jnp.full_like(start.steps, c) for c in (3 / n, 1 / n, n / 50)))


def _na_alista(start: Start) -> Layer:
    return _repeated(shrinking.NAALISTA(start.steps[0], start.log_thresholds[0]), start)


def _ompr(start: Start) -> Layer:
    return solver_steps.OMPR(start.steps, start.momenta, start.k, start.l)


_STEPS = ("step", "momentum")
_HARD, _SOFT = ("k", *_STEPS), (*_STEPS, "threshold")
_ANALYTIC = ("analytic", "learned")
METHODS = {
    "iht": Method(lambda s: solver_steps.IHT(s.steps, s.momenta, s.k), _HARD),
    "htp": Method(_ompr, _HARD, 1.0),
    "ompr": Method(_ompr, (*_HARD, "l"), 1.0),
    "vamp": Method(lambda s: solver_steps.VAMP(s.steps, None), ("step",), DAMPING, ("adjoint",)),
    "ista": Method(partial(_ista, shrinking.ISTA), _SOFT),
    "fista": Method(_fista, _SOFT),
    "alista": Method(partial(_ista, shrinking.ALISTA), _SOFT, 1.0, _ANALYTIC),
    "na_alista": Method(_na_alista, ("step",), 1.0, _ANALYTIC, always_tied=True),
    "hyperlista": Method(_hyperlista, (), 1.0, ("analytic",), always_tied=True),
    "lista": Method(_lista, ("step",), None, ("analytic", "adjoint")),
    "lamp": Method(
        lambda s: shrinking.LAMP(s.steps, s.log_thresholds), ("step",), 1.0, WEIGHTS[::-1]
    ),
}


def method_of(given: Any) -> Method:
    if isinstance(given, type) and issubclass(given, Layer | Algorithm):
        raise TypeError(f"pass an instance with first values, as in {given.__name__}(...)")
    if isinstance(given, Layer):
        return Method(partial(_repeated, given), (), 1.0)
    if isinstance(given, Algorithm):
        takes = () if given.default_k(100, 200) == 0 else ("k",)
        return Method(lambda s: _repeated(AlgorithmStep(given, s.k), s), takes, 1.0, ("adjoint",))
    if callable(given):
        return Method(lambda s: FunctionStep(s.steps, s.momenta, given), _STEPS, None, ("adjoint",))
    return METHODS[checks.choice("method", given, METHODS)]


def step_sizes(step: Data | None, method: Method, A: Sensing, depth: int) -> Float[Array, " depth"]:
    if step is None:
        step = method.default_step or stable_step(A)
    steps = for_each_layer("step", step, depth, A.scale.dtype)
    if not checks.is_traced(steps) and not (np.asarray(steps) > 0).all():
        raise ValueError(f"step must be finite and above 0, but step = {step!r}")
    return steps


def for_each_layer(name: str, value: Data, depth: int, dtype: Any) -> Float[Array, " depth"]:
    numbers = checks.as_array(name, value)
    if numbers.shape not in ((), (depth,)) or numbers.dtype.kind not in "fiu":
        raise ValueError(
            f"{name} must be one real number or depth = {depth} of them, but is {value!r}"
        )
    if not checks.is_traced(numbers) and not np.isfinite(numbers).all():
        raise ValueError(f"{name} must be finite, but {name} = {value!r}")
    return jnp.broadcast_to(jnp.asarray(numbers, dtype), depth)


def one_of(layers: Layer, index: int) -> Layer:
    return jax.tree.map(lambda leaf: leaf[index] if eqx.is_inexact_array(leaf) else leaf, layers)


def _repeated(layer: Layer, start: Start) -> Layer:
    def repeated(leaf: Any) -> Any:
        if not eqx.is_array(leaf) or isinstance(leaf, np.integer | np.bool_):
            return leaf
        array = jnp.asarray(checks.as_array("a layer's array", leaf))
        if not eqx.is_inexact_array(array):
            return array
        return jnp.broadcast_to(array.astype(array.dtype), (len(start.steps), *array.shape))

    return jax.tree.map(repeated, layer)
