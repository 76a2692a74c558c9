"""What separates the cells of a table, and what marks decimals."""

import csv
import re
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from typing import NamedTuple

from jaxsparse.files.content import UnsettledError
from jaxsparse.files.text import cells
from jaxsparse.files.text.cells import Kind
from jaxsparse.files.text.lines import Line

_DECIMAL_COMMA = re.compile(r"[+-]?\d+(?:['.]\d{3})*(?:,\d+)?(?:[eE][+-]?\d+)?")
_WHOLE_COMMA = re.compile(r"[+-]?\d+(?:'\d{3})*(?:,\d+)?(?:[eE][+-]?\d+)?")
_BLANK_GROUPS = re.compile(r"[+-]?\d{1,3}(?: \d{3})*(?:[.,]\d+)?")
_SMALL_INTEGER = re.compile(r"[+-]?[1-9]\d{0,2}")
_SAMPLED_LINES, _SAMPLED_CHARACTERS, _SAMPLED_CELLS = 200, 2000, 500


class Dialect(NamedTuple):
    delimiter: str  # " " stands for any run of blanks
    decimal: str

    def cells(self, text: str) -> list[str]:
        if self.delimiter == " ":
            text = cells.SPACED_COMPLEX.sub(r"\1", text).replace("\t", " ").strip()
        if '"' not in text:
            found = text.split(None if self.delimiter == " " else self.delimiter)
        else:
            try:
                found = next(csv.reader([text], delimiter=self.delimiter, skipinitialspace=True))
            except csv.Error:
                found = [text]
        return list(map(str.strip, found)) or [""]

    def first_and_rest(self, text: str) -> tuple[str, str]:
        """The first cell with any quotes, and the line after it."""
        lead, ends = (r"\s*", r"\s") if self.delimiter == " " else (" *", re.escape(self.delimiter))
        match = re.match(rf'{lead}("(?:[^"]|"")*"|[^{ends}]*) *{ends}?', text)
        assert match is not None
        return match[1].strip(), text[match.end() :]

    def number(self, cell: str) -> complex | None:
        return cells.number(cell, self.decimal)

    def kind(self, cell: str) -> Kind:
        return cells.kind(cell, self.decimal)


