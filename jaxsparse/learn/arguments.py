"""Checking the arguments of `Unrolled`, and making them from a solver's options."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxsparse.basics import checks
from jaxsparse.learn import methods
from jaxsparse.learn.methods import Method
from jaxsparse.learn.sensing import Linear
from jaxsparse.operators.algebra import Operator


def name_of(method: Any) -> str:
    return repr(method) if isinstance(method, str) else getattr(method, "__name__", repr(method))


def check_options(method: Any, kind: Method, given: dict[str, Any]) -> None:
    for option, value in given.items():
        if value is not None and option not in kind.takes:
            mend = "; pass depth by keyword" if option == "k" else ""
            error = ValueError if option == "momentum" else TypeError
            raise error(f"{name_of(method)} takes no {option}, but {option} = {value!r}{mend}")


def sparsity(k: Any, A: Linear) -> int:
    return checks.static_integer("k", k, 1, min(A.shape), "min(m, n)")


def weights_of(method: Any, kind: Method, weights: Any, A: Linear) -> str:
    if weights is None:
        too_dense = kind.weights[0] == "learned" and isinstance(A, Operator)
        return kind.weights[int(too_dense)]
    if (method, checks.choice("weights", weights, methods.WEIGHTS)) == ("alista", "adjoint"):
        return "analytic"
    if weights not in kind.weights:
        choices = " or ".join(map(repr, kind.weights))
        raise ValueError(
            f"{name_of(method)} has its own back-projection, so weights must be {choices}"
        )
    return weights


def from_solver(method: str, options: Mapping[str, Any], depth: int | None) -> dict[str, Any]:
    method = checks.choice("method", method, ("iht", "htp", "ompr"))
    stopping = ("max_steps", "max_k", "iterate", "atol", "rtol")
    own = {name: value for name, value in options.items() if name not in stopping}
    for name in own:
        checks.choice("an option", name, ("step", "momentum", "l", "normalize", "whiten"))
    if method == "iht" and own.get("step") is None:
        raise ValueError("iht's normalised step cannot be unrolled; add a step to the options")
    if depth is None:
        depth = options.get("max_steps", 16) if options.get("iterate") == "last" else 16
    for name in own.keys() & {"step", "momentum"}:
        own[name] = np.resize(own[name], checks.static_integer("depth", depth, 1))
    return own | {"depth": depth}
