"""From the bytes of a text file to its lines."""

import codecs
import re
import unicodedata
from typing import NamedTuple

from jaxsparse.files.content import FormatError
from jaxsparse.files.text.cells import EXCEL_ERROR, REAL

_MARKS = [
    *((codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32")),
    *((codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16")),
]
_LOOKALIKES = {"−": "-", "–": "-", "\u200b": "", "\ufeff": "", "\x1a": ""}
_BLANK = "[\xa0\u2000-\u200a\u202f\u205f\u3000]"
_GROUPED_BY_BLANKS = re.compile(rf"(?<![\d.])\d{{1,3}}(?:{_BLANK}\d{{3}})+(?!\d)")
_COMMENT = re.compile(rf"\s*(?!{EXCEL_ERROR.pattern})(?:#|%|//)")
_ENDS_IN_A_NUMBER = re.compile(rf"(?:^|[\s,;|])\(?{REAL}[ij)]*\s*$", re.IGNORECASE)
_PAIR = re.compile(rf"\(({REAL}),({REAL})\)", re.IGNORECASE)
_ONLY_PAIRS = re.compile(rf"(?:[\s,]*{_PAIR.pattern})+\s*", re.IGNORECASE)


class Line(NamedTuple):
    number: int
    text: str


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
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    return with_plain_characters(text)


def with_plain_characters(text: str) -> str:
    if text.isascii() and not text.endswith("\x1a"):
        return text
    text = re.sub("[\uff0b-\uff19]", lambda wide: unicodedata.normalize("NFKC", wide[0]), text)
    for lookalike, plain in _LOOKALIKES.items():
        text = text.replace(lookalike, plain)
    # Special blanks mark thousands, unless some of them stand between whole cells.
    joined = _GROUPED_BY_BLANKS.sub(lambda match: re.sub(_BLANK, "'", match[0]), text)
    return re.sub(_BLANK, " ", text if re.search(rf"\d{_BLANK}+[+-]?\d", joined) else joined)


def lines_of(text: str) -> list[Line]:
    texts = text.removesuffix("\n").split("\n")
    if " # " in text:
        texts = list(map(_without_remark, texts))
    last = next((line for line in reversed(texts) if line.strip() and not is_comment(line)), "")
    if last.lstrip().startswith("(") and _ONLY_PAIRS.fullmatch(last):
        texts = list(map(with_pairs_as_sums, texts))
    return [Line(number, line) for number, line in enumerate(texts, 1)]


def with_pairs_as_sums(text: str) -> str:
    """Octave, C++ and Fortran write a complex number as (real,imaginary)."""
    return _PAIR.sub(r"\1+\2j", text).replace("+-", "-").replace("++", "+")


def is_comment(text: str) -> bool:
    return bool(_COMMENT.match(text))


def is_blank(text: str) -> bool:
    return not text.lstrip(" \t,;|")


def _without_remark(text: str) -> str:
    """A remark follows the numbers. A # before them is part of a label."""
    before, mark, after = text.partition(" # ")
    if not mark or before.count('"') % 2 or not _ENDS_IN_A_NUMBER.search(before[-80:]):
        return text
    is_label = re.match(r"\s*[^\W\d][^,;\t|]*$", before) and re.search(r"[,;\t|]\s*[+-]?\d", after)
    return text if is_label else before
