"""Picking one of the arrays in a file."""

import math
import re
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from jaxsparse.files.content import Content, FormatError, Reading, Shape, UnsettledError

_LISTED = 30


class Variable(NamedTuple):
    path: str
    shape: Shape | None  # None for something that may hold numbers, but cannot be opened
    load: Callable[[], Any] | None = None

    def __str__(self) -> str:
        size = "not readable" if self.shape is None else "×".join(map(str, self.shape))
        return f"{self.path} ({size or 'one number'})"


def picked(found: Iterable[Variable], name: str | None, kind: str = "variable") -> Variable:
    """The one that is named, or else the only one that is more than a single number."""
    variables = list(found)
    listing = ", ".join(map(str, variables[:_LISTED])) + ", …" * (len(variables) > _LISTED)
    if name is None:
        larger = [v for v in variables if v.shape is None or math.prod(v.shape) > 1]
        matches = larger or variables
    else:
        matches = [v for v in variables if v.path == name][:1]
        matches = matches or [v for v in variables if _parts(v.path) == _parts(name)]
    if not matches:
        called = "" if name is None else f" called {name!r}; it has {listing or 'none'}"
        raise FormatError(f"it has no {kind} of numbers{called}")
    if len(matches) > 1:
        raise UnsettledError(f"it has several {kind}s: {listing}", "name")
    if matches[0].load is None:
        raise FormatError(
            f"{matches[0].path} is of a type that cannot be read, such as a table or an object, "
            "or is past the limit on size; save it as a plain array"
        )
    return matches[0]


def reading_of(found: Iterable[Variable], name: str | None) -> Reading:
    variable = picked(found, name)
    assert variable.load is not None
    return Reading(Content(variable.load()), [f"variable {variable.path}"])


def root_of(name: str) -> str:
    """The outermost variable of a path."""
    return re.split(r"[./{(]", name.lstrip("/"))[0]


def checked_sparse(values: Any) -> Any:
    """SciPy trusts a sparse array's indices, and would read out of bounds."""
    if hasattr(values, "check_format"):
        values.check_format(full_check=True)
    return values


def _parts(path: str) -> list[str]:
    return re.split(r"[./]", path.lstrip("/"))
