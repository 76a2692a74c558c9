"""Which lines above the numbers are a title or a header."""

import enum
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from jaxsparse.files.content import FormatError, UnsettledError
from jaxsparse.files.text.cells import Kind, is_whole
from jaxsparse.files.text.dialect import Dialect
from jaxsparse.files.text.labels import are_labels, counts
from jaxsparse.files.text.lines import Line

_LONGEST_PREAMBLE = 500  # lines
_SAMPLED_ROWS, _SAMPLED_COLUMNS = 50, 50
_SAMPLED_CHARACTERS = 100_000
_WORDS = (Kind.NAME, Kind.MEASURE)
_YEARS = range(1800, 2200)


class _Role(enum.Enum):
    NAMES = enum.auto()  # words alone
    TITLE = enum.auto()  # words and numbers, in a shape that no row has
    SETTING = enum.auto()  # such as `rate,1000`, which only a header below it tells from a row
    ROW = enum.auto()


class Heading(NamedTuple):
    header: Line | None
    rows: Sequence[Line]


def heading_of(lines: Sequence[Line], dialect: Dialect, said: bool | None) -> Heading:
    """`said` settles whether a first row with numbers in it is a header."""
    body = lines[len(lines) // 2 :][-_SAMPLED_ROWS:]
    body = body[: max(_SAMPLED_CHARACTERS // (len(body[-1].text) + 1), 3)]
    widths = [len(dialect.cells(line.text)) for line in body]
    width = max(widths, key=widths.count)
    labelled = width > 1 and are_labels([dialect.cells(line.text)[0] for line in body], dialect)

    start, header = _above_the_numbers(lines, dialect, width, labelled)
    if start == len(lines):
        last = lines[-1]
        raise FormatError(f"it holds no row of numbers; line {last.number} is {last.text[:40]!r}")
    first, rest = lines[start], lines[start + 1 :]
    names = [] if header is None else dialect.cells(header.text)
    named = len(names) in (width, width - 1) and all(names[1:]) and bool(names)
    if rest and ((said and not named) or _is_header(first, rest, dialect, said, named, labelled)):
        return Heading(first, rest)
    return Heading(header, lines[start:])


def _above_the_numbers(
    lines: Sequence[Line], dialect: Dialect, width: int, labelled: bool
) -> tuple[int, Line | None]:
    """How many lines those are, and the one among them that is most like a header."""
    start, header, names = 0, None, [""]
    for position, line in enumerate(lines[:_LONGEST_PREAMBLE]):
        cells = dialect.cells(line.text)
        role, fits = _role(cells, dialect, width, labelled), len(cells) == width
        if (
            fits
            and len(names) == width
            and all(names)
            and all(cell[:1].isdigit() for cell in cells)
        ):
            break  # below a header, 1.5k or 1-May is a value that cannot be read
        if role == _Role.NAMES and (position == start or len(cells) >= width - 1):
            start = position + 1
            if not _gives_units(cells, names) and (len(cells) > 1 or len(names) < 2):
                header, names = line, cells
        elif role == _Role.TITLE:
            start += position == start
        elif (
            role != _Role.SETTING
            or (labelled and fits and len(names) == width and all(names[1:]))
            or (labelled and fits and not _header_follows(lines[position:], dialect))
        ):
            break
    return start, header


def _role(cells: list[str], dialect: Dialect, width: int, labelled: bool) -> _Role:
    kinds = [dialect.kind(cell) for cell in cells[:_SAMPLED_COLUMNS] if cell]
    words, fits = sum(kind in _WORDS for kind in kinds), len(cells) == width
    if not words or (width == 1 and kinds == [Kind.MEASURE]):
        return _Role.SETTING if len(cells) == 1 and not (fits and kinds) else _Role.ROW
    has_values = Kind.NUMBER in kinds or Kind.UNREADABLE in kinds
    like_a_row = labelled and words == 1 and dialect.kind(cells[0]) in _WORDS
    if not has_values:
        return _Role.SETTING if like_a_row and fits else _Role.NAMES
    if kinds[0] not in _WORDS:
        return _Role.ROW if fits or words < 2 else _Role.TITLE
    like_a_row |= width == 1 and len(cells) == 2 and not is_whole(cells[1])  # "about 1.5"
    return _Role.SETTING if fits or like_a_row else _Role.TITLE


def _header_follows(lines: Sequence[Line], dialect: Dialect) -> bool:
    """Above labelled rows, `rate,1000` is a setting only if a header shows where those begin."""
    rows = [dialect.cells(line.text)[:_SAMPLED_COLUMNS] for line in lines[:_SAMPLED_ROWS]]
    for place, cells in enumerate(rows[:-1]):
        if place and len(cells) > 1 and all(dialect.kind(cell) in _WORDS for cell in cells[1:]):
            above, own, below = (lines[place + i].number for i in (-1, 0, 1))
            apart = own - above > below - own
            dated = [cells[0][:1].isdigit() for cells in (rows[0], rows[place + 1])]
            return apart or not cells[0] or dated == [False, True] or not any(rows[0][1:])
    return False


def _gives_units(cells: list[str], above: list[str]) -> bool:
    short = all(len(cell) <= 4 or cell[0] in "([" for cell in cells)
    return short and len(cells) == len(above) > 1 and all(above[1:])


def _is_header(
    line: Line,
    rest: Sequence[Line],
    dialect: Dialect,
    said: bool | None,
    named: bool,
    labelled: bool,
) -> bool:
    """For the first line that has a value in it."""
    cells = dialect.cells(line.text)
    below = [dialect.cells(row.text) for row in rest[: _SAMPLED_ROWS if len(cells) < 1000 else 3]]
    corner = dialect.kind(cells[0]) != Kind.NUMBER and len(cells) > 1
    titles, firsts = cells[corner:], [row[0] for row in below]
    quoted = line.text.rstrip().endswith('"') and not rest[0].text.rstrip().endswith('"')
    if (
        cells[0] == ""
        and len(cells) > 1
        and (quoted or labelled or counts(firsts) or (counts(titles, 1) and titles[0] == "0"))
    ):
        return True
    if named:  # unless that name is a title, above the header that pandas gives one column
        doubtful = cells == ["0"] and not any(map(is_whole, firsts))
        if doubtful and said is None:
            raise UnsettledError(f"line {line.number}, '0', may be data or a header", "header")
        return doubtful and bool(said)
    one_short = len(cells) == len(below[0]) - 1
    if counts(titles, 1) and (
        quoted or ((corner or one_short) and (counts(firsts) or (one_short and labelled)))
    ):
        return True
    if said is not None:
        return said
    if (
        line.text.count('"') == 2 * len(cells) > 2
        and '"' not in rest[0].text.partition(dialect.delimiter)[2]
    ):
        return True  # R quotes its names, also where they are numbers

    columns = list(zip(*(row[-len(titles) :] for row in below), strict=False))
    may_be_pandas = dialect.delimiter != " " or len(cells) != 2
    if (
        may_be_pandas
        and counts(titles, 1)
        and titles[0] == "0"
        and _are_not_whole(columns, dialect)
    ):
        return True
    for column, cell in enumerate(cells[labelled:], 1 + labelled):
        if dialect.kind(cell) in _WORDS:
            cause = f"line {line.number}, column {column} holds {cell[:40]!r}, which is no number"
            raise UnsettledError(cause, "header")
    if cells[0] == "" and len(cells) > 1 and all(map(is_whole, firsts)):  # which may be an index
        raise UnsettledError(f"line {line.number}, column 1 is empty", "header")
    if _may_name_columns(titles, columns, dialect):
        cause = f"line {line.number}, {line.text.strip()[:20]!r}, may be data or a header"
        raise UnsettledError(cause, "header")
    return False


def _are_not_whole(columns: list[tuple[str, ...]], dialect: Dialect) -> bool:
    """Whether 0,1,2 above them is out of place. pandas writes all of a column in one way."""
    shares = [sum(not is_whole(cell) for cell in column) / len(column) for column in columns]
    by_pandas = set(shares) in ({1}, {0, 1})
    return by_pandas or (len(shares) > 2 and min(shares) > 0)


def _may_name_columns(titles: list[str], columns: list[tuple[str, ...]], dialect: Dialect) -> bool:
    """Whether numbers look like a count, years or wavelengths, rather than like those below."""
    fractions = [not all(map(is_whole, column)) for column in columns]
    if counts(titles, 1):
        return titles[0] == "0" or len(titles) > 3 - any(fractions)
    numbers = [dialect.number(title) for title in titles]
    values: list[float] = [
        number.real for number in numbers if number is not None and not number.imag
    ]
    steps = [b - a for a, b in pairwise(values)]
    if len(values) < len(titles) or not (all(s > 0 for s in steps) or all(s < 0 for s in steps)):
        return False
    whole = all(map(is_whole, titles))
    sizes = [
        abs(dialect.number(cell) or 0) for column in columns[:_SAMPLED_COLUMNS] for cell in column
    ]
    if whole and all(value in _YEARS for value in values):
        return not all(size in _YEARS for size in sizes)
    if len(values) < 2 or min(values) < 0:
        return False
    even = len(steps) > 1 and max(steps) - min(steps) <= 0.05 * abs(steps[0])
    stands_out = min(values) > 10 * max(sizes, default=0) > 0
    return (
        (whole and all(fractions) and (even or stands_out or len(values) > 3))
        or (even and stands_out)
        or (len(values) > 9 and stands_out)
    )
