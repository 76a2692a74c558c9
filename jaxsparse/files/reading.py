"""Telling a file's format from its first bytes, and reading it."""

import os
from pathlib import Path
from typing import Any, Literal, TypedDict, Unpack

import numpy as np

from jaxsparse.files import binary, tables
from jaxsparse.files.cells import decoded
from jaxsparse.files.content import MAX_BYTES, Content, FormatError, UnsettledError, check_size

_REFUSED = {
    (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"): "it is a pickle, which is never loaded",
    (b"\xd0\xcf\x11\xe0",): "it is an old or encrypted Excel file; save it as .xlsx or .csv",
    (b"\x1f\x8b", b"BZh"): "it is compressed; unpack it first",
}


class ReadOptions(TypedDict, total=False):
    delimiter: str | None
    decimal: Literal[".", ","] | None
    header: bool | None
    index: bool | None
    max_bytes: float


def read(
    path: str | os.PathLike[str], name: str | None = None, **options: Unpack[ReadOptions]
) -> Any:
    """The array in a .npy, .npz, .mat, Matrix Market, .xlsx or delimited text file.

    It is a NumPy array with the file's shape and dtype, or a SciPy sparse array. A table always
    has two axes. A file that can be read in two ways raises `UnsettledError`.

    Args:
        path: The file.
        name: The variable or the sheet, if there are several.
        **options: For tables, `delimiter` (" " for any blanks), `decimal`, and whether an unmarked
            first row is a `header` and first column an `index`; by default each is found. For
            all formats `max_bytes`, the size past which a file is refused.
    """
    return read_with_names(path, name, **options).values


def read_with_names(
    path: str | os.PathLike[str], name: str | None = None, **options: Unpack[ReadOptions]
) -> Content:
    """The same as `read`, with the names in a table's header and index."""
    for key in set(options) - set(ReadOptions.__annotations__):
        raise TypeError(
            f"there is no option {key!r}, only {', '.join(ReadOptions.__annotations__)}"
        )
    if options.get("decimal") not in (None, ".", ",") or len(options.get("delimiter") or " ") != 1:
        raise ValueError("decimal must be '.' or ',', and delimiter one character")
    try:
        content = _content(Path(path), name, options)
        values = content.values
        if values.dtype.kind not in "biufc":
            raise FormatError(f"it holds {values.dtype} and not numbers")
    except UnsettledError as error:
        raise UnsettledError(f"{path}: {error.cause}", error.option) from None
    except FormatError as error:
        raise ValueError(f"{path}: {error}") from None
    if isinstance(values, np.ndarray):
        values = values.astype(values.dtype.newbyteorder("="), copy=False)
    return content._replace(values=values)


def _content(path: Path, name: str | None, options: ReadOptions) -> Content:
    with path.open("rb") as file:
        start = file.read(128)
    suffix, limit = path.suffix.lower(), options.get("max_bytes", MAX_BYTES)
    layout = options.get("header"), options.get("index")
    for marks, reason in _REFUSED.items():
        if start.startswith(marks):
            raise FormatError(reason)
    if not start:
        raise FormatError("it is empty")
    if start.startswith((b"MATLAB 7.3", b"\x89HDF")):
        return Content(binary.matlab_hdf5(path, name, limit))
    if start.startswith(b"MATLAB 5") or (suffix == ".mat" and 0 in start):
        return Content(binary.matlab(path, name, limit))
    if suffix in (".xlsx", ".xlsm") or (start.startswith(b"PK") and b".xml" in start):
        return tables.table(tables.sheet_as_text(path, name, limit), "\t", None, *layout)
    if start.startswith(b"PK\3\4") or suffix == ".npz":
        return Content(binary.npz(path, name, limit))
    if name is not None:
        raise FormatError(
            f"it holds one array and no variables, so {name!r} needs a file of its own"
        )
    if start.startswith(b"\x93NUMPY") or suffix == ".npy":
        return Content(binary.npy(path, limit))
    check_size((path.stat().st_size,), 1, limit)
    text = decoded(path.read_bytes())
    if suffix in (".mtx", ".mm") or text[:100].lstrip().startswith("%%MatrixMarket"):
        return Content(binary.matrix_market(text, limit))
    return tables.table(text, options.get("delimiter"), options.get("decimal"), *layout)
