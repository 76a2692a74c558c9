"""A sheet of an .xlsx file, which is then read as a table in text is."""

import re
import zipfile
from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any

from jaxsparse.basics.extras import needed
from jaxsparse.files.content import FormatError, Reading, ReadOptions, check_size, limit_of, parsing
from jaxsparse.files.text import cells as spelling
from jaxsparse.files.text.lines import Line, with_plain_characters
from jaxsparse.files.text.tables import Table
from jaxsparse.files.variables import Variable, picked

Cells = dict[int, tuple[Any, ...]]  # the rows that hold something, by their numbers


def read(path: Path, name: str | None, options: ReadOptions) -> Reading:
    openpyxl = needed("openpyxl", "openpyxl", "reading .xlsx files")
    with parsing(".xlsx"), path.open("rb") as file:
        with zipfile.ZipFile(file) as archive:
            check_size((sum(m.file_size for m in archive.infolist()),), 1, limit_of(options))
            sheets = (m for m in archive.namelist() if "worksheets/" in m)
            has_formulas = any(re.search(rb"<(?:\w+:)?f[ >]", archive.read(m)) for m in sheets)
            is_stale = b'fullCalcOnLoad="1"' in archive.read("xl/workbook.xml")
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        cells_of = cache(lambda title: dict(_filled_rows(book[title])))
        titles = [sheet.title for sheet in book.worksheets]
        wanted = [title for title in titles if title == name] or titles
        title = picked((_variable(title, cells_of(title)) for title in wanted), name, "sheet").path
        cells = cells_of(title)
        if has_formulas:
            formulas = openpyxl.load_workbook(file, read_only=True)[title]
            _check_formulas(dict(_filled_rows(formulas)), cells, is_stale)

    width = max(map(len, cells.values()), default=0)
    check_size((len(cells), width), 8, limit_of(options))
    numbers = range(1, max(cells, default=0) + 1) if options.get("missing") else cells
    rows = ((number, cells.get(number, ())) for number in numbers)
    lines = [
        Line(number, "\t".join([*map(_spelt, row), *[""] * (width - len(row))]))
        for number, row in rows
    ]
    content, notes = Table(lines, options | {"delimiter": "\t"}).read()
    return Reading(content, [f"sheet {title}", *notes])


def _filled_rows(sheet: Any) -> Iterator[tuple[int, tuple[Any, ...]]]:
    sheet.reset_dimensions()  # which count cells that are only formatted, or are plain wrong
    for number, row in enumerate(sheet.iter_rows(min_row=1, min_col=1, values_only=True), 1):
        if filled := len(row) - row.count(None):
            places = (place for place, value in enumerate(row) if value is not None)
            last = [next(places) for _ in range(filled)][-1]
            yield number, tuple(row[: last + 1])


def _variable(title: str, cells: Cells) -> Variable:
    """A sheet of words alone counts as no more than a single number does."""
    has_numbers = any(
        re.match(r"[+-]?\d|True|False", str(value)) for row in cells.values() for value in row
    )
    shape = (len(cells), max(map(len, cells.values()))) if has_numbers else (0, 0)
    return Variable(title, shape, partial(dict, cells))


def _check_formulas(formulas: Cells, cells: Cells, is_stale: bool) -> None:
    """Libraries that write formulas leave their values out, or put 0 for each."""
    values = {}
    for number, row in formulas.items():
        stored = dict(enumerate(cells.get(number, ())))
        for place, formula in enumerate(row):
            if formula is not None and formula != stored.get(place):
                values[number, place + 1] = stored.get(place)
    placeholders = is_stale and not any(values.values())
    for (line, column), value in values.items():
        if value is None or placeholders:
            raise FormatError(
                f"the formula in line {line}, column {column} was never computed, or is blank; "
                "open the file in a spreadsheet program and save it"
            )


def _spelt(value: object) -> str:
    if isinstance(value, float):
        return repr(value) + "0" * bool(re.search(r"\.\d{3}$", repr(value)))  # unlike thousands
    if value is None or isinstance(value, int):
        return "" if value is None else repr(value)
    words = " ".join(with_plain_characters(str(value)).split()).replace('"', '""')
    # A number may be stored as text.
    is_number = any(spelling.number(words, decimal) is not None for decimal in ".,")
    return words if is_number or words.startswith("# ") else f'"{words}"'
