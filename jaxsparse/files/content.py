"""What a file holds, and the errors that all formats share."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Literal, NamedTuple, TypedDict

MAX_BYTES = 2 * 10**9
"""The default limit on the size of an array in memory, and of a text file."""

Shape = tuple[int, ...]


class Content(NamedTuple):
    """A NumPy or SciPy sparse array, with the names that a table gave its rows and columns."""

    values: Any
    row_names: list[str] | None = None
    column_names: list[str] | None = None


class Reading(NamedTuple):
    """What a file holds, and notes on how it was read, such as "header in line 1"."""

    content: Content
    notes: list[str]


class ReadOptions(TypedDict, total=False):
    delimiter: str | None
    decimal: Literal[".", ","] | None
    header: bool | None
    index: bool | None
    missing: bool
    max_bytes: float


class UnsettledError(ValueError):
    """The file can be read, but only once the keyword named by `option` says how."""

    def __init__(self, cause: str, option: str) -> None:
        super().__init__(cause, option)
        self.cause, self.option = cause, option

    def __str__(self) -> str:
        return f"{self.cause}; pass {self.option}= to settle it"


class FormatError(ValueError):
    """A fault that is already put in words."""


class GapError(FormatError):
    """A cell is empty, or says that its value is missing."""


def limit_of(options: ReadOptions) -> float:
    return options.get("max_bytes", MAX_BYTES)


def check_size(shape: Shape, item_bytes: int, max_bytes: float) -> None:
    size = math.prod(shape) * item_bytes
    if size > max_bytes:
        cause = f"it takes {size / 1e9:.3g} GB, which is past the limit of {max_bytes / 1e9:.3g} GB"
        raise UnsettledError(cause, "max_bytes")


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
