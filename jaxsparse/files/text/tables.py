"""A table of numbers among its title, header and labels."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxsparse.files.content import (
    Content,
    FormatError,
    GapError,
    Reading,
    ReadOptions,
    check_size,
    limit_of,
)
from jaxsparse.files.text import comments
from jaxsparse.files.text.cells import is_missing
from jaxsparse.files.text.dialect import Dialect, dialect_of
from jaxsparse.files.text.heading import heading_of
from jaxsparse.files.text.labels import counts, has_index
from jaxsparse.files.text.lines import Line, is_blank, is_comment

_TOTALS = {"total", "totals", "grand total", "sum", "summe", "gesamt"}


class Table:
    """Its layout, which is found at once, and its numbers, which `read` parses."""

    def __init__(self, lines: Sequence[Line], options: ReadOptions) -> None:
        self.options, delimiter = options, options.get("delimiter")
        filled = [line for line in lines if not is_blank(line.text)]
        plain = [line for line in filled if not is_comment(line.text)]
        if plain and (declared := re.fullmatch(r'"?sep=(.)"?', plain[0].text)):  # Excel's own hint
            plain, delimiter = plain[1:], delimiter or declared[1]
        marked = [line for line in filled if is_comment(line.text)]
        if not plain and len(marked) < 2:
            raise FormatError("it holds no numbers")
        evidence = filled if comments.may_be_all_rows(marked, plain) else plain or marked
        self.dialect = dialect_of(evidence, delimiter, options.get("decimal"))
        if marked:
            plain = sorted(plain + comments.rows_among(marked, plain, self.dialect))
        if not plain:
            raise FormatError("it holds no numbers")
        last = plain[-1].text
        plain, self.margin = _without_empty_columns(plain, self.dialect, self._allows_gaps)
        self._trimmed = len(self.dialect.cells(last)) - len(self.dialect.cells(plain[-1].text))
        self.header, self.rows = heading_of(plain, self.dialect, options.get("header"))
        self.titles = [] if self.header is None else self.dialect.cells(self.header.text)
        self.levels: list[list[str]] = []
        self._take_labels()
        self._skipped = len(filled) - len(self.rows)
        if self._allows_gaps and not self.levels:
            self._restore_empty_rows(lines)
        self._empty = self.rows[-1].number - self.rows[0].number + 1 - len(self.rows)

    def read(self, values: np.ndarray | None = None) -> Reading:
        """`values` are the numbers, if they were parsed already."""
        values = self._numbers() if values is None else values
        named = len(self.titles) == values.shape[1]
        telling = [level for level in self.levels if not counts(level)] or self.levels[-1:]
        row_names = list(map(" ".join, zip(*telling, strict=True))) or None
        notes = [f"header in line {self.header.number}"] if named and self.header else []
        if self.levels:
            notes.append(
                f"labels in {_some(len(self.levels), 'column')} ({self.levels[-1][0][:20]!r}, …)"
            )
        if skipped := self._skipped - named:
            notes.append(f"{_some(skipped, 'line')} of titles or comments skipped")
        if marked := sum(is_comment(label) for level in self.levels[:1] for label in level):
            notes.append(f"{_some(marked, 'line')} with # or % in front read as data")
        if self._empty:
            notes.append(f"{_some(self._empty, 'line')} between the rows left out")
        if self._trimmed:
            notes.append(f"{_some(self._trimmed, 'empty column')} at the edges left out")
        notes += ["decimal comma"] * (self.dialect.decimal == ",")
        return Reading(Content(values, row_names, self.titles if named else None), notes)

    @property
    def _allows_gaps(self) -> bool:
        return self.options.get("missing", False)

    def _take_labels(self) -> None:
        dialect, said = self.dialect, self.options.get("index")
        forced = bool(said) and len(dialect.cells(self.rows[0].text)) > 1
        while forced or has_index(
            self.header, self.titles, self.rows, dialect, said, self.margin + len(self.levels) + 1
        ):
            if len(self.titles) == len(dialect.cells(self.rows[0].text)):
                self.titles = self.titles[1:]
            firsts, rests = zip(
                *(dialect.first_and_rest(row.text) for row in self.rows), strict=True
            )
            self.levels.append([dialect.cells(first)[0] for first in firsts])
            self.rows = [Line(row.number, rest) for row, rest in zip(self.rows, rests, strict=True)]
            forced = False
        for level in self.levels:
            if level[-1].lower().rstrip(":") in _TOTALS:
                where = f"line {self.rows[-1].number}, {level[-1]!r},"
                raise FormatError(f"{where} looks like a sum; remove or rename it")

    def _restore_empty_rows(self, lines: Sequence[Line]) -> None:
        """Where gaps are allowed, a line of empty cells is a row too."""
        width = len(self.dialect.cells(self.rows[0].text))
        is_header = self.header is not None and len(self.titles) == width
        above = self.header.number if self.header and is_header else 0
        if not is_header and any(
            not is_blank(line.text) for line in lines if line.number < self.rows[0].number
        ):
            above = self.rows[0].number
        empty = (line for line in lines if line.number > above and is_blank(line.text))
        marks = self.dialect.delimiter * (width - 1)
        gaps = [
            Line(line.number, marks)
            for line in empty
            if len(self.dialect.cells(line.text)) >= width
        ]
        self.rows = sorted([*self.rows, *gaps])

    def _numbers(self) -> np.ndarray:
        dialect, rows = self.dialect, self.rows
        width = len(dialect.cells(rows[0].text))
        check_size((len(rows), width), 8, limit_of(self.options))
        texts = [row.text for row in rows]
        if dialect.decimal == ",":
            texts = [text.replace(".", "?").replace(",", ".") for text in texts]
        is_plain = all(map(str.strip, texts)) and dialect != (",", ",")  # else NumPy would misread
        if is_plain and (values := plain_numbers(texts, dialect)) is not None:
            return values
        return np.array([self._row(row, width) for row in rows])

    def _row(self, line: Line, width: int) -> list[complex]:
        numbers, before = [], self.margin + len(self.levels)
        for column, cell in enumerate(self.dialect.cells(line.text), before + 1):
            number = self.dialect.number(cell)
            if self._allows_gaps and is_missing(cell):
                number = np.nan
            elif number is None or not np.isfinite(number):
                found = f"holds {cell[:40]!r}, which is not a finite number" if cell else "is empty"
                raise (GapError if is_missing(cell) else FormatError)(
                    f"line {line.number}, column {column} {found}"
                )
            numbers.append(number)
        if len(numbers) != width:
            have, want = before + len(numbers), before + width
            raise FormatError(
                f"line {line.number}, column {min(have, want) + 1}: the row has {have} cells, but "
                f"line {self.rows[0].number} has {want}"
            )
        return numbers


def plain_numbers(source: Any, dialect: Dialect, **options: Any) -> np.ndarray | None:
    """By NumPy's fast reader, or None if anything is there but finite real numbers."""
    delimiter = None if dialect.delimiter == " " else dialect.delimiter
    try:
        values = np.loadtxt(source, delimiter=delimiter, comments=None, ndmin=2, **options)
    except ValueError:
        return None
    return values if np.isfinite(values).all() else None


