"""Scoring the fits that rankings of the atoms lead to."""

from typing import Any

import numpy as np

from jaxsparse.basics import rounding
from jaxsparse.choosing import chance
from jaxsparse.choosing.chance import Fits
from jaxsparse.operators import Operator

_SPARE_ATOMS = 8  # beyond twice the best k so far, from which atoms are dropped again


class Judge:
    """The best fit so far of one signal for each k, with the kept atoms taken out."""

    def __init__(
        self, A: Any, y: np.ndarray, seen: np.ndarray, kept: np.ndarray, max_k: int
    ) -> None:
        self.A, self.seen, self.kept, self.dtype = A, seen, kept, y.dtype
        self.unit = float(np.abs(y).max()) or 1.0
        self.y = y[seen].astype(np.result_type(y, float)) / self.unit
        self.most = max(min(max_k, len(self.y) - 1) - kept.size, 0)
        self.scores, self.support, self.values = np.zeros(1), kept[:0], self.y[:0]

    def consider(self, ranking: np.ndarray) -> None:
        atoms = ranking[(ranking < self.A.shape[1]) & ~np.isin(ranking, self.kept)][: self.most]
        if atoms.size == 0:
            return
        fits = self._fits(atoms)
        count = min(2 * self._scored(fits) + _SPARE_ATOMS, fits.atoms.size)
        self._scored(self._fits(fits.atoms[fits.by_elimination(count)]))

    def _fits(self, atoms: np.ndarray) -> Fits:
        chosen = np.concatenate([self.kept, atoms])
        columns = (
            self.A.columns(chosen, self.dtype)
            if isinstance(self.A, Operator)
            else self.A[:, chosen]
        )
        columns = np.asarray(columns)[self.seen].astype(self.y.dtype)
        whole = Fits.of(
            chosen, columns, self.y, rounding.RANK_CUTOFF * float(np.finfo(self.dtype).eps)
        )
        free = slice(np.isin(whole.atoms, self.kept).sum(), None)
        parts = (whole.triangle[free, free], whole.coordinates[free])
        return Fits(whole.atoms[free], *parts, whole.outside, whole.lengths[free])

    def _scored(self, fits: Fits) -> int:
        """Takes note of the fits on the first 0, 1, 2, … atoms, and gives the best count."""
        m, n = len(self.y) - self.kept.size, self.A.shape[1] - self.kept.size
        # What the kept atoms leave of y may be rounding.
        lost = (rounding.DRIFT * float(np.finfo(self.dtype).eps) * np.linalg.norm(self.y)) ** 2
        scores = chance.scores(np.maximum(fits.energies(), lost), m, n, self.dtype)
        best = int(scores.argmin())
        if scores[best] < self.scores.min():
            self.support, self.values = fits.atoms[:best], fits.coefficients(best) * self.unit
        size = max(scores.size, self.scores.size)
        both = [
            np.pad(v, (0, size - v.size), constant_values=np.inf) for v in (scores, self.scores)
        ]
        self.scores = np.minimum(*both)
        return best
