"""The trials of one solver on one kind of problem, and comparisons between such rows."""

from collections.abc import Iterable
from dataclasses import dataclass, field, fields
from functools import lru_cache
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxsparse.montecarlo import estimates
from jaxsparse.montecarlo.estimates import Estimate

PROBLEM_SETTINGS = ("m", "n", "k", "matrix", "signal", "p", "noise", "snr_db", "seed")


class Outcomes(NamedTuple):
    """What happened in each trial. `steps` is NaN for a solver that does not report it."""

    trial: NDArray[np.integer]
    success: NDArray[np.bool_]
    error: NDArray[np.floating]  # ‖x̂ − x‖ / ‖x‖
    residual: NDArray[np.floating]  # ‖y − Ax̂‖
    steps: NDArray[np.floating]

    @staticmethod
    def of(records: Iterable[tuple[Any, ...]]) -> "Outcomes":
        trial, success, *rest = np.array(list(records), float).reshape(-1, 5).T
        return Outcomes(trial.astype(int), success.astype(bool), *rest)


@dataclass(frozen=True, eq=False)
class Row:
    """One solver's trials on one cell of a grid.

    `error`, `residual` and `steps` are means over the trials; `outcomes` has each trial's.
    """

    solver: str
    m: int
    n: int
    k: int
    solver_k: int | None  # the k that the solver was given, if it was set apart from the true one
    matrix: str
    signal: str
    p: float | None
    noise: str
    snr_db: float | None
    seed: int
    outcomes: Outcomes = field(repr=False)

    @property
    def delta(self) -> float:
        return self.m / self.n

    @property
    def rho(self) -> float:
        return self.k / self.m

    @property
    def trials(self) -> int:
        return len(self.outcomes.trial)

    @property
    def successes(self) -> int:
        return int(self.outcomes.success.sum())

    @property
    def rate(self) -> float:
        return self.successes / self.trials

    @property
    def interval(self) -> tuple[float, float]:
        """Wilson's 95% interval for the rate."""
        return estimates.wilson_interval(self.successes, self.trials)

    @property
    def error(self) -> float:
        return float(self.outcomes.error.mean())

    @property
    def residual(self) -> float:
        return float(self.outcomes.residual.mean())

    @property
    def steps(self) -> float:
        return float(self.outcomes.steps.mean())

    def settings(self) -> dict[str, Any]:
        return {f.name: getattr(self, f.name) for f in fields(self) if f.name != "outcomes"}

    def as_dict(self) -> dict[str, Any]:
        """The row as `results.csv` has it."""
        low, high = self.interval
        return {
            **self.settings(),
            **{name: getattr(self, name) for name in ("delta", "rho", "trials", "successes")},
            "rate": self.rate,
            "rate_low": low,
            "rate_high": high,
            **{name: getattr(self, name) for name in ("error", "residual", "steps")},
        }

    def __str__(self) -> str:
        low, high = self.interval
        return (
            f"{self.solver} at {self.m}×{self.n}, k = {self.k}: {self.successes} of {self.trials} "
            f"recovered (95% interval {low:.0%} to {high:.0%})"
        )


def select(rows: Iterable[Row], **settings: Any) -> list[Row]:
    """The rows with the given values, as in `select(rows, solver="omp", n=800)`."""
    return [row for row in rows if all(getattr(row, key) == v for key, v in settings.items())]


def curves(rows: Iterable[Row], along: str = "k") -> list[list[Row]]:
    """Group rows that differ in the setting `along` alone, each group in ascending order of it."""
    moving = {"rho": "k", "delta": "n"}.get(along, along)
    groups: dict[tuple[Any, ...], list[Row]] = {}
    for row in rows:
        fixed = row.settings()
        if moving not in fixed:
            raise ValueError(f"along must be delta, rho or one of {list(fixed)}, but is {along!r}")
        groups.setdefault(tuple({**fixed, moving: None}.values()), []).append(row)

    def position(row: Row) -> Any:
        return np.inf if getattr(row, along) is None else getattr(row, along)

    return [sorted(group, key=position) for group in groups.values()]


def paired_difference(
    a: Row, b: Row, of: Literal["success", "error", "residual", "steps"] = "success"
) -> Estimate:
    """The mean of a's outcome less b's, over the trials that both ran, with its 95% interval."""
    if of not in Outcomes._fields[1:]:
        raise ValueError(f"of must be one of {', '.join(Outcomes._fields[1:])}, but of = {of!r}")
    for name in PROBLEM_SETTINGS:
        if getattr(a, name) != getattr(b, name):
            raise ValueError(
                f"the rows are not paired: one has {name} = {getattr(a, name)!r} and the other "
                f"{getattr(b, name)!r}; compare two solvers on the same cell"
            )
    shared, in_a, in_b = np.intersect1d(a.outcomes.trial, b.outcomes.trial, return_indices=True)
    if not shared.size:
        raise ValueError("the rows share no trial; run this cell without adaptive mode")
    ours, theirs = getattr(a.outcomes, of)[in_a], getattr(b.outcomes, of)[in_b]
    if of == "success":
        return estimates.rate_difference(ours, theirs)
    return estimates.mean(ours - theirs)


def transition(rows: Iterable[Row], along: str = "k") -> Estimate:
    """Where the success rate of one curve crosses 50%, by a logistic fit in the setting `along`.

    If no two rates lie on opposite sides of 50%, the crossing was not seen and all three numbers
    are NaN.
    """
    found = curves(rows, along)
    if len(found) != 1:
        raise ValueError(
            f"the rows must differ in {along} alone, but they form {len(found)} curves; "
            "split them with `curves` or `select`"
        )
    rates = [row.rate for row in found[0]]
    if not min(rates) < 0.5 <= max(rates):
        return Estimate(np.nan, np.nan, np.nan)
    counts = np.array([(getattr(row, along), row.successes, row.trials) for row in found[0]], float)
    if not np.isfinite(counts).all():
        raise ValueError(f"a logistic fit needs a finite {along} in every row")
    positions, successes, trials = map(tuple, counts.T)
    return _crossing(positions, successes, trials)


@lru_cache(maxsize=1024)  # a sweep's table and its plots ask for the same ones
def _crossing(positions: tuple, successes: tuple, trials: tuple) -> Estimate:
    levels = [0.5, 0.025, 0.975]
    return Estimate(*estimates.crossing_quantiles(positions, successes, trials, levels).tolist())
