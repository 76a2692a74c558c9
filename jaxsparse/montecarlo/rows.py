"""The trials of one solver on one kind of problem, and comparisons between such rows."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxsparse.basics import estimates, spelling
from jaxsparse.basics.estimates import Estimate
from jaxsparse.basics.extras import needed
from jaxsparse.montecarlo.totals import MEASURES, Columns, Totals

SETTINGS = ("solver", "m", "n", "k", "solver_k", "matrix", "signal", "p", "noise", "snr_db", "seed")
PROBLEM_SETTINGS = ("m", "n", "k", "matrix", "signal", "p", "noise", "snr_db", "seed")
_OF_ONE_NORM = ("signs", "flat", "compressible")  # signals whose draws all have one norm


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

    `error`, `residual` and `steps` are means over the trials; `outcomes` has each trial's. So are
    `precision`, `recall` and each metric, by its name; `measures` has each trial's. The parameter
    of an ensemble, such as `condition`, is a setting like the others.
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
    parameters: Mapping[str, float | None] = field(default_factory=dict)
    measures: Columns = field(default_factory=dict, repr=False)  # with ‖x‖² as "energy"

    @staticmethod
    def of(settings: Mapping[str, Any], columns: Columns) -> "Row":
        outcomes = Outcomes(*(columns[name] for name in Outcomes._fields))
        measures = {name: each for name, each in columns.items() if name not in Outcomes._fields}
        return Row(**settings, outcomes=outcomes, measures=measures)

    @property
    def delta(self) -> float:
        return self.m / self.n

    @property
    def rho(self) -> float:
        return self.k / self.m

    @property
    def trials(self) -> int:
        return self._totals.trials

    @property
    def successes(self) -> int:
        return int(self._totals.sums["success"])

    @property
    def rate(self) -> float:
        return self.successes / self.trials

    @property
    def interval(self) -> tuple[float, float]:
        """Wilson's 95% interval for the rate."""
        return estimates.wilson_interval(self.successes, self.trials)

    @property
    def error(self) -> float:
        return self._totals.mean("error").value

    @property
    def residual(self) -> float:
        return self._totals.mean("residual").value

    @property
    def steps(self) -> float:
        return self._totals.mean("steps").value

    @property
    def nmse_db(self) -> float:
        """Σ‖x̂ − x‖² / Σ‖x‖² over the trials, in dB."""
        return self._totals.nmse_db().value

    @property
    def precision(self) -> float:
        """The share of the atoms found that are true ones; 0 in a trial that finds none."""
        return self._totals.mean("precision").value

    @property
    def recall(self) -> float:
        """The share of the true atoms that are found."""
        return self._totals.mean("recall").value

    @property
    def metrics(self) -> list[str]:
        """The names of those that were asked for."""
        return [name for name in self._totals.sums if name not in (*Outcomes._fields, *MEASURES)]

    def estimate(self, of: str) -> Estimate:
        """The rate for "success", or else any measure by its name, with its 95% interval."""
        means = ("error", "residual", "steps", "precision", "recall", *self.metrics)
        if spelling.choice("of", of, ("success", "nmse_db", *means)) == "success":
            return Estimate(self.rate, *self.interval)
        if of in ("precision", "recall"):
            return Estimate(*np.clip(self._totals.mean(of), 0, 1).tolist())
        return self._totals.nmse_db() if of == "nmse_db" else self._totals.mean(of)

    def settings(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in SETTINGS} | dict(self.parameters)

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
            **{
                name + end: value
                for name in ("nmse_db", "precision", "recall", *self.metrics)
                for end, value in zip(("", "_low", "_high"), self.estimate(name), strict=True)
            },
        }

    def _without_trials(self) -> "Row":
        """A small copy with the same means and intervals, to send to another process."""
        row = object.__new__(Row)
        settings = {name: getattr(self, name) for name in (*SETTINGS, "parameters")}
        vars(row).update(settings, _totals=self._totals)
        return row

    @cached_property
    def _totals(self) -> Totals:
        return self._summed([{**self.outcomes._asdict(), **self.measures}])

    def _summed(self, parts: Iterable[Columns]) -> Totals:
        return Totals.of(parts, equal_norms=self.signal in _OF_ONE_NORM)

    def __getattr__(self, name: str) -> Any:
        if name in ("parameters", "measures"):  # as in a row that an earlier release pickled
            return {}
        if not name.startswith("_") and name not in (*SETTINGS, "outcomes", "metrics"):
            if name in self.parameters:
                return self.parameters[name]
            if name in self.metrics:
                return self._totals.mean(name).value
        raise AttributeError(f"a Row has no {name!r}")

    def __str__(self) -> str:
        low, high = self.interval
        return (
            f"{self.solver} at {self.m}×{self.n}, k = {self.k}: {self.successes} of {self.trials} "
            f"recovered (95% interval {low:.0%} to {high:.0%})"
        )


def dataframe(rows: Iterable[Row]) -> Any:
    """The rows as a pandas `DataFrame`, with the columns of `results.csv`."""
    return needed("pandas", "pandas", "dataframe").DataFrame([row.as_dict() for row in rows])


def select(rows: Iterable[Row], **settings: Any) -> list[Row]:
    """The rows with the given values, as in `select(rows, solver="omp", n=800)`.

    A solver is named by its label, which holds any options, as in "omp(nonnegative=True)".
    """
    rows, name = list(rows), settings.get("solver")
    labels = list(dict.fromkeys(row.solver for row in rows))
    if name not in labels and any(label.startswith(f"{name}(") for label in labels):
        warnings.warn(f"no row has the label {name!r}; they are {', '.join(labels)}", stacklevel=2)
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


def paired_difference(a: Row, b: Row, of: str = "success") -> Estimate:
    """The mean of a's outcome less b's, over the trials that both ran, with its 95% interval.

    `of` is "success", "error", "residual", "steps", "precision", "recall" or a metric. The
    difference is significant if the interval leaves out 0.
    """
    if not (isinstance(a, Row) and isinstance(b, Row)):
        raise TypeError("paired_difference compares two rows; pick one of each solver, at one k")
    ours, theirs = ({**row.outcomes._asdict(), **row.measures} for row in (a, b))
    known = [name for name in ours if name in theirs and name not in ("trial", "energy")]
    if of not in known:
        raise ValueError(f"of must be one of {', '.join(known)}, but of = {of!r}")
    for name in (*PROBLEM_SETTINGS, *a.parameters, *b.parameters):
        if (first := getattr(a, name, None)) != (second := getattr(b, name, None)):
            raise ValueError(
                f"the rows are not paired: one has {name} = {first!r} and the other {second!r}; "
                "compare two solvers on the same cell"
            )
    shared, in_a, in_b = np.intersect1d(a.outcomes.trial, b.outcomes.trial, return_indices=True)
    if not shared.size:
        raise ValueError("the rows share no trial; run this cell without adaptive mode")
    if of == "success":
        return estimates.rate_difference(ours[of][in_a], theirs[of][in_b])
    return estimates.mean(ours[of][in_a] - theirs[of][in_b])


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
