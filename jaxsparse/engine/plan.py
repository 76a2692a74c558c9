"""How the JAX definition lays a batch over the hardware. It changes the speed, never the steps."""

from typing import Literal, NamedTuple

Storage = Literal["as given", "by atom", "gram", "slabs"]

_MEGABYTE = 2**20
_MOST_GRAM_BYTES = 128 * _MEGABYTE
_MOST_COPY_BYTES = 512 * _MEGABYTE
_CACHE_BYTES = _MEGABYTE
_CPU_WORK_BYTES = 64 * _MEGABYTE  # for the signals in flight
_ACCELERATOR_WORK_BYTES = 1024 * _MEGABYTE

BLOCK = 64
"""So many signals make a product with A run at the speed of a matrix product."""


class Workload(NamedTuple):
    """All that a plan depends on."""

    m: int
    n: int
    max_k: int  # or more, if a step holds more atoms
    signals: int  # that share a matrix
    expected_steps: int  # that could use a Gram matrix
    itemsize: int = 4
    dense: bool = True  # whether A is an array that lies whole on the device
    in_step: bool = True  # whether signals do alike in a step, and so can take it side by side
    own_factors: bool = False  # whether each signal may form a matrix as large as A
    channels: int = 0  # of each signal in a joint solve
    candidates: int = 0  # of an index
    on_cpu: bool = True
    cores: int = 1  # that this call may start threads for


class Plan(NamedTuple):
    """How A is held, and how much runs side by side.

    Attributes:
        storage: "by atom" is a copy with each atom in one piece, and "gram" adds AᴴA to that.
            "slabs" cuts A by rows, so that the product with one signal uses every core.
    """

    storage: Storage
    matrices_at_once: int
    signals_at_once: int
    threads: int


def plan_for(work: Workload) -> Plan:
    """A CPU keeps what it works on in cache. An accelerator takes all that fits at once.

    >>> plan_for(Workload(256, 1024, max_k=32, signals=1000, expected_steps=32, cores=2))
    Plan(storage='gram', matrices_at_once=1, signals_at_once=1, threads=2)
    >>> plan_for(Workload(256, 1024, max_k=32, signals=1000, expected_steps=0, cores=2))
    Plan(storage='by atom', matrices_at_once=1, signals_at_once=64, threads=1)
    """
    storage = _storage(work)
    matrix_bytes = (work.m + work.signals * work.max_k) * work.n * work.itemsize
    atom_size = work.n if storage == "gram" else work.m
    signal_bytes = (
        4 * (work.m + work.n + (work.max_k + work.candidates) * atom_size) * work.itemsize
    )
    signal_bytes += 4 * work.m * work.n * work.itemsize * work.own_factors
    if not work.on_cpu:
        room = _ACCELERATOR_WORK_BYTES
        return Plan(storage, max(room // matrix_bytes, 1), max(room // signal_bytes, 1), 1)

    matrices = max(_CACHE_BYTES // matrix_bytes, 1)
    if storage == "gram" or not work.in_step:
        # Such steps share no product, and are too small for XLA to spread over cores.
        return Plan(storage, matrices, 1, max(min(work.cores, 2 * work.signals // BLOCK), 1))
    alone = work.candidates or work.own_factors
    signals = 1 if alone else min(BLOCK, _CPU_WORK_BYTES // signal_bytes)
    return Plan(storage, matrices, max(signals, 1), 1)


def _storage(work: Workload) -> Storage:
    if not work.dense:
        return "as given"
    size = work.m * work.n * work.itemsize
    repays_gram = work.signals > 1 and 2 * work.signals * work.expected_steps >= work.n
    if repays_gram and not work.channels and work.n**2 * work.itemsize <= _MOST_GRAM_BYTES:
        return "gram"
    if work.signals >= 8 and size <= _MOST_COPY_BYTES:
        return "by atom"
    alone = work.signals == 1 and work.channels <= 1
    return "slabs" if alone and work.on_cpu and size > _CACHE_BYTES else "as given"
