"""How the JAX definition lays a batch over the hardware. It changes the speed, never the answer."""

from typing import Literal, NamedTuple

Storage = Literal["as given", "by atom", "gram", "dense products"]

_MEGABYTE = 2**20
_MOST_GRAM_BYTES = 128 * _MEGABYTE
_MOST_COPY_BYTES = 512 * _MEGABYTE
_CACHE_BYTES = _MEGABYTE
_CPU_WORK_BYTES = 64 * _MEGABYTE  # for the signals in flight
_ACCELERATOR_WORK_BYTES = 1024 * _MEGABYTE
_RETRY_BYTES = 128 * _MEGABYTE
_RETRY_SHARE = 16  # one hard problem costs as much as one in so many of its batch
_DENSE_ADVANTAGE = 64  # columns that a matrix product takes in the time of one gathered atom

BLOCK = 64
"""So many signals make a product with A run at the speed of a matrix product."""


class Workload(NamedTuple):
    """All that a plan depends on."""

    m: int
    n: int
    max_k: int  # or more, if a step holds more atoms
    signals: int  # that share a matrix
    expected_steps: int  # that could use a Gram matrix
    matrices: int = 1
    itemsize: int = 4
    dense: bool = True  # whether A is an array that lies whole on the device
    sequential: bool = False  # whether a step has long loops, in which signals wait for each other
    own_factors: bool = False  # whether each signal may form a matrix as large as A
    channels: int = 0  # of each signal in a joint solve
    candidates: int = 0  # of an index
    on_cpu: bool = True


class Plan(NamedTuple):
    """How A is stored, and how many problems are vectorised.

    Attributes:
        storage: "by atom" is a copy with each atom in one piece. "gram" adds AᴴA to that, and
            "dense products" forms Ax for a sparse x by a product with the whole of it.
        retries_at_once: 0 if steps do their rare work themselves. Otherwise they leave it out, and
            the problems that needed it are solved again, this many at a time.
    """

    storage: Storage = "as given"
    matrices_at_once: int = 1
    signals_at_once: int = 1
    retries_at_once: int = 0


def plan_for(work: Workload) -> Plan:
    """A CPU keeps what it works on in cache. An accelerator takes all that fits at once.

    >>> plan_for(Workload(256, 1024, max_k=32, signals=1000, expected_steps=32))
    Plan(storage='gram', matrices_at_once=1, signals_at_once=1, retries_at_once=0)
    >>> plan_for(Workload(256, 1024, max_k=32, signals=1000, expected_steps=0))
    Plan(storage='by atom', matrices_at_once=1, signals_at_once=64, retries_at_once=0)
    """
    storage, (m, n) = _storage(work), work[:2]
    vector_bytes, matrix_bytes = 4 * (m + n) * work.itemsize, m * n * work.itemsize
    atom_bytes = 4 * (work.max_k + work.candidates) * m * work.itemsize
    signal_bytes = vector_bytes + atom_bytes + 4 * matrix_bytes * work.own_factors
    if work.on_cpu:
        alone = storage == "gram" or work.sequential or work.candidates or work.own_factors
        signals = 1 if alone else min(BLOCK, _CPU_WORK_BYTES // signal_bytes)
        matrices = _CACHE_BYTES // (matrix_bytes + work.signals * work.max_k * n * work.itemsize)
        return Plan(storage, max(matrices, 1), max(signals, 1))

    first_bytes = signal_bytes - atom_bytes * work.sequential  # another method then goes first
    signals = max(_ACCELERATOR_WORK_BYTES // first_bytes, 1)
    matrices = _ACCELERATOR_WORK_BYTES // (matrix_bytes + min(work.signals, signals) * first_bytes)
    fitting = _RETRY_BYTES // (signal_bytes + matrix_bytes * (work.matrices > 1))
    retries = min(-(-work.matrices * work.signals // _RETRY_SHARE), fitting)
    return Plan(storage, max(matrices, 1), signals, max(retries, 1))


def _storage(work: Workload) -> Storage:
    if not work.dense:
        return "as given"
    repays_gram = work.signals > 1 and 2 * work.signals * work.expected_steps >= work.n
    small_gram = work.n**2 * work.itemsize <= _MOST_GRAM_BYTES
    if work.on_cpu and repays_gram and small_gram and not work.channels:
        return "gram"
    if work.signals < 8 or work.m * work.n * work.itemsize > _MOST_COPY_BYTES:
        return "as given"
    shares_products = work.signals >= BLOCK and work.n <= _DENSE_ADVANTAGE * work.max_k
    return "dense products" if shares_products and not work.on_cpu else "by atom"
