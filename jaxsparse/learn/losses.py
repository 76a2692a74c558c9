"""What training minimises, on one batch that the devices share."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh, NamedSharding
from jaxtyping import Array, Float

from jaxsparse.basics import checks, stacks
from jaxsparse.basics.checks import Data
from jaxsparse.basics.devices import SPLIT, WHOLE
from jaxsparse.basics.numerics import epsilon, power_of_two_near, squared
from jaxsparse.ensembles.drawing import applied
from jaxsparse.learn.data import Batch
from jaxsparse.learn.modules import on_matrix
from jaxsparse.learn.unrolled import Unrolled

Loss = Callable[[Any, Any, Array], Float[Array, ""]]

_VALIDATION_BLOCK = 128


def nmse_db(estimate: Data, truth: Data) -> Float[Array, ""]:
    """Σ‖estimate − truth‖² / Σ‖truth‖² in dB, and at least the dtype's epsilon squared.

    >>> round(float(nmse_db([0.9, 0.0], [1.0, 0.0])))
    -20
    """
    found = jnp.asarray(checks.as_array("estimate", estimate))
    true = jnp.asarray(checks.as_array("truth", truth))
    if found.shape != true.shape:
        raise ValueError(f"estimate has shape {found.shape}, but truth has shape {true.shape}")
    scale = power_of_two_near(1.0 * jnp.abs(lax.stop_gradient(true)).max())
    ratio = squared((found - true) / scale).sum() / squared(true / scale).sum()
    return 10 * jnp.log10(ratio + epsilon(ratio) ** 2)


def every_layer_loss(model: Unrolled, x: Data, y: Data) -> Float[Array, ""]:
    """A `loss` for `fit`: the mean over the layers of each one's NMSE in dB."""
    return jax.vmap(nmse_db, (-2, None))(model.iterates(y), jnp.asarray(x)).mean()


@dataclass(frozen=True)
class Objective:
    loss: Loss | None  # None for the NMSE in dB
    mesh: Mesh

    def __call__(self, model: Any, batch: Batch, in_blocks: bool = False) -> Float[Array, ""]:
        if batch.A is not None and not batch.has_a_matrix_each:
            model, batch = on_matrix(model, batch.A), batch._replace(A=None)
        if self.loss is not None:
            return self._own(model, batch)
        arrays, static = eqx.partition(model, eqx.is_array)

        def estimates(arrays: Any, rows: Batch) -> Array:
            run = partial(_estimates, eqx.combine(arrays, static), batch.x is None)
            return stacks.map_blocks(run, rows, _VALIDATION_BLOCK) if in_blocks else run(rows)

        def padded(rows: Array) -> Array:
            filling = [(0, -len(rows) % self.mesh.size)] + [(0, 0)] * (rows.ndim - 1)
            return jnp.pad(rows, filling, mode="edge")

        shared = jax.shard_map(
            estimates, mesh=self.mesh, in_specs=(WHOLE, SPLIT), out_specs=SPLIT, check_vma=False
        )
        found = shared(arrays, jax.tree.map(padded, batch._replace(x=None)))[: len(batch.y)]
        return nmse_db(found, batch.y if batch.x is None else batch.x)

    def validate(self, model: Any, batches: list[Batch]) -> float:
        """The loss over all of them, or Inf where that is not finite."""
        losses = jnp.array([_validation_loss(self, model, batch) for batch in batches])
        if self.loss is None:  # the mean error, not the mean of its logarithm
            losses = 10 * jnp.log10((10 ** (losses / 10)).mean()) if len(losses) > 1 else losses
        return float(jnp.nan_to_num(losses.mean(), nan=jnp.inf, posinf=jnp.inf))

    def _own(self, model: Any, batch: Batch) -> Float[Array, ""]:
        def one_number(model: Any, x: Any, y: Any) -> Array:
            assert self.loss is not None
            value = jnp.asarray(self.loss(model, x, y))
            if value.shape or not jnp.issubdtype(value.dtype, jnp.floating):
                raise TypeError(
                    f"loss must return one real number, but gave shape {value.shape} and dtype "
                    f"{value.dtype}; take the mean over the batch"
                )
            return value

        def on_its_own(row: Batch) -> Array:
            return one_number(on_matrix(model, row.A), *stacks.index((row.x, row.y), None))

        if len(batch.y) % self.mesh.size == 0:
            batch = lax.with_sharding_constraint(batch, NamedSharding(self.mesh, SPLIT))
        if batch.A is None:
            return one_number(model, batch.x, batch.y)
        return jax.vmap(on_its_own)(batch).mean()


@eqx.filter_jit
def _validation_loss(objective: Objective, model: Any, batch: Batch) -> Float[Array, ""]:
    return objective(model, batch, in_blocks=True)


def _estimates(model: Any, of_y: bool, rows: Batch) -> Array:
    """x for each row, or Ax."""

    def one(row: Batch) -> Array:
        own = model if row.A is None else on_matrix(model, row.A)
        return applied(own.A, own(row.y)) if of_y else own(row.y)

    return jax.vmap(one)(rows)
