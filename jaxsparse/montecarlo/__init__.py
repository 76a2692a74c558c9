"""Where does a solver work? Seeded random problems, success rates, and sweeps over a grid."""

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
