"""The supports on which a matrix does worst: all of them where they are few, else a search.

These run on the host in 64 bits, whatever JAX's mode, since their results serve as evidence.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

_MAX_WORK = 2e9  # supports times k³
_BATCH_ENTRIES = 2**21
_EPSILON = 16 * float(np.finfo(float).eps)
_STARTS = 16
_EXCHANGES = 12

Supports = NDArray[np.integer]


class Columns:
    """The columns of a matrix, each times its scale."""

    def __init__(self, matrix: NDArray[np.inexact], scale: NDArray[np.floating]) -> None:
        self.matrix, self.scale = matrix, scale
        self.m, self.n = matrix.shape

    def rows(self, supports: Supports) -> NDArray[np.inexact]:
        """The chosen columns as rows."""
        return self.matrix.T[supports] * self.scale[supports][..., None]

    def correlations(self, signals: NDArray[np.inexact]) -> NDArray[np.floating]:
        """|⟨a, signal⟩| for every column, in the matrix's precision."""
        return np.abs(signals.conj().astype(self.matrix.dtype) @ self.matrix) * self.scale

    def gram(self, supports: Supports) -> NDArray[np.inexact]:
        rows = self.rows(supports)
        return rows.conj() @ rows.swapaxes(-1, -2)


def enumerable(n: int, k: int, max_supports: int) -> bool:
    return math.comb(n, k) <= min(max_supports, _MAX_WORK / k**3)


def every_support(n: int, k: int, entries_each: int) -> Iterator[Supports]:
    supports = itertools.combinations(range(n), k)
    while batch := list(itertools.islice(supports, max(1, _BATCH_ENTRIES // entries_each))):
        yield np.array(batch)


def exact_extremes(columns: Columns, k: int) -> tuple[float, float]:
    """The least and the largest eigenvalue of any k×k block of the Gram matrix."""
    gram, least, largest = columns.gram(np.arange(columns.n)), math.inf, 0.0
    for supports in every_support(columns.n, k, k * k):
        values = np.linalg.eigvalsh(gram[supports[:, :, None], supports[:, None, :]])
        least, largest = min(least, values[:, 0].min()), max(largest, values[:, -1].max())
    return float(least), float(largest)


def worst_supports(
    columns: Columns, k: int, end: int, rng: np.random.Generator
) -> tuple[Supports, NDArray[np.floating]]:
    """Supports whose least (end = 0) or largest (end = −1) eigenvalue is extreme, and those.

    From random atoms, grow by the columns that couple most to the extreme eigenvector; then try
    exchanging its weakest atoms for more of those.
    """

    def extreme(supports: Supports) -> tuple[NDArray[np.floating], NDArray[np.inexact]]:
        values, vectors = np.linalg.eigh(columns.gram(supports))
        return values[:, end], vectors[:, :, end]

    def enlarged(supports: Supports, count: int) -> Supports:
        signals = np.einsum("sk,skm->sm", extreme(supports)[1], columns.rows(supports))
        coupling = columns.correlations(signals)
        np.put_along_axis(coupling, supports, -1, axis=1)
        return np.hstack([supports, np.argpartition(-coupling, count - 1, axis=1)[:, :count]])

    starts = max(2, min(_STARTS, columns.n, 8 * _BATCH_ENTRIES // (k * max(k, columns.m))))
    supports: Supports = rng.choice(columns.n, (starts, 1), replace=starts > columns.n)
    while (size := supports.shape[1]) < k:
        supports = enlarged(supports, min(1 + size // 8, k - size))
    values = extreme(supports)[0]
    for attempt in range(_EXCHANGES if k < columns.n else 0):
        more = enlarged(supports, min(1 + k // (2 + attempt) ** 2 + attempt % 2, columns.n - k))
        kept = np.argsort(-np.abs(extreme(more)[1]), axis=1)[:, :k]
        proposal = np.take_along_axis(more, kept, axis=1)
        proposed = extreme(proposal)[0]
        worse = proposed > values if end else proposed < values
        supports[worse], values[worse] = proposal[worse], proposed[worse]
    return supports, values


def erc_bounds(columns: Columns, supports: Supports) -> tuple[float, float]:
    """The largest exact recovery coefficient of these supports, less and plus its rounding."""
    atoms = columns.rows(supports).swapaxes(1, 2)
    spectra = np.linalg.svd(atoms, compute_uv=False)
    if supports.shape[1] > columns.m or (spectra[:, -1] <= _EPSILON * spectra[:, 0]).any():
        return math.inf, math.inf
    inverses = np.linalg.pinv(atoms, rcond=0)
    blocks = np.array_split(np.arange(columns.n), 1 + columns.m * columns.n // _BATCH_ENTRIES)
    sums = np.hstack([np.abs(inverses @ columns.rows(block).T).sum(axis=1) for block in blocks])
    np.put_along_axis(sums, supports, 0, axis=1)
    values = sums.max(axis=1)
    errors = values * _EPSILON * spectra[:, 0] / spectra[:, -1]
    return float((values - errors).max()), float((values + errors).max())
