"""Training a model from y to x."""

import os
import time
from collections.abc import Callable
from functools import partial, wraps
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import NamedSharding
from jaxtyping import Array, PRNGKeyArray
from tqdm import tqdm

from jaxsparse.basics import checks
from jaxsparse.basics.devices import WHOLE, Devices, mesh_of
from jaxsparse.learn import modules
from jaxsparse.learn.checkpoints import Checkpoint, Progress, digest
from jaxsparse.learn.data import Batch, checked_batch, sources
from jaxsparse.learn.layer import Layer
from jaxsparse.learn.log import Log, shown
from jaxsparse.learn.losses import Loss, Objective
from jaxsparse.learn.optimizer import default_optimizer
from jaxsparse.learn.starts import best_constants
from jaxsparse.learn.unrolled import Unrolled

P = ParamSpec("P")
T = TypeVar("T")
M = TypeVar("M", bound=eqx.Module)

_VALIDATIONS = 20
_MIN_STEPS_BETWEEN = 20  # validations, each of which costs several steps
_MAX_UNSAVED_SECONDS = 60


def _outside_any_mesh(function: Callable[P, T]) -> Callable[P, T]:
    @wraps(function)
    def freed(*arguments: P.args, **options: P.kwargs) -> T:
        with jax.set_mesh(None):
            return function(*arguments, **options)

    return freed


