"""Internal: one family of algorithms in each file. The public names are in `jaxsparse`."""

import inspect
from collections.abc import Callable
from importlib import import_module
from typing import Any, get_args

__all__: list[str] = []

# The file of each solver, which is imported on first use.
_FILES = {
    "ost": "ost",
    "mp": "mp",
    "omp": "omp",
    "ols": "ols",
    "somp": "omp",
    "romp": "romp",
    "stomp": "stomp",
    "foba": "foba",
    "cosamp": "two_stage",
    "two_stage": "two_stage",
    "subspace_pursuit": "two_stage",
    "iht": "iht",
    "half_thresholding": "half_thresholding",
    "htp": "ompr",
    "ompr": "ompr",
    "lasso": "lasso",
    "basis_pursuit": "basis_pursuit",
    "reweighted_l1": "reweighted",
    "irls": "reweighted",
    "tuned_ist": "tuned",
    "tuned_iht": "tuned",
    "tuned_two_stage": "tuned",
    "vamp": "vamp",
}
NAMES = tuple(_FILES)
WITHOUT_K = NAMES[NAMES.index("lasso") :]
K_OR_TOLERANCE = ("mp", "omp", "ols", "somp", "stomp")


def named(name: str) -> Callable[..., Any]:
    return getattr(import_module(f"{__name__}.{_FILES[name]}"), name)


def option_names(name: str) -> list[str]:
    """All that a solver takes by keyword, after A and y."""
    solver = named(name)
    (options,) = get_args(solver.__annotations__["options"])
    return [*list(inspect.signature(solver).parameters)[2:-1], *options.__annotations__]
