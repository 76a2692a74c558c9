"""From the bytes of a text file to its lines, their cells, and the numbers in those."""

import codecs
import csv
import re
from collections.abc import Sequence
from itertools import chain
from typing import NamedTuple

from jaxsparse.files.content import FormatError, UnsettledError

_MARKS = [
    *((codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32")),
    *((codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16")),
]
_LOOKALIKES = {
    "−": "-",
    "–": "-",
    "\xa0": " ",
    "\u202f": " ",
    "\u200b": "",
    "\ufeff": "",
    "\x1a": "",
}
_UNSIGNED = r"(?:(?:\d+\.?\d*|\.\d+)(?:[ed][+-]?\d+)?|inf(?:inity)?|nan)"
_NUMBER = re.compile(
    rf"[+-]?{_UNSIGNED}(?:[ij]|(?:[+-]|\+-){_UNSIGNED}?[ij])?", re.IGNORECASE | re.ASCII
)
_SPACED_COMPLEX = re.compile(r"(?<=[\d.]) +([+-]) +(?=[\d.,]+(?:[eE][+-]?\d+)?[ij]\b)")
EXCEL_ERROR = re.compile(r"#(?:[^\s,;a-z]+[!?]|N/[A-Z]|NV|I/T|Н/Д|#{3,}(?=[,;\t]))")
_COMMENT = re.compile(rf"\s*(?!{EXCEL_ERROR.pattern})(?:#|%|//)")
_DECIMAL_COMMA = re.compile(r"[+-]?\d+(?:,\d+)?(?:[eE][+-]?\d+)?")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(?:,\d{3})+")
_SAMPLED_LINES, _SAMPLED_CHARACTERS = 200, 2000


class Line(NamedTuple):
    number: int
    text: str


class Dialect(NamedTuple):
    delimiter: str  # " " stands for any run of blanks
    decimal: str

    def cells(self, text: str) -> list[str]:
        if self.delimiter == " ":
            text = _SPACED_COMPLEX.sub(r"\1", text).replace("\t", " ").strip()
        if '"' not in text:
            cells = text.split(None if self.delimiter == " " else self.delimiter)
        else:
            try:
                cells = next(csv.reader([text], delimiter=self.delimiter, skipinitialspace=True))
            except csv.Error:
                cells = [text]
        return [cell.strip() for cell in cells]

    def first_and_rest(self, text: str) -> tuple[str, str]:
        """The first cell with any quotes, and the line after it."""
        lead, ends = (r"\s*", r"\s") if self.delimiter == " " else (" *", re.escape(self.delimiter))
        match = re.match(rf'{lead}("(?:[^"]|"")*"|[^{ends}]*) *{ends}?', text)
        assert match is not None
        return match[1].strip(), text[match.end() :]

    def number(self, cell: str) -> complex | None:
        # Python brackets a complex number; around a real one, accountants mean a minus.
        bracketed = cell.startswith("(") and cell.endswith(("i)", "j)"))
        cell = _SPACED_COMPLEX.sub(r"\1", cell[1:-1] if bracketed else cell)
        if self.decimal == ",":
            cell = cell.replace(".", "?").replace(",", ".")
        if not _NUMBER.fullmatch(cell):
            return None
        cell = cell.lower().replace("d", "e").replace("+-", "-")
        return complex(cell[:-1] + "j") if cell[-1] in "ij" else float(cell)


def decoded(data: bytes) -> str:
    """Numbers are ASCII in every code page, so a wrong guess at one can spoil only names."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and 8 * data[:200].count(0) > len(data[:200]):
        encoding = "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        text = "\0" if encoding else data.decode("cp1252", errors="replace")
    if re.search(r"[\0-\x08]", text[:2000]):
        raise FormatError("it is cut off, or is neither text nor a NumPy, MATLAB or Excel file")
    if not text.isascii() or text.endswith("\x1a"):
        for lookalike, plain in _LOOKALIKES.items():
            text = text.replace(lookalike, plain)
    return text


def lines_of(text: str) -> list[Line]:
    """Without comments and empty rows."""
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    return [
        Line(number, line.partition(" # ")[0] if "#" in line and '"' not in line else line)
        for number, line in enumerate(text.split("\n"), 1)
        if line.lstrip(" \t,;|") and not _COMMENT.match(line)
    ]


def dialect_of(lines: Sequence[Line], delimiter: str | None, decimal: str | None) -> Dialect:
    """Judged on the later lines, since the first may be a title."""
    later = lines[len(lines) // 2 :]
    sample = [
        line.text[:_SAMPLED_CHARACTERS] for line in later[:: len(later) // _SAMPLED_LINES + 1]
    ]
    if delimiter is None:
        delimiter = _delimiter(lines, [re.sub(r'"[^"]*"', '""', text) for text in sample], decimal)
    if decimal is not None:
        return Dialect(delimiter, decimal)
    if delimiter == "," and not any('"' in text for text in sample):
        return Dialect(delimiter, ".")
    with_commas = [line.text[:_SAMPLED_CHARACTERS] for line in lines if "," in line.text]
    commas = Dialect(delimiter, ",")
    cells = [cell for text in with_commas[-_SAMPLED_LINES:] for cell in commas.cells(text)]
    marked = [cell for cell in cells if "," in cell and commas.number(cell) is not None]
    if marked and all(_GROUPED.fullmatch(cell) for cell in marked):
        raise UnsettledError(
            f"the comma in {marked[0]!r} may mark decimals or thousands", "decimal"
        )
    return Dialect(delimiter, "," if marked else ".")


def _delimiter(lines: Sequence[Line], sample: list[str], decimal: str | None) -> str:
    for mark in ";|\t":
        if 2 * sum(mark in text.strip() for text in sample) > len(sample):
            if mark == "\t" and any(",\t" in text for text in sample):
                return ","
            return " " if mark == "\t" and _aligned(sample) else mark
    if decimal == "," or not any("," in text for text in sample):
        return "," if decimal == "," and '"",""' in sample[0] else " "
    words = [text.split() for text in sample]
    if all(len(line) > 1 for line in words):  # the first may be a name, and the last cut short
        spaced = all(
            _DECIMAL_COMMA.fullmatch(word)
            for line in words
            for word in line[1 : 2 + len(line) // 3]
        )
        return " " if spaced and not any(line[0].endswith(",") for line in words) else ","
    numeric = (line.text.strip() for line in lines if re.match(r"\s*[+-]?[\d.]", line.text))
    if decimal == "." or not all(
        map(_DECIMAL_COMMA.fullmatch, chain(map(str.strip, sample), numeric))
    ):
        return ","
    # One column with decimal commas, or two of whole numbers.
    if any(re.search(r"\d,0\d|^-0,|\d,\d{6}|\d,\d+[eE]", line.text) for line in lines):
        return " "
    if re.fullmatch(r"(?:[^\W\d][^,]*)?,\S[^,]*", lines[0].text):  # a header of two cells
        return ","
    example = next(line for line in reversed(lines) if "," in line.text)
    found = f"{example.text.strip()!r} in line {example.number}"
    raise UnsettledError(f"{found} may be two numbers, or one with a decimal comma", "decimal")


def _aligned(sample: list[str]) -> bool:
    """Whether blanks line up columns, rather than each tab ending a cell."""
    spaced = any(re.search(r"\d +[+-]?\d", t) and not re.search(r'[:/"]', t) for t in sample)
    return spaced and len({len(text.split()) for text in sample}) == 1