def _some(count: int, thing: str) -> str:
    return f"{count} {thing}{'s' * (count != 1)}"


def _without_empty_columns(
    lines: list[Line], dialect: Dialect, allows_gaps: bool
) -> tuple[list[Line], int]:
    """Also how many were at the left, where a table did not start in a sheet's corner."""
    mark, margin = dialect.delimiter, 0
    if mark == " ":
        return lines, 0
    numbers = re.compile(rf'(?:^|{re.escape(mark)}) *"?[(+-]?[\d.]')
    full = [i for i, line in enumerate(lines) if numbers.search(line.text)] or [len(lines) - 1]
    if full[0] > 0:  # a column that has a name stays, even if nothing is below it
        names = dialect.cells(lines[full[0] - 1].text)
        if len(names) == len(dialect.cells(lines[full[0]].text)) and sum(map(bool, names)) > 1:
            full.append(full[0] - 1)
    elif allows_gaps:
        return lines, 0
    while all(lines[i].text.rstrip(" ").endswith(mark) for i in full):
        lines = [Line(n, text.rstrip(" ").removesuffix(mark)) for n, text in lines]
    while all(lines[i].text.startswith(mark) for i in full):
        lines, margin = [Line(n, text.removeprefix(mark)) for n, text in lines], margin + 1
    return lines, margin
