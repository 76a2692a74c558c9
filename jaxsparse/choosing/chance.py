"""How easily chance explains a fit, and the orders of atoms along which that is judged."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.special

from jaxsparse.basics import rounding

SIGNIFICANT = np.log(0.05)
_PRICE = 1.0  # of each atom, which keeps out one that is best by chance alone


class Fits(NamedTuple):
    """One signal's least-squares problems on some atoms, in double precision."""

    atoms: np.ndarray  # the independent ones among the candidates, by their numbers
    triangle: np.ndarray  # R, in the QR factors of their unit columns
    coordinates: np.ndarray  # of y in Q
    outside: float  # the energy of y outside their span
    lengths: np.ndarray

    @staticmethod
    def of(atoms: np.ndarray, columns: np.ndarray, y: np.ndarray, cutoff: float) -> "Fits":
        """A column is left out if less than `cutoff` of it is outside the span of earlier ones."""
        peaks = np.abs(columns).max(axis=0, initial=0)  # taken out, so that no square overflows
        lengths = peaks * np.linalg.norm(columns / np.where(peaks > 0, peaks, 1), axis=0)
        both = np.column_stack([columns / np.where(lengths > 0, lengths, 1), y])
        count = len(atoms)
        R = np.asarray(np.linalg.qr(np.pad(both, [(0, max(count + 1 - len(y), 0)), (0, 0)]), "r"))
        fresh = np.abs(R.diagonal()[:count]) > cutoff
        if not fresh.all():
            return Fits.of(atoms[fresh], columns[:, fresh], y, cutoff)
        return Fits(atoms, R[:count, :count], R[:count, count], abs(R[count, count]) ** 2, lengths)

    def energies(self) -> np.ndarray:
        """That of the residual on the first 0, 1, 2, … atoms."""
        return self.outside + np.append(np.cumsum(np.abs(self.coordinates[::-1]) ** 2)[::-1], 0)

    def coefficients(self, count: int) -> np.ndarray:
        """Those of the fit on the first `count` atoms."""
        unit = scipy.linalg.solve_triangular(
            self.triangle[:count, :count], self.coordinates[:count]
        )
        return unit / self.lengths[:count]

    def by_elimination(self, count: int) -> np.ndarray:
        """An order of the first `count` atoms in which each is the least missed up to there."""
        inverse = scipy.linalg.solve_triangular(self.triangle[:count, :count], np.eye(count))
        coordinates, places = self.coordinates[:count], np.arange(count)
        for last in range(count - 1, 0, -1):
            rows = inverse[: last + 1]
            sizes = np.linalg.norm(rows, axis=1)
            weakest = int(np.argmin(np.abs(rows @ coordinates) / sizes))
            alone = rows[weakest] / sizes[weakest]  # the direction that only this atom has
            places[[weakest, last]], rows[weakest] = places[[last, weakest]], rows[last]
            rows[:last] -= np.outer(rows[:last] @ alone.conj(), alone)
        return places


def log_chances(energies: np.ndarray, m: int, n: int, dtype: np.dtype) -> np.ndarray:
    """For residuals on 0, 1, 2, … atoms, the log of how many supports would fit pure noise as well.

    On one support, the share of Gaussian noise that k atoms leave has a beta distribution.
    """
    k, per_number = np.arange(1, len(energies)), 1 if dtype.kind == "c" else 0.5
    least = (rounding.DRIFT * float(np.finfo(dtype).eps)) ** 2
    share = np.clip(energies[1:] / (energies[0] or 1), least, 1) if energies[0] else np.ones(len(k))
    a, b = per_number * np.maximum(m - k, 1e-9), per_number * k
    tail = scipy.special.betainc(a, b, share)
    far_out = (
        a * np.log(share)
        + scipy.special.xlog1py(b - 1, -share * (1 - 1e-9))
        - np.log(a)
        - scipy.special.betaln(a, b)
    )
    on_one = np.where(tail > 1e-250, np.log(np.maximum(tail, 1e-250)), far_out)
    supports = -np.log(n + 1) - scipy.special.betaln(n - k + 1, k + 1)
    return np.append(0, supports + on_one)


def scores(energies: np.ndarray, m: int, n: int, dtype: np.dtype) -> np.ndarray:
    """The same with a price on each atom. The least one is the choice."""
    return log_chances(energies, m, n, dtype) + _PRICE * np.arange(len(energies))
