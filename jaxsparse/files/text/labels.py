"""Whether the first column of a table holds labels."""

import re
from collections.abc import Sequence

from jaxsparse.files.content import UnsettledError
from jaxsparse.files.text.cells import Kind, is_whole
from jaxsparse.files.text.dialect import Dialect
from jaxsparse.files.text.lines import Line

_NAMES_AN_INDEX = re.compile(
    r"(?:\w+[ _.])?id|index|idx|name|label|key|row|nr\.?|no\.|#", re.IGNORECASE
)
_ANSWERS = {"yes", "no", "y", "n", "t", "f", "on", "off", "ja", "nein", "oui", "non", ""}


def counts(cells: Sequence[str], least: int = 2) -> bool:
    """Whether they count up from 0 or 1."""
    return len(cells) >= least and any(
        all(cell == str(i) for i, cell in enumerate(cells, first)) for first in (0, 1)
    )


def are_labels(cells: Sequence[str], dialect: Dialect) -> bool:
    """Whether words or dates make up half of them, and the others could be labels too."""
    kinds = [dialect.kind(cell) for cell in cells]
    names = kinds.count(Kind.NAME)
    if Kind.NUMBER in kinds and len(set(cells)) < len(cells):  # a code among numbers, not a label
        return False
    if set(kinds) == {Kind.MEASURE} and len({cell.lstrip("0123456789") for cell in cells}) > 1:
        return all(map(str.isalnum, cells))  # wells such as 1A and 1B, rather than one unit
    return (
        2 * (names + kinds.count(Kind.MEASURE) * (names > 0)) >= len(cells)
        and not _has_fractions(cells, kinds)
        and not {cell.lower() for cell in cells} <= _ANSWERS
    )


def _has_fractions(cells: Sequence[str], kinds: Sequence[Kind]) -> bool:
    values = (cell for cell, kind in zip(cells, kinds, strict=True) if kind != Kind.NAME)
    return any(re.search(r"\d[.,]\d", cell) for cell in values)


def has_index(
    header: Line | None,
    titles: list[str],
    rows: Sequence[Line],
    dialect: Dialect,
    said: bool | None,
    column: int,
) -> bool:
    """`titles` are the header's cells above what is left of the rows. `said` settles a doubt.

    `column` is the number of their first column in the file.
    """
    width = len(dialect.cells(rows[0].text))
    if width < 2:
        return False
    firsts = [dialect.first_and_rest(row.text)[0] for row in rows]
    cells = [first.strip('"') for first in firsts]
    title = titles[0] if len(titles) == width and titles[-1] else None
    if title is not None and re.fullmatch(r"|Unnamed: 0(\.\d+)?", title):
        return True
    whole = all(map(is_whole, cells))
    if (
        whole
        and all(first.startswith('"') for first in firsts)
        and not rows[0].text.rstrip().endswith('"')
    ):
        return True  # R quotes its row numbers, and nothing else
    one_short = len(titles) == width - 1 > 1 and all(titles)
    if not whole:
        return _are_words(cells, title, one_short, rows, dialect, said, column)

    numbering, distinct = counts(cells, 2 if cells[0] == "0" else 3), len(set(cells)) == len(cells)
    if numbering and (one_short or (title is not None and counts(titles[1:]))):
        return True
    if one_short and distinct and header is not None:  # as R writes it, unless that is a title
        is_prose = dialect.delimiter == " " or f"{dialect.delimiter} " in header.text
        if not is_prose and not all(map(is_whole, dialect.cells(rows[0].text))):
            return True
    one_short |= len(titles) == width - 1 and dialect.delimiter == "\t" and titles[0].isidentifier()
    doubtful = numbering or (
        distinct and (one_short or bool(_NAMES_AN_INDEX.fullmatch(title or "")))
    )
    if doubtful and said is None:
        raise UnsettledError(
            f"the column {', '.join(cells[:3])}, … may be data or an index", "index"
        )
    return doubtful and bool(said)


def _are_words(
    cells: list[str],
    title: str | None,
    one_short: bool,
    rows: Sequence[Line],
    dialect: Dialect,
    said: bool | None,
    column: int,
) -> bool:
    if all(dialect.kind(cell) == Kind.NUMBER for cell in cells[:20]):
        return False
    kinds = [dialect.kind(cell) for cell in cells]
    has_names = Kind.NAME in kinds and not _has_fractions(cells, kinds)
    mostly_words = 2 * kinds.count(Kind.NUMBER) < len(kinds)
    # Between blanks, what looks like a header that is one short may be a title.
    as_r_writes = one_short and (dialect.delimiter != " " or mostly_words or bool(said))
    if has_names and (as_r_writes or _NAMES_AN_INDEX.fullmatch(title or "")):
        return True
    # Among numbers, a word or two may be a slip.
    is_clear = title is not None or (len(rows) > 1 and mostly_words)
    if is_clear and not (said is False and Kind.NUMBER in kinds) and are_labels(cells, dialect):
        return True
    for row, cell, kind in zip(rows, cells, kinds, strict=True):
        if kind not in (Kind.NUMBER, Kind.MISSING) and said is None:
            raise UnsettledError(
                f"line {row.number}, column {column} holds {cell[:40]!r}, which is no number",
                "index",
            )
    return False
