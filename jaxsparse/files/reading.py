"""Telling a file's format from its first bytes, and reading it."""

import os
from pathlib import Path
from typing import Any, Unpack

import numpy as np

from jaxsparse.files import excel, hdf5, matlab, matrix_market, numpy_files, octave
from jaxsparse.files.content import (
    Content,
    FormatError,
    GapError,
    Reading,
    ReadOptions,
    UnsettledError,
    check_size,
    limit_of,
)
from jaxsparse.files.text.large import plain_table
from jaxsparse.files.text.lines import decoded, lines_of
from jaxsparse.files.text.tables import Table

_REFUSED = {
    (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"): "it is a pickle, which is never loaded",
    (b"\xd0\xcf\x11\xe0",): "it is an old or encrypted Excel file; save it as .xlsx or .csv",
    (b"\x1f\x8b", b"BZh"): "it is compressed; unpack it first",
}


def read(
    path: str | os.PathLike[str], name: str | None = None, **options: Unpack[ReadOptions]
) -> Any:
    """The array in a .npy, .npz, .mat, HDF5, Matrix Market, .xlsx or delimited text file.

    It is a NumPy array with the file's shape and dtype, or a SciPy sparse array. A table always
    has two axes. A file that can be read in two ways raises `UnsettledError`.

    Args:
        path: The file.
        name: The variable or the sheet, if there are several. One inside a struct, a cell or a
            group has a path, such as "Problem.A", "C{2}" or "data/A".
        **options: For tables, `delimiter` (" " for any blanks), `decimal`, and whether an unmarked
            first row is a `header` and first column an `index`; by default each is found. With
            `missing=True`, an empty cell or NA is NaN and not an error. For all formats
            `max_bytes`, the size past which a file is refused.
    """
    return read_with_names(path, name, **options).values


def read_with_names(
    path: str | os.PathLike[str], name: str | None = None, **options: Unpack[ReadOptions]
) -> Content:
    """The same as `read`, with the names in a table's header and index."""
    return read_with_notes(path, name, **options).content


def read_with_notes(
    path: str | os.PathLike[str], name: str | None = None, **options: Unpack[ReadOptions]
) -> Reading:
    """The same as `read_with_names`, with notes on all that was picked, skipped or assumed."""
    for key in set(options) - set(ReadOptions.__annotations__):
        raise TypeError(
            f"there is no option {key!r}, only {', '.join(ReadOptions.__annotations__)}"
        )
    if options.get("decimal") not in (None, ".", ",") or len(options.get("delimiter") or " ") != 1:
        raise ValueError("decimal must be '.' or ',', and delimiter one character")
    try:
        content, notes = _reading(Path(path), name, options)
        values = content.values
        if values.dtype.kind not in "biufc":
            raise FormatError(f"it holds {values.dtype} and not numbers")
    except UnsettledError as error:
        raise UnsettledError(f"{path}: {error.cause}", error.option) from None
    except FormatError as error:
        raise (GapError if isinstance(error, GapError) else ValueError)(
            f"{path}: {error}"
        ) from None
    if isinstance(values, np.ndarray):
        values = values.astype(values.dtype.newbyteorder("="), copy=False)
    return Reading(content._replace(values=values), notes)


def _reading(path: Path, name: str | None, options: ReadOptions) -> Reading:
    with path.open("rb") as file:
        start = file.read(128)
    suffix, limit = path.suffix.lower(), limit_of(options)
    for marks, reason in _REFUSED.items():
        if start.startswith(marks):
            raise FormatError(reason)
    if not start:
        raise FormatError("it is empty")
    if start.startswith((b"MATLAB 7.3", b"\x89HDF")) or suffix in (".h5", ".hdf5"):
        return hdf5.read(path, name, limit)
    if start.startswith(b"MATLAB 5") or (
        suffix == ".mat" and (b"\0\0" in start or start.endswith((b"IM", b"MI")))
    ):
        return matlab.read(path, name, limit)
    if suffix in (".xlsx", ".xlsm") or (start.startswith(b"PK") and b".xml" in start):
        return excel.read(path, name, options)
    if start.startswith(b"PK\3\4") or suffix == ".npz":
        return numpy_files.npz(path, name, limit)
    if start.startswith(b"\x93NUMPY") or suffix == ".npy":
        _refuse_a_name(name)
        return Reading(Content(numpy_files.npy(path, limit)), [])

    check_size((path.stat().st_size,), 1, limit)
    is_market = suffix in (".mtx", ".mm") or b"%%matrixmarket" in start.replace(b"\0", b"").lower()
    if name is None and not is_market and (table := plain_table(path, options)):
        return table
    text = decoded(path.read_bytes())
    if octave.MARK.search(text[:1000]):
        return octave.read(text, name, limit)
    _refuse_a_name(name)
    return matrix_market.read(text, limit) if is_market else Table(lines_of(text), options).read()


def _refuse_a_name(name: str | None) -> None:
    if name is not None:
        raise FormatError(
            f"it holds one array and no variables, so {name!r} needs a file of its own"
        )
