"""A good start for training, found without a gradient: a few numbers that all layers share."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy  # which loads a submodule on first use

from jaxsparse.learn.data import Batch, first_signals
from jaxsparse.learn.layers.shrinking import LISTA
from jaxsparse.learn.unrolled import Unrolled

_SURVEY_SIGNALS = 128
_MOST_KNOBS = 6
_TRIALS_PER_KNOB = 25
_WIDE = sorted(range(-12, 7), key=abs)
_NEAR = (0, -1, 1, -2, 2)


class Knob(NamedTuple):
    """One way to change all layers at once. A turn of 2 doubles something."""

    turned: Callable[[Any, float], Any]
    survey: Sequence[float]


def best_constants(
    model: Unrolled, held_out: list[Batch], validate: Callable[[Any, list[Batch]], float]
) -> Unrolled:
    """Survey each knob and then all together on a few signals, and narrow down on all of them."""
    knobs, few = _knobs(model, held_out[0]), first_signals(held_out, _SURVEY_SIGNALS)
    if not knobs:
        return model

    def turned(turns: np.ndarray) -> Unrolled:
        layers = model.layers
        for knob, turn in zip(knobs, turns.tolist(), strict=True):
            layers = knob.turned(layers, turn)
        return model._with(layers=layers)

    def loss(batches: list[Batch], turns: np.ndarray) -> float:
        return validate(turned(turns), batches)

    turns, axes = np.zeros(len(knobs)), np.eye(len(knobs))
    for knob, axis in zip(knobs, axes, strict=True):
        turns = min((turns + turn * axis for turn in knob.survey), key=partial(loss, few))
    starts = [turns]
    if len(knobs) > 1:
        simplex = turns + np.vstack([0 * turns, axes / 2])
        options = {"initial_simplex": simplex, "maxfev": _TRIALS_PER_KNOB * len(knobs)}
        with np.errstate(invalid="ignore"):  # a model that diverges has an infinite loss
            search = partial(scipy.optimize.minimize, method="Nelder-Mead", options=options)
            starts.append(search(partial(loss, few), turns).x)

    # A few signals show no rare failure, so what suits them best may be too bold.
    best, turns = min(((loss(held_out, t), t) for t in starts), key=itemgetter(0))
    for width, axis in itertools.product((1 / 2, 1 / 4, 1 / 8), axes):
        nearby = [(loss(held_out, t), t) for t in turns + np.outer([-width, width], axis)]
        best, turns = min((best, turns), *nearby, key=itemgetter(0))
    return turned(turns)


def _knobs(model: Unrolled, batch: Batch) -> list[Knob]:
    if isinstance(model.method, type) or model.method == "hyperlista":
        return _scalars(model)
    knobs = []
    if model.method == "lista":
        knobs.append(Knob(_lista_step, _NEAR))
    elif model.step_sizes is not None:
        # On unit columns, good steps lie near 1. Other steps have a scale of their own.
        centre = 1.0 if model.normalize else float(jnp.abs(model.step_sizes).mean())
        knobs.append(Knob(partial(_constant_step, centre), _WIDE))
    if model.threshold == "absolute" or model.method == "lista":
        size = np.linalg.norm(batch.y.astype(complex)) / (len(batch.y) * model.A.shape[1]) ** 0.5
        level = Knob(partial(_constant_threshold, np.log(size or 1)), _WIDE)
        return [level, *knobs, *([] if model.tied else [Knob(_falling_threshold, range(9))])]
    if model.log_thresholds is not None:
        centre = float(model.log_thresholds.mean())
        knobs.append(Knob(partial(_constant_threshold, centre), _NEAR))
    return knobs


def _factor(turn: float) -> float:
    return 2 ** (turn / 2)


def _constant_step(centre: float, layers: Any, turn: float) -> Any:
    step = jnp.full_like(layers.step, centre * _factor(turn))
    return eqx.tree_at(lambda layers: layers.step, layers, step)


def _constant_threshold(centre: float, layers: Any, turn: float) -> Any:
    level = jnp.full_like(layers.log_threshold, centre + np.log(_factor(turn)))
    return eqx.tree_at(lambda layers: layers.log_threshold, layers, level)


def _falling_threshold(layers: Any, turn: float) -> Any:
    """Each layer's is lower than the last by a fixed factor, as the error is."""
    fall = turn / 16 * jnp.arange(len(layers.log_threshold), dtype=layers.log_threshold.dtype)
    return replace(layers, log_threshold=layers.log_threshold - fall)


def _lista_step(layers: LISTA, turn: float) -> LISTA:
    factor, shape = _factor(turn), layers.from_x.shape
    identity = jnp.broadcast_to(jnp.eye(shape[-1], dtype=layers.from_x.dtype), shape)
    from_x = identity + factor * (layers.from_x - identity)
    return replace(layers, from_y=factor * layers.from_y, from_x=from_x)


def _scalars(model: Unrolled) -> list[Knob]:
    """A factor on each of a layer's learned numbers, if they are few."""
    leaves, structure = jax.tree.flatten(model.layers)

    def scaled(position: int, layers: Any, turn: float) -> Any:
        leaves = jax.tree.leaves(layers)
        leaves[position] *= _factor(turn)
        return jax.tree.unflatten(structure, leaves)

    def is_scalar(leaf: Any) -> bool:
        return eqx.is_inexact_array(leaf) and leaf.ndim == (not model.tied) and bool(leaf.any())

    knobs = [Knob(partial(scaled, i), _WIDE) for i, leaf in enumerate(leaves) if is_scalar(leaf)]
    return knobs if len(knobs) <= _MOST_KNOBS else []
