"""The training signals, which stay on the host and are read a batch at a time."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Inexact

from jaxsparse.basics import checks
from jaxsparse.engine import observing

_ENTRIES_AT_ONCE = 2**20
_LEAST_WORTH = 0.05  # of a signal, as a share of its norm
_MOST_WORTH = 10  # as a multiple of the top decile, so that an outlier does not fill a batch


class Batch(NamedTuple):
    Y: Inexact[Array | np.ndarray, "batch m"]  # 0 where it was not observed
    observed: Bool[Array | np.ndarray, "batch m"] | None
    weights: Float[Array | np.ndarray, " batch"]  # that make a sum over it stand for all signals


class Signals:
    """A batch is divided by `unit`, so that no square overflows."""

    def __init__(self, Y: Any, observed: Any, atol: float = 0) -> None:
        given = checks.borrowed_array("Y", Y)
        if checks.is_traced(given) or checks.is_traced(observed):
            raise TypeError("dictionary runs a loop on the host, so call it outside jit and grad")
        if given.ndim != 2 or given.size == 0:
            raise ValueError(f"Y must have a signal in each row, but has shape {given.shape}")
        self.Y, self.dtype = np.asarray(given), checks.working_dtype(given)
        self.count: int = given.shape[0]
        self.m: int = given.shape[1]
        pattern = observing.pattern(observed, given.shape)
        self.observed = None if pattern is None else np.broadcast_to(pattern, given.shape)
        norms = np.concatenate([self._norms(first) for first in self._starts()])
        if not norms.any():
            raise ValueError("all that was observed of Y is 0, so there is nothing to learn from")
        self.unit = float(norms.max())
        # Faint signals have little to teach, and those within the tolerance get no atoms at all.
        excess = np.sqrt(np.maximum((norms / self.unit) ** 2 - (atol / self.unit) ** 2, 0))
        worth = np.maximum(excess, _LEAST_WORTH * norms / self.unit)
        worth = np.minimum(worth, _MOST_WORTH * np.quantile(worth[worth > 0], 0.9))
        self._ends = np.cumsum(worth)
        self._weights = worth.mean() / np.where(worth > 0, worth, np.inf)

    def drawn(self, rng: np.random.Generator, size: int) -> Batch:
        """All signals if they are few, and else a sample that favours the strong ones."""
        if self.count <= size:
            return self.batch(np.arange(self.count))
        rows = self.drawn_rows(rng, size)
        return self.batch(rows)._replace(weights=self._weights[rows].astype(self._real))

    def drawn_rows(self, rng: np.random.Generator, size: int) -> np.ndarray:
        places = (np.arange(size) + rng.random(size)) / size * self._ends[-1]
        return np.minimum(np.searchsorted(self._ends, places, "right"), self.count - 1)

    def in_order(self, size: int) -> Iterator[Batch]:
        """All of them in batches of one size. The last is filled up with its last signal."""
        size = min(size, self.count)
        for first in range(0, self.count, size):
            yield self.batch(np.minimum(np.arange(first, first + size), self.count - 1))

    def batch(self, rows: np.ndarray) -> Batch:
        observed = None if self.observed is None else self.observed[rows]
        Y = observing.measured_part(self.Y[rows], observed).astype(
            np.result_type(self.Y, self.dtype), copy=False
        )
        return Batch(
            (Y / self.unit).astype(self.dtype, copy=False), observed, np.ones(len(rows), self._real)
        )

    @property
    def _real(self) -> np.dtype:
        return np.finfo(self.dtype).dtype

    def _starts(self) -> range:
        return range(0, self.count, max(_ENTRIES_AT_ONCE // self.m, 1))

    def _norms(self, first: int) -> np.ndarray:
        rows = slice(first, first + self._starts().step)
        observed = None if self.observed is None else self.observed[rows]
        sizes = np.abs(
            observing.measured_part(self.Y[rows], observed),
            dtype=float if self.Y.dtype.kind != "c" else None,
        )
        peak = float(sizes.max())
        if not np.isfinite(peak):
            row, column = np.argwhere(~np.isfinite(sizes))[0]
            raise ValueError(
                f"Y[{first + row}, {column}] is not finite; replace it, or leave out what was not "
                "measured by the option observed"
            )
        sizes /= peak or 1
        return peak * np.sqrt(np.einsum("ij,ij->i", sizes, sizes), dtype=float)