def dialect_of(lines: Sequence[Line], delimiter: str | None, decimal: str | None) -> Dialect:
    """Judged on the later lines, since the first may be a title."""
    if delimiter is None:
        later = lines[len(lines) // 2 :]
        sample = [
            re.sub(r'"[^"]*"', '""', line.text[:_SAMPLED_CHARACTERS])
            for line in later[:: len(later) // _SAMPLED_LINES + 1]
        ]
        delimiter = _delimiter(lines, sample, decimal)
    return Dialect(delimiter, decimal or _decimal(lines, Dialect(delimiter, ".")))


def _decimal(lines: Sequence[Line], dialect: Dialect) -> str:
    """A cell such as 0,5 or 1.200,5 can be read in one way only, and 1,200 in two."""
    sure, doubtful = set(), {}
    for cell in _marked_cells(lines, dialect):
        readings = [mark for mark in ".," if cells.number(cell, mark) is not None]
        if len(readings) == 1:
            sure.add((readings[0], cells.is_grouped(cell, readings[0])))
        elif readings:
            doubtful["," if "," in cell else "."] = cell
    marks = {mark for mark, _ in sure}
    if "," in marks and ("." not in doubtful or (",", True) in sure):
        return ","
    if "," in doubtful and (".", True) not in sure:
        raise UnsettledError(_two_ways("comma", doubtful[","]), "decimal")
    if "." in doubtful and "." not in marks and dialect.delimiter != ",":
        odd = "," in marks or dialect.delimiter == ";" or _mixes_points_and_integers(lines, dialect)
        if odd:
            raise UnsettledError(_two_ways("point", doubtful["."]), "decimal")
    return "," if "," in marks else "."


def _marked_cells(lines: Sequence[Line], dialect: Dialect) -> Iterator[str]:
    """Some with a comma and some with a point, from the last line up."""
    for mark in ",.":
        texts = (line.text for line in reversed(lines) if mark in line.text)
        if dialect.delimiter == ",":  # then only quotes can hold a comma
            texts = (text for text in texts if '"' in text)
        found = (cell for text in texts for cell in dialect.cells(text) if mark in cell)
        yield from islice(found, _SAMPLED_CELLS)


def _two_ways(mark: str, cell: str) -> str:
    return f"the {mark} in {cell!r} may mark decimals or thousands"


def _mixes_points_and_integers(lines: Sequence[Line], dialect: Dialect) -> bool:
    """As 900 above 1.200 does. A program that writes three decimals writes them always."""
    rows = [dialect.cells(line.text)[::-1] for line in lines[-_SAMPLED_LINES:]]
    numeric = [
        row for row in rows if len(row) == len(rows[-1]) and dialect.number(row[0]) is not None
    ]
    return any(
        any("." in cell for cell in column) and any(_SMALL_INTEGER.fullmatch(c) for c in column)
        for column in zip(*numeric, strict=False)
    )


def _delimiter(lines: Sequence[Line], sample: list[str], decimal: str | None) -> str:
    if decimal != "," and _has_a_header_with_commas(lines, sample):
        return ","
    for mark in ";|\t":
        if 2 * sum(mark in text.strip() for text in sample) > len(sample):
            if mark == "\t" and any(",\t" in text for text in sample):
                return ","
            if not any(_numbers_follow(sample, mark, point) for point in ".,"):  # it is in labels
                return next((other for other in ", " if _numbers_follow(sample, other, ".")), mark)
            if mark == "|" and decimal is None and _bar_may_be_in_labels(lines):
                last = lines[-1].text.strip()[:40]
                cause = f"in {last!r}, the bar or the comma may separate the cells"
                raise UnsettledError(cause, "delimiter")
            return " " if mark == "\t" and _aligned(sample) else mark
    if _is_one_column_of_thousands(lines, sample):
        return ";"
    if decimal == "," or not any("," in text for text in sample):
        return "," if decimal == "," and '"",""' in sample[0] else " "
    words = [text.split() for text in sample]
    if all(len(line) > 1 for line in words):  # the first may be a name, and the last cut short
        later = (word for line in words for word in line[1 : 2 + len(line) // 3])
        spaced = all(map(_DECIMAL_COMMA.fullmatch, later))
        return " " if spaced and not any(line[0].endswith(",") for line in words) else ","
    numeric = (
        line.text.strip() for line in lines if re.match(r"\s*[+-]?[\d.](?!\S* [^\W\d])", line.text)
    )
    if decimal == "." or not all(
        map(_WHOLE_COMMA.fullmatch, chain(map(str.strip, sample), numeric))
    ):
        return ","
    # One column with decimal commas, or two of whole numbers.
    if any(re.search(r"\d,0\d|^-0,|\d,\d{12}|'", line.text) for line in lines) or all(
        re.search(r",\d+[eE]", text) for text in sample
    ):
        return " "
    example = next(line for line in reversed(lines) if "," in line.text)
    found = f"{example.text.strip()!r} in line {example.number}"
    raise UnsettledError(f"{found} may be two numbers, or one with a decimal comma", "decimal")


def _bar_may_be_in_labels(lines: Sequence[Line]) -> bool:
    """TP53|7157,12 holds 12 or 7157.12, unless a header or a line with no comma tells."""
    barred = (line.text for line in lines[:_SAMPLED_LINES] if "|" in line.text)
    return all(re.fullmatch(r"[^,]*\|\d+,[^|,]+", text) for text in barred)


def _has_a_header_with_commas(lines: Sequence[Line], sample: list[str]) -> bool:
    """One that has no other delimiter, and as many cells as the rows."""
    counts = {text.count(",") for text in sample}
    tops = (re.sub(r'"[^"]*"', "name", line.text[:_SAMPLED_CHARACTERS]) for line in lines[:20])
    header = re.compile(r"(?:[^\W\d][^,;|\t]*)?(?:,[^\W\d][^,;|\t]*)+")
    return any({top.count(",")} == counts and header.fullmatch(top) for top in tops) and (
        _numbers_follow(sample, ",", ".")
    )


def _numbers_follow(sample: list[str], delimiter: str, decimal: str) -> bool:
    """Whether most lines have a value in one of the cells after their first."""

    def has_a_value(text: str) -> bool:
        later = (cell.strip(' "') for cell in text.split(delimiter)[1:5])
        return any(cells.kind(cell, decimal) in (Kind.NUMBER, Kind.MISSING) for cell in later)

    return 2 * sum(map(has_a_value, sample)) > len(sample)


def _is_one_column_of_thousands(lines: Sequence[Line], sample: list[str]) -> bool:
    rows = [
        line.text.strip() for line in lines[:_SAMPLED_LINES] if re.match(r"\s*[+-]?\d", line.text)
    ]
    rows += map(str.strip, sample)
    if (
        not all(map(_BLANK_GROUPS.fullmatch, rows))
        or not 0 < max(row.count(" ") for row in rows) < 3
    ):
        return False
    if all(row.count(" ") == 2 and cells.is_whole(row.replace(" ", "")) for row in rows):
        return False  # far likelier three columns of pixels or counts than millions
    if any(" 0" in row for row in rows):
        return True
    if (
        len(lines) > len(rows) - len(sample)
        and len(lines[0].text.split()) == rows[0].count(" ") + 1
    ):
        return False  # a header names each column
    example = next(row for row in rows if " " in row)
    raise UnsettledError(f"the blank in {example!r} may separate cells or thousands", "delimiter")


def _aligned(sample: list[str]) -> bool:
    """Whether blanks line up columns, rather than each tab ending a cell."""
    parts = (part.strip() for text in sample for part in text.split("\t"))
    spaced = any(
        re.search(r"\d +[+-]?\d", part)
        and not re.search(r'[:/"]|[^\W\deEdD]', part)
        and not _BLANK_GROUPS.fullmatch(part)
        for part in parts
    )
    return spaced and len({len(text.split()) for text in sample}) == 1
