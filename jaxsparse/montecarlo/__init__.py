"""Where does a solver work? Seeded random problems, success rates, and sweeps over a grid."""

from jaxsparse.montecarlo.estimates import Estimate
from jaxsparse.montecarlo.problems import Problem, problem
from jaxsparse.montecarlo.rows import Outcomes, Row, curves, paired_difference, select, transition
from jaxsparse.montecarlo.runs import success_rate, sweep
from jaxsparse.montecarlo.store import load

__all__ = [
    "Estimate",
    "Outcomes",
    "Problem",
    "Row",
    "curves",
    "load",
    "paired_difference",
    "problem",
    "select",
    "success_rate",
    "sweep",
    "transition",
]
