"""Sums over trials, from which a row's means and intervals follow without the trials."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from jaxsparse.basics import estimates
from jaxsparse.basics.estimates import Estimate

Columns = Mapping[str, np.ndarray]
"""A number for each trial, under each name."""

MEASURES = ("energy", "precision", "recall")
"""What every trial records besides its `Outcomes`."""


class Totals(NamedTuple):
    trials: int
    sums: dict[str, float]
    squares: dict[str, float]
    moments: np.ndarray  # the sums of all products among 1, ‖x̂ − x‖² and ‖x‖²

    @staticmethod
    def of(parts: Iterable[Columns], equal_norms: bool) -> "Totals":
        """With `equal_norms`, the NMSE needs no record of ‖x‖²."""
        sums: dict[str, float] = defaultdict(float)
        squares: dict[str, float] = defaultdict(float)
        trials, moments = 0, np.zeros((2, 3, 3))
        for columns in parts:
            ones = np.ones(len(columns["trial"]))
            trials += len(ones)
            columns = {**dict.fromkeys(MEASURES, np.nan * ones), **columns}
            with np.errstate(all="ignore"):
                for name, values in columns.items():
                    sums[name] += float(np.sum(values, dtype=float))
                    squares[name] += float(np.square(values, dtype=float).sum())
                for total, energy in zip(moments, (columns["energy"], ones), strict=True):
                    terms = np.stack([ones, columns["error"] ** 2 * energy, energy])
                    total += terms @ terms.T
        unweighted = equal_norms and np.isnan(sums["energy"])
        return Totals(trials, dict(sums), dict(squares), moments[int(unweighted)])

    def mean(self, name: str) -> Estimate:
        mean = self.sums[name] / self.trials
        return self._about(mean, self.squares[name] - self.trials * mean * mean)

    def nmse_db(self) -> Estimate:
        """Its interval is that of the ratio's logarithm, to first order."""
        _, errors, energies = self.moments[0]
        with np.errstate(all="ignore"):
            value = float(10 * np.log10(errors / energies))
            if not np.isfinite(value):
                return Estimate(value, value, value)
            slopes = 10 / np.log(10) * self.trials * np.array([0, 1 / errors, -1 / energies])
            return self._about(value, float(slopes @ self.moments @ slopes))

    def _about(self, centre: float, deviations: float) -> Estimate:
        """`deviations` is the sum of the squares of each trial's."""
        spread = (max(deviations, 0) / max(self.trials - 1, 1)) ** 0.5
        return estimates.about(centre, spread, self.trials)
