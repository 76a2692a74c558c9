"""The vocabulary that solvers are written in, ours and yours. `docs/extending.md` teaches it."""

from jaxsparse.basics import rounding
from jaxsparse.basics.checks import (
    Count,
    Data,
    Real,
    atoms_per_step,
    choice,
    flag,
    static_integer,
)
from jaxsparse.basics.checks import indices as positions
from jaxsparse.basics.numerics import (
    energy,
    entry,
    epsilon,
    inner,
    matmul,
    norm,
    replace_if,
    select,
    squared,
    updated_if,
)
from jaxsparse.basics.parameters import (
    in_range,
    optional_parameter,
    real_parameter,
    schedule_parameter,
    sign_constraint,
    weights_parameter,
)
from jaxsparse.basics.rare_work import rarely, short_loop
from jaxsparse.engine.by_hand import Stepper
from jaxsparse.engine.call import Linear, call, matrix_and_signals
from jaxsparse.engine.documenting import with_shared_options
from jaxsparse.engine.functions import solver
from jaxsparse.engine.options import LoopOptions, Options, OptionsWithoutK
from jaxsparse.engine.solution import Solution
from jaxsparse.steps.algorithm import Algorithm, Answer, DenseAlgorithm, GrowingAlgorithm, Lookups
from jaxsparse.steps.dictionary import Dictionary
from jaxsparse.steps.groups import Groups, weights_by_atom
from jaxsparse.steps.least_squares import fit, iterative_fit, nonnegative_fit
from jaxsparse.steps.norm import squared_norm
from jaxsparse.steps.penalty import Penalty
from jaxsparse.steps.problem import Problem
from jaxsparse.steps.selection import median
from jaxsparse.steps.spans import Basis, Span, empty_span
from jaxsparse.steps.spectrum import Spectrum
from jaxsparse.steps.state import State, correlations
from jaxsparse.steps.status import Status
from jaxsparse.steps.supports import (
    Sparse,
    Support,
    count_used,
    largest,
    outside,
    partially_thresholded,
    pruned,
    ranked,
    shrunk,
    strongest,
    thresholded,
    union,
)

__all__ = [
    "Algorithm",
    "Answer",
    "Basis",
    "Count",
    "Data",
    "DenseAlgorithm",
    "Dictionary",
    "Groups",
    "GrowingAlgorithm",
    "Linear",
    "Lookups",
    "LoopOptions",
    "Options",
    "OptionsWithoutK",
    "Penalty",
    "Problem",
    "Real",
    "Solution",
    "Span",
    "Sparse",
    "Spectrum",
    "State",
    "Status",
    "Stepper",
    "Support",
    "atoms_per_step",
    "call",
    "choice",
    "correlations",
    "count_used",
    "empty_span",
    "energy",
    "entry",
    "epsilon",
    "fit",
    "flag",
    "in_range",
    "inner",
    "iterative_fit",
    "largest",
    "matmul",
    "matrix_and_signals",
    "median",
    "nonnegative_fit",
    "norm",
    "optional_parameter",
    "outside",
    "partially_thresholded",
    "positions",
    "pruned",
    "ranked",
    "rarely",
    "real_parameter",
    "replace_if",
    "rounding",
    "schedule_parameter",
    "select",
    "short_loop",
    "shrunk",
    "sign_constraint",
    "solver",
    "squared",
    "squared_norm",
    "static_integer",
    "strongest",
    "thresholded",
    "union",
    "updated_if",
    "weights_by_atom",
    "weights_parameter",
    "with_shared_options",
]
