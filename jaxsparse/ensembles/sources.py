"""Where a matrix, a signal or noise comes from, and how a stored sweep recognises it."""

import hashlib
import inspect
import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsparse.basics import checks


class Parameter(NamedTuple):
    """The one number that shapes an ensemble."""

    name: str
    default: float | None  # None if it must be given
    low: float
    high: float = math.inf
    whole: bool = False


class Ensemble(NamedTuple):
    draw: Callable[..., Any]  # which takes its parameter last
    parameter: Parameter | None = None


@dataclass(frozen=True)
class Source:
    """A built-in name, a user's function, or one matrix or operator."""

    name: str
    function: Callable[..., Any] | None = None
    digest: str = ""  # tells apart two arrays, or two functions of one name
    parameters: tuple[tuple[str, float], ...] = ()
    fixed: Any = field(default=None, compare=False)

    @property
    def label(self) -> str:
        return self.name + "".join(f"({name}={value})" for name, value in self.parameters)

    @property
    def identity(self) -> str:
        return f"{self.label} #{self.digest}" if self.digest else self.label

    def drawer(self, ensembles: Mapping[str, Ensemble]) -> Callable[..., Any]:
        return self.function or partial(ensembles[self.name].draw, **dict(self.parameters))


def named_source(kind: str, given: Any, ensembles: Mapping[str, Ensemble]) -> Source:
    """From a name, or a table such as `{"name": "conditioned", "condition": 30}`."""
    table = dict(given) if isinstance(given, Mapping) else {"name": given}
    name = checks.choice(kind, table.pop("name", None), ensembles)
    parameter = ensembles[name].parameter
    for key in table:
        if parameter is None or key != parameter.name:
            takes = "no parameter" if parameter is None else f"only {parameter.name}"
            raise ValueError(f"the {kind} {name!r} takes {takes}, but was given {key!r}")
    if parameter is None:
        return Source(name)
    value = table.get(parameter.name, parameter.default)
    if value is None:
        raise ValueError(
            f'the {kind} {name!r} needs a table, as in {{ name = "{name}", {parameter.name} = … }}'
        )
    return Source(name, parameters=((parameter.name, _checked(parameter, value)),))


def _checked(parameter: Parameter, value: Any) -> float:
    name, _, low, high, whole = parameter
    is_number = isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    if not is_number or not low <= float(value) <= high or (whole and value % 1):
        span = f"of at least {low}" if high == math.inf else f"from {low} to {high}"
        raise ValueError(
            f"{name} must be a {'whole ' * whole}number {span}, but {name} = {value!r}"
        )
    return int(value) if whole else float(value)


def function_source(function: Callable[..., Any]) -> Source:
    inner = function.func if isinstance(function, partial) else function
    return Source(getattr(inner, "__name__", type(inner).__name__), function, digest(function))


def digest(value: Any) -> str:
    """A mark of a function's text or a value's content. Stored sweeps hold it, so it is fixed."""
    if isinstance(value, partial):
        text = digest((value.func, value.args, value.keywords))
    elif isinstance(value, dict | list | tuple):
        text = repr([digest(v) for v in (value.items() if isinstance(value, dict) else value)])
    elif isinstance(value, jax.Array | np.ndarray):
        text = (
            f"{value.dtype}{value.shape}{hashlib.sha256(np.asarray(value).tobytes()).hexdigest()}"
        )
    elif callable(value):
        try:
            text = inspect.getsource(value)
        except (OSError, TypeError):
            text = getattr(value, "__name__", type(value).__name__)
    else:
        text = re.sub(r" at 0x\w+", "", repr(value))
    return hashlib.sha256(text.encode()).hexdigest()[:12]