@_outside_any_mesh
def fit(
    model: M,
    data: Any,
    key: PRNGKeyArray,
    steps: int = 1000,
    *,
    loss: Loss | None = None,
    batch_size: int = 64,
    optimizer: optax.GradientTransformation | None = None,
    validation: Any = None,
    tune: bool = True,
    layerwise: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
    devices: Devices = None,
) -> tuple[M, Log]:
    """Train `model`, and return its best state on validation data, with a log.

    Args:
        model: An `Unrolled`, or any Equinox module from one y to its x.
        data: Arrays (x, y) with a row for each signal; or (A, x, y), to use that A in place of the
            model's; or y alone, to train by the residual. Or a function from a key to any of these.
        loss: A function `(model, x, y)` of a batch, to one number. The default is the NMSE in dB.
        batch_size: How many rows of the arrays a step takes.
        optimizer: Any Optax optimiser. The default is Adam with clipping and a cosine schedule.
        validation: Arrays as for `data`. By default a fifth of the arrays is held out, up to
            1024 signals. A function gives 1024, or 4096 from 1000 steps on.
        tune: Whether to start an `Unrolled` from the best constants, if they beat it as it is.
        layerwise: Whether the first half of the steps trains one layer, then two, and so on.
        checkpoint: A file in which to keep the run. The same call then goes on where it stopped.
        devices: Those to share each batch among; by default all of this process.

    A batch whose loss or gradient is not finite is skipped.
    """
    model = _checked(model, loss, checks.flag("layerwise", layerwise))
    steps, key = checks.static_integer("steps", steps, 0), checks.random_key(key)
    batch_size = checks.static_integer("batch_size", batch_size, 1)
    own = model.A if isinstance(model, Unrolled) else None
    batches_after, held_out = sources(data, validation, own, batch_size, steps, key)
    if held_out[0].x is None and loss is None and not hasattr(model, "A"):
        raise TypeError("to train on y alone, pass a loss, or give the model its matrix as `A`")
    objective = Objective(loss, mesh_of(devices, jax.local_devices()))
    placed = partial(_placed, NamedSharding(objective.mesh, WHOLE))
    path = None if checkpoint is None else Path(checkpoint)
    if path and not path.parent.is_dir():
        raise FileNotFoundError(f"checkpoint is {path}, but there is no folder {path.parent}")
    given: dict[str, Any] = {"model": model, "key": key, "validation data": held_out}

    model, constant_step = placed(model), None
    if tune and isinstance(model, Unrolled):
        model, constant_step = _tuned(model, held_out, objective)
    learning, frozen = eqx.partition(placed(model), modules.trainable(model))
    if optimizer is None:
        optimizer = default_optimizer(learning, steps, in_db=loss is None)
    now = Progress(learning, learning, optimizer.init(learning), constant_step)
    update, file = _updater(optimizer, objective), None
    if path:
        given["data"] = None if callable(data) else checked_batch("data", data, own)
        run = {name: digest(value) for name, value in given.items()}
        numbers = {"steps": steps, "batch_size": batch_size, "tune": tune, "layerwise": layerwise}
        sample = held_out[0].rows(slice(batch_size))
        probe = _probe(update, *placed((learning, frozen, now.optimizer_state, sample)))
        file = Checkpoint(path, run | numbers, probe)
        now = file.read(now) if path.exists() else now
    now.learning, now.best, now.optimizer_state = placed(now.trees)

    def validate(step: int) -> None:
        now.scores[step] = objective.validate(eqx.combine(now.learning, frozen), held_out)
        if now.best_step == step:
            now.best = now.learning

    if not now.scores:
        validate(0)
    done, saved_at = len(now.losses), -np.inf
    every = max(_MIN_STEPS_BETWEEN, steps // _VALIDATIONS)
    with tqdm(total=steps, initial=done, unit="step", mininterval=1, disable=not progress) as bar:
        for step, batch in zip(range(done + 1, steps + 1), batches_after(done), strict=False):
            in_use = _layers_in_use(model, step, steps) if layerwise else None
            now.learning, now.optimizer_state, value = update(
                now.learning, frozen, now.optimizer_state, placed(batch), in_use
            )
            now.losses.append(float(value))
            if step % every == 0 or step == steps:
                validate(step)
                best = shown(now.scores[now.best_step], loss is None)
                bar.set_postfix_str(f"best {best}", refresh=False)
            if file and (step in now.scores or time.monotonic() > saved_at + _MAX_UNSAVED_SECONDS):
                file.write(now)
                saved_at = time.monotonic()
            bar.update()

    arrays, static = eqx.partition(eqx.combine(now.best, frozen), eqx.is_array)
    free_of_the_mesh = jax.device_put(jax.device_get(arrays))
    validated = np.array(list(now.scores)), np.array(list(now.scores.values()))
    log = Log(np.array(now.losses), *validated, now.best_step, now.constant_step, loss is None)
    return eqx.combine(free_of_the_mesh, static), log


def _checked(model: Any, loss: Any, layerwise: bool) -> Any:
    if not isinstance(model, eqx.Module) or not callable(model):
        raise TypeError(
            f"model must be an Unrolled, or another Equinox module from y to x, but is a "
            f"{type(model).__name__}"
        )
    if isinstance(model, Layer):
        raise TypeError("a Layer is only one step; train js.learn.Unrolled(layer, A)")
    if loss is not None and not callable(loss):
        raise TypeError(f"loss must be a function (model, x, y) -> a number, but is {loss!r}")
    if layerwise and not isinstance(model, Unrolled):
        raise TypeError(f"layerwise=True needs an Unrolled, but model is a {type(model).__name__}")
    if not jax.tree.leaves(eqx.filter(model, modules.trainable(model))):
        raise ValueError(
            "the model has nothing to learn; give its parameters as arrays of floats, such as "
            "jnp.array(0.5), and not as Python numbers"
        )
    return model


def _placed(sharding: NamedSharding, tree: T) -> T:
    arrays, static = eqx.partition(tree, eqx.is_array)
    return eqx.combine(jax.device_put(arrays, sharding), static)


def _tuned(model: Unrolled, held_out: list[Batch], objective: Objective) -> tuple[Any, Any]:
    constant = best_constants(model, held_out, objective.validate)
    is_built_in = not isinstance(model.method, type) and model.step_sizes is not None
    step = float(constant.step_sizes.ravel()[0]) if is_built_in else None
    return min(model, constant, key=lambda each: objective.validate(each, held_out)), step


def _probe(
    update: Callable[..., Any], start: Any, frozen: Any, state: Any, batch: Batch
) -> list[float]:
    """The first loss, and how far two steps move the parameters."""
    learning, state, loss = update(start, frozen, state, batch, None)
    learning = update(learning, frozen, state, batch, None)[0]
    return [float(loss), float(optax.tree.norm(optax.tree.sub(learning, start)))]


def _layers_in_use(model: Any, step: int, steps: int) -> np.ndarray:
    return np.array(min(1 + 2 * model.depth * (step - 1) // steps, model.depth), np.int32)


def _updater(optimizer: optax.GradientTransformation, objective: Objective) -> Callable[..., Any]:
    @eqx.filter_jit
    def update(learning: Any, frozen: Any, state: Any, batch: Batch, in_use: Array | None) -> Any:
        def loss_of(learning: Any) -> Array:
            model = eqx.combine(learning, frozen)
            return objective(model if in_use is None else model._with(layers_in_use=in_use), batch)

        loss, gradient = jax.value_and_grad(loss_of)(learning)
        # JAX's gradient in a complex leaf is the conjugate of the direction of ascent.
        updates, new_state = optax.with_extra_args_support(optimizer).update(
            jax.tree.map(jnp.conj, gradient), state, learning, value=loss
        )
        new = modules.within_range(optax.apply_updates(learning, updates)), new_state
        finite = jnp.isfinite(loss + optax.tree.norm(gradient))
        kept = optax.tree.where(finite, new, (learning, state))
        return *kept, jnp.where(finite, loss, jnp.nan)

    return update
