"""Training data in each accepted form, as a source of batches and a validation set."""

from collections.abc import Callable, Iterator
from itertools import count, islice
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Inexact, PRNGKeyArray

from jaxsparse.basics import checks
from jaxsparse.operators.algebra import Operator
from jaxsparse.operators.foreign import structured

# Rare failures decide the mean error. A long run can afford the signals that show them.
_VALIDATION_SIGNALS, _FOR_A_LONG_RUN, _LONG_RUN = 1024, 4096, 1000
_VALIDATION_ENTRIES = 2**23
_HELD_OUT_SHARE = 0.2
_MAX_DRAWS = 256


class Batch(NamedTuple):
    A: Any  # None for the model's own; or one for the batch; or a matrix for each signal
    x: Inexact[np.ndarray | Array, "batch n"] | None
    y: Inexact[np.ndarray | Array, "batch m"]

    @property
    def has_a_matrix_each(self) -> bool:
        return self.A is not None and len(self.A.shape) == 3

    def rows(self, where: Any) -> "Batch":
        A = self.A[where] if self.has_a_matrix_each else self.A
        return Batch(A, None if self.x is None else self.x[where], self.y[where])


class Sources(NamedTuple):
    batches_after: Callable[[int], Iterator[Batch]]  # so many steps
    held_out: list[Batch]  # which training never sees; several only if each has its own A


def checked_batch(name: str, data: Any, own: Any) -> Batch:
    """(A, x, y), (x, y), or y alone. `own` is the model's A, if it is known."""
    several = isinstance(data, tuple | list) and len(data) in (2, 3) and np.ndim(data[-1]) == 2
    A, x, y = (None, *data)[-3:] if several else (None, None, data)
    forms = f"{name} must be y, a pair (x, y) or a triple (A, x, y)"
    if isinstance(y, tuple):
        raise ValueError(f"{forms}, where x and y have a row for each signal")
    y = checks.borrowed_array(f"y of {name}", y)
    x = None if x is None else checks.borrowed_array(f"x of {name}", x)
    A = None if A is None else structured(A) or checks.borrowed_array(f"A of {name}", A)
    if A is not None and (len(A.shape) < 2 or A.shape[:-2] not in ((), y.shape[:1])):
        raise ValueError(
            f"A of {name} must be one matrix or operator, or a matrix for each of the {len(y)} "
            f"signals, but has shape {A.shape}"
        )
    known = own if A is None else A
    if known is not None:
        m, n = known.shape[-2:]
    else:  # any sizes will do
        m, n = (part.shape[-1] if part is not None and part.ndim else 0 for part in (y, x))
    if y.ndim != 2 or y.shape[1] != m or not len(y) or (x is not None and x.shape != (len(y), n)):
        found = f"shape {y.shape}" if x is None else f"shapes {x.shape} and {y.shape}"
        raise ValueError(
            f"{forms}, with x of shape (batch, {n or 'n'}) and y of shape (batch, {m}), but has "
            f"{found}"
        )
    dtype = checks.working_dtype(*(part for part in (known, x, y) if part is not None))
    if A is not None and not isinstance(A, Operator):
        A = A.astype(dtype)
    return Batch(A, None if x is None else x.astype(dtype), y.astype(dtype))


def sources(
    data: Any, validation: Any, own: Any, batch_size: int, steps: int, key: PRNGKeyArray
) -> Sources:
    training_key, validation_key = jax.random.split(key)
    held_out = None if validation is None else [checked_batch("validation", validation, own)]
    if callable(data):

        def drawn(key: PRNGKeyArray, first: int) -> Iterator[Batch]:
            keys = (jax.random.fold_in(key, i) for i in count(first))
            return (checked_batch("data", data(key), own) for key in keys)

        wanted = _VALIDATION_SIGNALS if steps < _LONG_RUN else _FOR_A_LONG_RUN
        held_out = held_out or _enough(drawn(validation_key, 0), wanted)
        return Sources(lambda steps: drawn(training_key, steps + 1), _finite(held_out))

    rng = np.random.default_rng(np.asarray(jax.random.key_data(training_key)))
    signals = jax.device_get(checked_batch("data", data, own))
    if held_out is None:
        if len(signals.y) < 2:
            raise ValueError("data has one signal, so none can be held out; pass validation")
        order = rng.permutation(len(signals.y))
        size = min(max(int(_HELD_OUT_SHARE * len(order)), 1), _VALIDATION_SIGNALS)
        held_out, signals = [signals.rows(order[:size])], signals.rows(order[size:])
    rows = len(signals.y)
    choices = (rng.choice(rows, min(batch_size, rows), replace=False) for _ in count())
    return Sources(lambda steps: map(signals.rows, islice(choices, steps, None)), _finite(held_out))


def first_signals(batches: list[Batch], signals: int) -> list[Batch]:
    return [batch.rows(slice(signals)) for batch in batches[: -(-signals // len(batches[0].y))]]


def _enough(draws: Iterator[Batch], signals: int) -> list[Batch]:
    first = next(draws)
    entries = sum(leaf.size for leaf in jax.tree.leaves(first))
    wanted = min(-(-signals // len(first.y)), _MAX_DRAWS)
    batches = [first, *islice(draws, min(wanted - 1, _VALIDATION_ENTRIES // entries))]
    if first.A is not None:
        return batches
    return [jax.tree.map(lambda *parts: np.concatenate(parts), *batches)]


def _finite(batches: list[Batch]) -> list[Batch]:
    def usable(batch: Batch) -> Batch:
        parts = jax.tree.leaves((batch.x, batch.y))
        return batch.rows(np.all([np.isfinite(part).all(axis=1) for part in parts], axis=0))

    kept = [batch for batch in map(usable, jax.device_get(batches)) if len(batch.y)]
    if not kept:
        raise ValueError("every validation signal holds NaN or Inf; mend the data")
    return kept
