"""Where does a solver work? Seeded random problems, success rates, and sweeps over a grid."""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

__all__ = [
    "Estimate",
    "Forecast",
    "Outcomes",
    "Problem",
    "Row",
    "curves",
    "dataframe",
    "forecast",
    "load",
    "paired_difference",
    "problem",
    "select",
    "success_rate",
    "sweep",
    "transition",
]

if TYPE_CHECKING:
    from jaxsparse.basics.estimates import Estimate
    from jaxsparse.montecarlo.folders import load
    from jaxsparse.montecarlo.forecasts import Forecast, forecast
    from jaxsparse.montecarlo.problems import Problem, problem
    from jaxsparse.montecarlo.rows import (
        Outcomes,
        Row,
        curves,
        dataframe,
        paired_difference,
        select,
        transition,
    )
    from jaxsparse.montecarlo.runs import success_rate, sweep
else:
    # Names load on first use, so that a process that only draws rows need not import JAX.
    _MODULES = {
        "folders": ("load",),
        "forecasts": ("Forecast", "forecast"),
        "problems": ("Problem", "problem"),
        "runs": ("success_rate", "sweep"),
    }

    def __getattr__(name: str) -> Any:
        if name in __all__:
            module = next((module for module, names in _MODULES.items() if name in names), "rows")
            return getattr(import_module(f"{__name__}.{module}"), name)
        if name.isidentifier() and find_spec(f"{__name__}.{name}"):
            return import_module(f"{__name__}.{name}")
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__
