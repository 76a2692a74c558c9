"""Telling a comment from a row whose label starts with # or %."""

import re
from collections.abc import Sequence
from itertools import takewhile

from jaxsparse.files.text.cells import Kind
from jaxsparse.files.text.dialect import Dialect
from jaxsparse.files.text.labels import are_labels
from jaxsparse.files.text.lines import Line

_SAMPLED = 20
_HAS_A_VALUE = re.compile(r'[,;|\t] *"?(?:[+-]?\.?\d|true|false)', re.IGNORECASE)


def may_be_all_rows(marked: Sequence[Line], plain: Sequence[Line]) -> bool:
    """Whether only the lines that are marked as comments show how cells are separated."""
    if not marked or (plain and plain[-1].number > marked[-1].number):
        return False
    last = marked[-_SAMPLED:]
    with_values = sum(bool(_HAS_A_VALUE.search(line.text)) for line in last)
    return with_values > 1 and not any(re.match(r"\s*[+-]?[\d.]", line.text) for line in plain)


def rows_among(marked: Sequence[Line], plain: Sequence[Line], dialect: Dialect) -> list[Line]:
    """The marked lines that have the shape of a row, in a table whose rows have labels."""

    def has_values(line: Line) -> bool:
        kinds = [dialect.kind(cell) for cell in dialect.cells(line.text)[1:_SAMPLED]]
        return kinds.count(Kind.NUMBER) > kinds.count(Kind.NAME)

    firsts = [dialect.cells(line.text)[0] for line in plain[-_SAMPLED:]]
    rows = list(filter(has_values, plain[-_SAMPLED:]))
    if rows:
        labelled = are_labels([dialect.cells(row.text)[0] for row in rows], dialect)
    else:
        labelled = Kind.NUMBER not in map(dialect.kind, firsts)
        rows = list(filter(has_values, marked[-_SAMPLED:]))
    if not (rows and labelled):
        return []
    width = len(dialect.cells(rows[-1].text))
    headers = takewhile(lambda line: not has_values(line), plain)
    top = max(
        (h.number for h in headers if sum(map(bool, dialect.cells(h.text))) == width), default=0
    )
    marked = [line for line in marked if line.number > top and not line.text.startswith("# ")]
    shaped = [
        line
        for line in marked
        if len(cells := dialect.cells(line.text)) == width and cells[0].strip("#%/")
    ]
    # Below the first row, a line of words is a damaged row. Between blanks, it may be a sentence.
    first = next(line for line in sorted([*plain, *shaped, rows[0]]) if has_values(line)).number
    may_be_damaged = dialect.delimiter != " "
    return [
        line
        for line in shaped
        if has_values(line)
        or (
            may_be_damaged
            and (
                line.number > first
                or not line.text.startswith("% ")
                or _HAS_A_VALUE.search(line.text)
            )
        )
    ]
