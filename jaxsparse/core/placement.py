"""Where sharded input lies, and running a function there.

JAX shows the sharding of concrete arrays, and of traced ones along explicit mesh axes. Along
automatic axes the compiler decides, which gives the same answer.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import jax
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding, PartitionSpec

from jaxsparse import _checks as checks

Axes = tuple[str, ...]


class Split(NamedTuple):
    """The mesh axes over which one axis of an array is split."""

    mesh: Mesh | AbstractMesh
    axes: Axes


def split_of(array: Any, axis: int) -> Split | None:
    sharding = _sharding(array)
    if sharding is None or len(sharding.spec) <= axis:
        return None
    axes = _names(sharding.spec[axis])
    return Split(sharding.mesh, axes) if axes else None


def any_split(tree: Any) -> Split | None:
    leaves = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array))
    return next(filter(None, (split_of(a, axis) for a in leaves for axis in range(a.ndim))), None)


def on_accelerator(tree: Any) -> bool | None:
    """Whether these arrays are; None if they are traced, since then the lowering decides."""
    leaves = jax.tree.leaves(tree)
    if any(map(checks.is_traced, leaves)):
        return None
    devices = [d for leaf in leaves if isinstance(leaf, jax.Array) for d in leaf.devices()]
    return any(device.platform != "cpu" for device in devices)


def on_each_device(
    function: Callable[..., Any], mesh: Mesh | AbstractMesh, specs: tuple, result: PartitionSpec
) -> Callable[..., Any]:
    """`shard_map`, for arguments that may lie otherwise than `specs`, a tree like theirs, says."""
    used = {name for spec in jax.tree.leaves(specs) for entry in spec for name in _names(entry)}
    # An explicit axis that is not ours may be one that `vmap` hides.
    manual = {name for name, kind in _kinds(mesh) if name in used or kind == AxisType.Auto}

    explicit = {name for name, kind in _kinds(mesh) if kind == AxisType.Explicit}

    def placed(spec: PartitionSpec, array: Any) -> Any:
        entries = (tuple(name for name in _names(e) if name in explicit) or None for e in spec)
        wanted = NamedSharding(mesh, PartitionSpec(*entries))
        return jax.sharding.reshard(array, wanted) if explicit else array

    mapped = jax.shard_map(
        function, mesh=mesh, in_specs=specs, out_specs=result, axis_names=manual, check_vma=False
    )
    return lambda *arguments: mapped(*jax.tree.map(placed, specs, arguments))


def within_mesh_of(tree: Any) -> AbstractContextManager:
    """What `jax.set_mesh` does for explicit axes, so that callers need not."""
    mesh = _explicit_mesh(tree)
    return nullcontext() if mesh is None else jax.sharding.use_abstract_mesh(mesh)


def automatically(function: Callable[..., Any], like: Any, *arguments: Any) -> Any:
    """`function`, with the sharding of its steps left to the compiler.

    Gathers and scatters have no rule for explicit axes. The result is sharded as the tree `like`.
    """
    mesh = _explicit_mesh(arguments)
    if mesh is None:
        return function(*arguments)
    specs = jax.tree.map(lambda leaf: jax.typeof(leaf).sharding.spec, like)
    explicit = tuple(name for name, kind in _kinds(mesh) if kind == AxisType.Explicit)
    return jax.sharding.auto_axes(function, axes=explicit, out_sharding=specs)(*arguments)


def _explicit_mesh(tree: Any) -> AbstractMesh | None:
    arrays = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array))
    meshes = (jax.typeof(array).sharding.mesh for array in arrays)
    return next((mesh for mesh in meshes if AxisType.Explicit in mesh.axis_types), None)


def _sharding(array: Any) -> NamedSharding | None:
    if not isinstance(array, jax.Array):
        return None
    sharding = jax.typeof(array).sharding if checks.is_traced(array) else array.sharding
    return sharding if isinstance(sharding, NamedSharding) else None


def _kinds(mesh: Mesh | AbstractMesh) -> list[tuple[str, AxisType]]:
    return list(zip(mesh.axis_names, mesh.axis_types, strict=True))


def _names(entry: Any) -> Axes:
    """The mesh axes in one entry of a `PartitionSpec`."""
    return entry if isinstance(entry, tuple) else () if entry is None else (entry,)
