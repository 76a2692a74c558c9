"""Internal: one family of algorithms per file. The public names are in `jaxsparse`."""

import inspect
from collections.abc import Callable
from typing import Any, get_args

import jaxsparse

__all__: list[str] = []

WITHOUT_K = ("lasso", "basis_pursuit", "tuned_ist", "tuned_iht", "tuned_two_stage", "vamp")
K_OR_TOLERANCE = ("mp", "omp", "ols", "somp")
NAMES = (
    *("ost", *K_OR_TOLERANCE, "romp", "cosamp", "two_stage", "subspace_pursuit"),
    *("iht", "htp", "ompr", *WITHOUT_K),
)


def named(name: str) -> Callable[..., Any]:
    return getattr(jaxsparse, name)


def option_names(name: str) -> list[str]:
    """All that a solver takes by keyword, after A and y."""
    *own, shared = list(inspect.signature(named(name)).parameters.values())[2:]
    (options,) = get_args(shared.annotation)
    return [*(parameter.name for parameter in own), *options.__annotations__]
