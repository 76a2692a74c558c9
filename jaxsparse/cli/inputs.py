"""The flags that say how to read users' files, and the errors that name them."""

import argparse
import re
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxsparse.basics.named_files import named_file

if TYPE_CHECKING:
    from jaxsparse.files import Content

__all__: list[str] = []

_WHICH = ("A", "y", "both")
_UNITS = {"": 1, "K": 1e3, "M": 1e6, "G": 1e9, "T": 1e12}
_IF_NOT_MEASURED = "; if that was not measured, pass --missing"
_MENDS = {
    "name": "pick one as {path}:NAME",
    "header": "add --header {role} if it is a header, or --no-header {role} if it is data",
    "index": "add --index {role} if it is an index, or --no-index {role} if it is data",
    "decimal": "pass --decimal , if a comma marks decimals, and --decimal . if a point does",
    "delimiter": "pass --delimiter ' ' if it separates cells, and --delimiter ';' if not",
    "max_bytes": "raise the limit with --max-size, as in --max-size 8G",
}


def picture(text: str) -> Path:
    path = Path(text)
    if path.suffix.lower() != ".png" or path.is_dir() or not path.parent.is_dir():
        raise argparse.ArgumentTypeError(f"must be a .png file in a folder that exists, not {path}")
    return path


def add_matrix_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "A", type=named_file, metavar="A_FILE", help="the m×n matrix; FILE:name picks a variable"
    )
    group = parser.add_argument_group(
        "reading",
        "Files are .npy, .npz, .mat, HDF5, .mtx, .xlsx or text. Errors ask for these flags.",
    )
    group.add_argument("--transpose", action="store_true", help="A's file has the atoms as rows")
    for part, place in (("header", "first row"), ("index", "first column")):
        for flag, meaning in ((f"--{part}", f"its {part}"), (f"--no-{part}", "data")):
            text = f"that file's {place} of numbers is {meaning}"
            group.add_argument(flag, choices=_WHICH, action="append", default=[], help=text)
    group.add_argument("--delimiter", metavar="CHAR", help=r"between cells; \t for a tab")
    group.add_argument("--decimal", choices=(".", ","), metavar=".|,", help="the decimal mark")
    group.add_argument(
        "--max-size", type=_size, default="2G", metavar="BYTES", help="refuse larger input (2G)"
    )


def read(arguments: argparse.Namespace, role: str) -> tuple["Content", str]:
    """The file of A or y, and a line on how it was read."""
    import numpy as np

    from jaxsparse import files
    from jaxsparse.files.content import GapError

    path, name = getattr(arguments, role)
    if not path.is_file():
        raise FileNotFoundError(
            f"{path}: {'it is a folder' if path.is_dir() else 'there is no such file'}"
        )
    layout: Any = {
        part: answer
        for part in ("header", "index")
        for flag, answer in ((part, True), (f"no_{part}", False))
        if {role, "both"} & set(getattr(arguments, flag))
    }
    delimiter = "\t" if arguments.delimiter in (r"\t", "tab") else arguments.delimiter
    missing = role == "y" and arguments.missing
    attempt = partial(
        files.read_with_notes, path, name, max_bytes=arguments.max_size, missing=missing, **layout
    )
    try:
        try:
            content, notes = attempt(delimiter=delimiter, decimal=arguments.decimal)
        except ValueError as error:
            if not (delimiter or arguments.decimal) or isinstance(error, files.UnsettledError):
                raise
            content, notes = attempt()  # those flags may be meant for the other file
    except files.UnsettledError as error:
        mend = _MENDS[error.option].format(path=path, role=role)
        raise ValueError(f"{error.cause}; {mend}") from None
    except GapError as error:
        raise ValueError(f"{error}{_IF_NOT_MEASURED * (role == 'y')}") from None
    values = content.values
    if values.ndim not in ((2,) if role == "A" else (1, 2)) or 0 in values.shape:
        kind = "a matrix" if role == "A" else "a vector or a matrix"
        raise ValueError(f"{path}: {role} must be {kind}, but has shape {values.shape}")
    stored = values if isinstance(values, np.ndarray) else values.tocoo().data
    if not (np.isfinite(stored) | (missing and np.isnan(stored))).all():
        mend = _IF_NOT_MEASURED * (role == "y" and not missing)
        raise ValueError(f"{path}: {role} holds NaN or Inf; remove or replace them{mend}")
    facts = ["×".join(map(str, values.shape)), *["sparse"] * (stored is not values), *notes]
    if role == "A" and arguments.transpose:
        content, facts = (
            files.Content(values.T, content.column_names, content.row_names),
            [*facts, "then transposed"],
        )
    return content, f"Read {role} from {path}: {', '.join(facts)}"


def dense(values: Any, max_size: float) -> Any:
    """A sparse array as a dense one, within the limit on input."""
    if not hasattr(values, "toarray"):
        return values
    size = values.shape[0] * values.shape[-1] * max(values.dtype.itemsize, 8)
    if size > max_size:
        raise ValueError(
            f"this needs the sparse array in full, {size / 1e9:.3g} GB; {_MENDS['max_bytes']}"
        )
    return values.toarray()


def _size(text: str) -> float:
    match = re.fullmatch(r"(\d+\.?\d*(?:E\d+)?) *([KMGT]?)B?", text.strip().upper())
    if not match:
        raise argparse.ArgumentTypeError(f"must be a size such as 500M or 8G, not {text}")
    return float(match[1]) * _UNITS[match[2]]
