"""Cores, meshes for trials and training, and what the processes of one run tell each other."""

import hashlib
import json
import math
import os
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

AXIS = "jaxsparse devices"
SPLIT, WHOLE = PartitionSpec(AXIS), PartitionSpec()
_ALIGNMENT = 64  # bytes

Devices = Sequence[Any] | None
P = ParamSpec("P")
T = TypeVar("T")


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def on_one_cpu(tree: Any) -> bool:
    """Whether these arrays are concrete, and NumPy can read them where they lie."""
    arrays = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]
    if any(isinstance(array, jax.core.Tracer) for array in arrays):
        return False
    devices = {device for array in arrays for device in array.devices()}
    return [device.platform for device in devices] == ["cpu"]


def aligned_zeros(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An array that JAX's CPU device can take over without a copy."""
    size = math.prod(shape) * dtype.itemsize
    memory = np.zeros(size + _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT
    return memory[start : start + size].view(dtype).reshape(shape)


def with_own_settings(function: Callable[P, T]) -> Callable[P, T]:
    """A function that works under any transfer guard and any rule for promoting dtypes.

    It sends its options to the device and fetches its checks, and it settles its own dtypes.
    """

    @wraps(function)
    def allowed(*arguments: P.args, **options: P.kwargs) -> T:
        with jax.transfer_guard("allow"), jax.numpy_dtype_promotion("standard"):
            return function(*arguments, **options)

    return allowed


def mesh_of(devices: Devices, default: Sequence[Any]) -> Mesh:
    chosen = default if devices is None else devices
    listed = isinstance(chosen, Sequence | np.ndarray) and len(chosen) > 0
    if not listed or not all(isinstance(device, jax.Device) for device in chosen):
        raise TypeError(f"devices must be a list such as jax.devices()[:2], but is {devices!r}")
    if len(set(chosen)) < len(chosen):
        raise ValueError(f"devices must not repeat, but is {devices!r}")
    counts = Counter(device.process_index for device in chosen)
    even = len(counts) == jax.process_count() and len(set(counts.values())) == 1
    if set(counts) != {jax.process_index()} and not even:
        raise ValueError("devices must be this process's own, or as many of every process")
    return Mesh(np.array(chosen), (AXIS,))


def spans_processes(mesh: Mesh) -> bool:
    return len(mesh.local_devices) < mesh.size


def replicated(array: Array, mesh: Mesh) -> Array:
    """A copy on every device of an array that every process has."""
    if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        data = replicated(jax.random.key_data(array), mesh)
        return jax.random.wrap_key_data(data, impl=jax.random.key_impl(array))
    host = np.asarray(array)
    return jax.make_array_from_callback(host.shape, NamedSharding(mesh, WHOLE), host.__getitem__)


def fetched(tree: Any, mesh: Mesh) -> Any:
    """Arrays that are split over the mesh, whole and in NumPy, in every process."""
    if not spans_processes(mesh):
        return jax.device_get(tree)
    try:
        return multihost_utils.process_allgather(tree, tiled=True)
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        raise ConnectionError(
            "the processes could not exchange results, most likely because one has stopped. What "
            "was stored is safe: start all processes again to carry on. JAX said: "
            + str(error).splitlines()[0]
        ) from None


def fetched_from(function: Callable[..., T], arguments: tuple, mesh: Mesh) -> T:
    """`fetched(function(*arguments))`, for a NumPy function that treats each row alone.

    Each process applies it to its own rows, so that only the results are exchanged.
    """
    if not spans_processes(mesh):
        return function(*jax.device_get(arguments))

    def own_rows(array: Array) -> np.ndarray:
        shards = sorted(array.addressable_shards, key=lambda shard: shard.index[0].start)
        return np.concatenate([np.asarray(shard.data) for shard in shards])

    results = function(*jax.tree.map(own_rows, arguments))
    return fetched(
        jax.make_array_from_process_local_data(NamedSharding(mesh, SPLIT), results), mesh
    )


def memory_of(mesh: Mesh) -> int | None:
    """The bytes of one device if it tells them, rounded down so that like devices agree."""
    limit = (mesh.local_devices[0].memory_stats() or {}).get("bytes_limit")
    return 1 << int(limit).bit_length() - 1 if limit else None


def check_agreement(call: Any) -> None:
    """Raise in every process unless all pass an equal `call`, which must suit JSON."""
    digest = np.frombuffer(hashlib.sha256(json.dumps(call).encode()).digest(), np.uint8)
    digests = multihost_utils.process_allgather(digest)
    for number in np.flatnonzero((digests != digests[0]).any(axis=1))[:1]:
        raise ValueError(f"process {number} has another config or chunk size than process 0")


def from_first_process(message: bytes) -> bytes:
    size = int(multihost_utils.broadcast_one_to_all(np.int32(len(message))))
    padded = np.frombuffer(message[:size].ljust(size + 1, b"\0"), np.uint8)
    return multihost_utils.broadcast_one_to_all(padded).astype(np.uint8)[:size].tobytes()


def has_a_mesh(arrays: Iterable[Any]) -> bool:
    """Whether they, or the code that is being traced, may be spread over devices."""
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(a).sharding.mesh for a in arrays)]
    return any(mesh.size > 1 for mesh in meshes)
