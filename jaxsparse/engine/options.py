"""The options that all solvers share, and the checks on each."""

from collections.abc import Collection, Mapping
from typing import Any, Literal, TypedDict

import numpy as np
from jaxtyping import Array

from jaxsparse.basics import checks
from jaxsparse.basics.checks import Count, Data, Real
from jaxsparse.basics.parameters import real_parameter
from jaxsparse.engine import grouping
from jaxsparse.engine.fields import in_precision
from jaxsparse.steps.groups import Groups
from jaxsparse.steps.index import Searchable

DEFAULT_RTOL_IN_EPSILONS = 32


class LoopOptions(TypedDict, total=False):
    """The keyword options of a solver that has its own rule for stopping, such as `lasso`."""

    max_steps: Count | None
    x0: Data | None
    keep: Data | None
    observed: Data | None
    history: bool


class OptionsWithoutK(LoopOptions, total=False):
    """The keyword options of the other solvers that take no k."""

    atol: Real | None
    rtol: Real | None
    normalize: bool
    whiten: bool


class Options(OptionsWithoutK, total=False):
    """All shared options. `docs/solvers.md` describes them."""

    max_k: int | None
    iterate: Literal["best", "last"]
    search: Searchable | None
    groups: Data | Groups | None
    joint: bool


def check_names(
    solver: str, options: Mapping[str, Any], takes: type, own: Collection[str] = ()
) -> None:
    """`own` are the solver's other options."""
    known = list(takes.__annotations__)
    for key in options:
        if key in ("groups", "joint") and key not in known:
            raise grouping.refusal(solver, key)
        if key not in known:
            raise TypeError(
                f"{solver} has no option {key!r}; {checks.suggestion(key, [*own, *known])}"
                f"its shared options are {', '.join(known)}"
            )


def kept_atoms(keep: Any, m: int, n: int) -> Array | None:
    if keep is None:
        return None
    indices = checks.indices("keep", keep, n)
    if len(indices) > m:
        raise ValueError(f"keep has {len(indices)} atoms, but may have m = {m} at most")
    return indices if len(indices) else None


def step_cap(max_steps: Any, default: int, history: bool) -> Count:
    if checks.is_traced(max_steps) and not history:
        return checks.traced_integer("max_steps", max_steps)
    cap = default if max_steps is None else max_steps
    return checks.static_integer("max_steps", cap, 0, 2**31 - 1, "2³¹ − 1")


def tolerances(options: Mapping[str, Any], dtype: np.dtype) -> dict[str, Any]:
    real = np.finfo(dtype)
    found = {"atol": real.dtype.type(0), "rtol": DEFAULT_RTOL_IN_EPSILONS * real.eps}
    for key in found:
        if options.get(key) is not None:
            found[key] = real_parameter(key, options[key], zero_allowed=True)
    return {key: in_precision(value, dtype) for key, value in found.items()}


def keeps_best(iterate: Any) -> bool:
    if iterate not in ("best", "last"):
        raise ValueError(f"iterate must be 'best' or 'last', but iterate = {iterate!r}")
    return iterate == "best"


def warm_start(solver: str, x0: Any, allowed: bool, shape: tuple, dtype: np.dtype) -> Array | None:
    if x0 is None:
        return None
    if not allowed:
        raise TypeError(
            f"{solver} builds its support from nothing, so it takes no x0; "
            "iht, htp, ompr, cosamp, two_stage and lasso refine an estimate"
        )
    x0 = checks.as_array("x0", x0)
    if x0.shape not in (shape, shape[-1:]):
        shapes = " or ".join(map(str, dict.fromkeys([shape[-1:], shape])))
        raise ValueError(f"x0 must have shape {shapes}, but has shape {x0.shape}")
    if x0.dtype.kind == "c" and dtype.kind != "c":
        raise TypeError(f"x0 is {x0.dtype} but A and y are real; pass x0.real, or a complex y")
    return checks.finite_array("x0", x0, dtype)
