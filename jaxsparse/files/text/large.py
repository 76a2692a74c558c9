"""A large table of plain numbers, whose first lines show its layout, at NumPy's speed."""

from pathlib import Path

from jaxsparse.files.content import (
    FormatError,
    Reading,
    ReadOptions,
    UnsettledError,
    check_size,
    limit_of,
)
from jaxsparse.files.text.lines import decoded, lines_of
from jaxsparse.files.text.tables import Table, plain_numbers

_HEAD_BYTES, _HEAD_LINES = 2**14, 3  # at least


def plain_table(path: Path, options: ReadOptions) -> Reading | None:
    """None for a file that is small, or has anything but a heading and then finite numbers."""
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES) + b"".join(file.readline() for _ in range(_HEAD_LINES))
        size = file.seek(0, 2)
    if size == len(head) or options.get("missing") or 0 in head or b"# type:" in head:
        return None
    try:
        table = Table(lines_of(decoded(head)), options)
    except (FormatError, UnsettledError):  # the later lines may settle it
        return None
    dialect, rows = table.dialect, table.rows
    if table.levels or table.margin or dialect.decimal != "." or len(rows) < 2:
        return None
    if 8 * len(rows) * len(dialect.cells(rows[0].text)) * size / len(head) > limit_of(options):
        return None
    values = plain_numbers(path, dialect, skiprows=rows[0].number - 1, encoding="latin-1")
    if values is None:
        return None
    # After whole numbers alone, a point may mark thousands.
    if dialect.delimiter != "," and b"." not in head and (values % 1).any():
        return None
    check_size(values.shape, 8, limit_of(options))
    return table.read(values)
