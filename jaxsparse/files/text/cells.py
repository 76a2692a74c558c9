"""What one cell holds."""

import enum
import re

_UNSIGNED = r"(?:(?:\d+\.\d*|\.\d+)(?:[edf][+-]?\d+)?|\d+(?:e\d+|[ed][+-]\d+)?|inf(?:inity)?|nan)"
REAL = rf"[+-]?{_UNSIGNED}"
EXCEL_ERROR = re.compile(r"#(?:[^\s,;a-z]+[!?]|N/[A-Z]|NV|I/T|Н/Д|#{3,}(?=[,;\t]|$))")
SPACED_COMPLEX = re.compile(r"(?<=[\d.]) +([+-]) +(?=[\d.,]+(?:[eEf][+-]?\d+)?(?:im|[ij])\b)")

_PLAIN = re.compile(r"[+-]?\d+(?:\.\d*)?(?:[eE][+-]?\d+)?", re.ASCII)
_UNIT = r"(?:im|[ij])"
_NUMBER = re.compile(
    rf"{REAL}(?:{_UNIT}|(?:[+-]|\+-){_UNSIGNED}?{_UNIT})?|[+-]?[ij]", re.IGNORECASE | re.ASCII
)
# By decimal mark: a number with its thousands set apart.
_GROUPED = {
    point: re.compile(rf"[+-]?[1-9]\d{{0,2}}([ '’{other}])\d{{3}}(?:\1\d{{3}})*(?:[{point}]\d+)?")
    for point, other in (".,", ",.")
}
_BOOLEANS = {
    **dict.fromkeys(["true", "wahr", "vrai", "verdadero", "vero", "waar"], 1.0),
    **dict.fromkeys(["false", "falsch", "faux", "falso", "onwaar"], 0.0),
}
_MISSING = {
    "",
    "na",
    "n/a",
    "n.a.",
    "<na>",
    "nan",
    "-nan",
    "null",
    "none",
    "missing",
    "-",
    "--",
    "?",
    ".",
}
_DATE = re.compile(r"\d+([-/.])\d+\1\d{1,2}(?:\d\d)?(?!\d)|\d+:\d\d|\d{4}[-/]\d|\d\d?[-/]\d{4}$")
_DIGITS = r"[\d.,' ]*\d[\d.,]*(?:[eE][+-]?\d*)?"
_AMOUNT = re.compile(rf"[<>≤≥~≈=(+\-$€£¥ ]*{_DIGITS}(?:[/±]\s*{_DIGITS})?[)%‰$€£¥°*\- ]*")
_WITH_UNIT = re.compile(rf"[<>≤≥~+-]?{_DIGITS} ?[^\W\d_][^\s\d]{{0,5}}(?:\^?-?\d)?")
# What instruments, C, Fortran and spreadsheets write where they have no plain number.
_NO_READING = re.compile(
    r"N\.?D\.?|n\.d\.|<? ?(?:BDL|LO[DQ]|BLQ)|OVER|OVLD|OVRFLW|\*{3,}|Err:\d+|-?nan\(\w+\)"
    r"|np\.\w+\(.*\)|[+-]?\d+//\d+|[+-]?\d*\.[\d#]\S*"
)


class Kind(enum.Enum):
    NUMBER = enum.auto()
    MISSING = enum.auto()
    UNREADABLE = enum.auto()  # it looks like a value, as 1/2 and <0.01 do, so it is no name
    MEASURE = enum.auto()  # a number with a unit, which may name a column
    NAME = enum.auto()


def number(cell: str, decimal: str) -> complex | None:
    """None if the cell holds none."""
    if decimal == "." and _PLAIN.fullmatch(cell):  # as nearly all are, so it is tried first
        return float(cell)
    # Python brackets a complex number; around a real one, accountants mean a minus.
    bracketed = cell.startswith("(") and cell.endswith(("i)", "j)"))
    cell = SPACED_COMPLEX.sub(r"\1", cell[1:-1] if bracketed else cell).lower()
    if grouped := _GROUPED[decimal].fullmatch(cell):
        cell = cell.replace(grouped[1], "")
    if decimal == ",":
        cell = cell.replace(".", "?").replace(",", ".")
    if not _NUMBER.fullmatch(cell):
        return _BOOLEANS.get(cell)
    cell = re.sub(r"(?<=[\d.])[df]", "e", cell).replace("+-", "-").removesuffix("m")
    return complex(cell[:-1] + "j") if cell[-1] in "ij" else float(cell)


def is_grouped(cell: str, decimal: str) -> bool:
    return bool(_GROUPED[decimal].fullmatch(cell))


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING or bool(EXCEL_ERROR.fullmatch(cell))


def is_whole(cell: str) -> bool:
    """Whether it is written as an integer."""
    return cell.lstrip("+-").isdigit()


def kind(cell: str, decimal: str) -> Kind:
    if is_missing(cell) and cell != "Na":  # which is sodium
        return Kind.MISSING
    if cell.lower() not in ("i", "j") and number(cell, decimal) is not None:
        return Kind.NUMBER
    if _DATE.match(cell):
        return Kind.NAME
    if _AMOUNT.fullmatch(cell):
        return Kind.UNREADABLE
    if _WITH_UNIT.fullmatch(cell):
        return Kind.MEASURE
    return Kind.UNREADABLE if _NO_READING.fullmatch(cell) else Kind.NAME
