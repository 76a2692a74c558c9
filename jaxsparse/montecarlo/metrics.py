"""Judging a solver's answers against the true signals."""

from collections.abc import Callable, Mapping
from dataclasses import fields
from typing import Any, NamedTuple

import numpy as np

from jaxsparse.basics import checks
from jaxsparse.basics.numerics import squared
from jaxsparse.ensembles.matrices import MATRICES
from jaxsparse.ensembles.noises import NOISES
from jaxsparse.ensembles.signals import SIGNALS
from jaxsparse.ensembles.sources import function_source
from jaxsparse.montecarlo.rows import Outcomes, Row
from jaxsparse.montecarlo.totals import MEASURES, Columns

Metric = Callable[[Any, np.ndarray, np.ndarray, np.ndarray], float]

_PARAMETERS = [
    e.parameter.name
    for e in (*MATRICES.values(), *SIGNALS.values(), *NOISES.values())
    if e.parameter
]
_FIELDS = [field.name for field in fields(Row)]
_TAKEN = (*_FIELDS, *_PARAMETERS, *Outcomes._fields, *MEASURES, "seconds")


class Answers(NamedTuple):
    """A few numbers on each of a solver's answers. They are all that leaves a device."""

    squared_error: Any
    energy: Any  # of the true x
    hits: Any  # non-zeros of both
    chosen: Any  # of the answer
    wanted: Any  # of the true x
    residual: Any
    steps: Any
    status: Any  # or −1 for a solver that reports none
    seconds: Any = None
    x: Any = None  # only for a user's metrics

    @staticmethod
    def of(
        found: Any, truth: Any, residual: Any, steps: Any, status: Any, with_x: bool
    ) -> "Answers":
        """In JAX or in NumPy, as the arrays are. The last axis is that of x."""
        chosen, wanted = (found != 0) & (abs(found) < np.inf), truth != 0
        with np.errstate(all="ignore"):
            sums = [squared(v).sum(axis=-1) for v in (found - truth, truth)]
        counts = [mask.sum(axis=-1) for mask in (chosen & wanted, chosen, wanted)]
        return Answers._make(
            [*sums, *counts, residual, steps, status, None, found if with_x else None]
        )

    def part(self, *index: Any) -> "Answers":
        return Answers._make(None if field is None else field[index] for field in self)


class Judge(NamedTuple):
    """Success is a relative error within `tolerance`, or the exact support."""

    success: str
    tolerance: float
    metrics: Mapping[str, Metric | None]  # None for "seconds"

    @property
    def functions(self) -> dict[str, Metric]:
        return {name: metric for name, metric in self.metrics.items() if metric}

    def columns(self, answers: Answers) -> dict[str, Any]:
        """Each measure, with the axes of trials and cells that the answers have."""
        misses, energy, hits, chosen, wanted = answers[:5]
        with np.errstate(all="ignore"):
            error, recall = (misses / energy) ** 0.5, hits / wanted
        exact = (hits == chosen) & (hits == wanted) & ~np.isnan(misses)
        measures = {
            "error": error,
            "residual": answers.residual,
            "steps": answers.steps,
            "energy": energy,
            "precision": hits / np.maximum(chosen, 1),
            "recall": recall,
        }
        measures |= {"seconds": answers.seconds} if "seconds" in self.metrics else {}
        success = exact if self.success == "support" else error <= self.tolerance
        floats = {name: np.asarray(values, float) for name, values in measures.items()}
        return {"success": success, **floats}

    def own_columns(self, A: Any, x: np.ndarray, y: np.ndarray, found: np.ndarray) -> Columns:
        def values(name: str, metric: Metric) -> np.ndarray:
            matrices = A if len(A.shape) == 3 else [A] * len(x)
            results = [metric(*trial) for trial in zip(matrices, x, y, found, strict=False)]
            numbers = np.asarray(results)
            if numbers.ndim != 1 or numbers.dtype.kind not in "biuf":
                raise TypeError(
                    f"the metric {name} must return one real number, not {results[0]!r}"
                )
            return numbers.astype(float)

        return {name: values(name, metric) for name, metric in self.functions.items()}


def named_metrics(given: Any) -> dict[str, Metric | None]:
    """From a list of "seconds" and functions, or a mapping from names to functions."""
    if isinstance(given, Mapping):
        pairs = list(given.items())
    else:
        listed = given if isinstance(given, list | tuple) else [given]
        pairs = [(function_source(m).name if callable(m) else m, m) for m in listed]
    metrics: dict[str, Metric | None] = {}
    for name, metric in pairs:
        if not callable(metric):
            name, metric = checks.choice("a metric", metric, ("seconds",)), None
        elif not isinstance(name, str) or name in (*_TAKEN, *metrics) or hasattr(Row, name):
            raise ValueError(
                f"a metric cannot be called {name!r}, since that name is taken; give metrics as a "
                "mapping from names to functions"
            )
        metrics[name] = metric
    return metrics
