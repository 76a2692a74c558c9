"""What a file holds, and the errors that all formats share."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

MAX_BYTES = 2 * 10**9
"""The default limit on the size of an array in memory, and of a text file."""

Shape = tuple[int, ...]


class Content(NamedTuple):
    """A NumPy or SciPy sparse array, with the names that a table gave its rows and columns."""

    values: Any
    row_names: list[str] | None = None
    column_names: list[str] | None = None


class UnsettledError(ValueError):
    """The file can be read, but only once the keyword named by `option` says how."""

    def __init__(self, cause: str, option: str) -> None:
        super().__init__(cause, option)
        self.cause, self.option = cause, option

    def __str__(self) -> str:
        return f"{self.cause}; pass {self.option}= to settle it"


class FormatError(ValueError):
    """A fault that is already put in words."""


def check_size(shape: Shape, item_bytes: int, max_bytes: float) -> None:
    size = math.prod(shape) * item_bytes
    if size > max_bytes:
        cause = f"it takes {size / 1e9:.3g} GB, which is past the limit of {max_bytes / 1e9:.3g} GB"
        raise UnsettledError(cause, "max_bytes")


def chosen(shapes: Mapping[str, Shape], name: str | None, kind: str = "variable") -> str:
    """The one array of numbers among `shapes`, single numbers aside, or the one named."""
    listing = ", ".join(
        f"{key} ({'×'.join(map(str, s)) or 'one number'})" for key, s in shapes.items()
    )
    if name is not None and name not in shapes:
        raise FormatError(
            f"it has no {kind} of numbers called {name!r}; it has {listing or 'none'}"
        )
    if not shapes:
        raise FormatError(f"it has no {kind} of numbers")
    candidates = [key for key, shape in shapes.items() if math.prod(shape) > 1] or list(shapes)
    if name is None and len(candidates) > 1:
        raise UnsettledError(f"it has several {kind}s: {listing}", "name")
    return candidates[0] if name is None else name


@contextmanager
def parsing(kind: str) -> Iterator[None]:
    """Libraries raise all sorts of errors on a damaged file."""
    try:
        yield
    except (FormatError, ImportError, UnsettledError):
        raise
    except Exception as error:
        detail = (str(error).strip().splitlines() or [type(error).__name__])[0][:120]
        raise FormatError(f"it is cut off or damaged, or is no {kind} file ({detail})") from None
