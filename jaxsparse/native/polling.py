"""A point in a JAX loop at which Ctrl-C can end it, on a CPU that has the kernels."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxsparse.basics.devices import has_a_mesh
from jaxsparse.basics.primitives import Leaves, Primitive
from jaxsparse.native import loader


def interruptible(counter: Int[Array, ""], *data: Array) -> Int[Array, ""]:
    """A loop's counter, as it is. `data` show where the loop runs."""
    # A device that left the loop would keep the others waiting in their next exchange.
    return counter if has_a_mesh(data) else _poll(loader.setting(), [counter])[0]


def _lowered(setting: str, leaves: Leaves, on_cpu: bool, exporting: bool) -> Leaves:
    if not (on_cpu and not exporting and (kernels := loader.kernels(setting))):
        return leaves
    result = jax.ShapeDtypeStruct((), leaves[0].dtype)
    return [jax.ffi.ffi_call(kernels.target("poll"), result)(*leaves)]


def _batched(setting: str, leaves: Leaves, _: Any) -> Leaves:
    most = leaves[0].max(initial=0)
    return [jnp.minimum(leaves[0], _poll(setting, [most])[0])]


_poll: Primitive = Primitive(
    "jaxsparse_poll",
    run=lambda _, leaves: [jnp.asarray(leaves[0])],
    types=lambda _, leaves: [((), leaves[0].dtype, leaves[0].sharding)],
    batched=_batched,
    differentiated=lambda setting, leaves, _: (_poll(setting, leaves), [None]),
    lowered=_lowered,
)
