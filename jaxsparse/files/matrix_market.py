"""Matrix Market files. Each line is checked, since SciPy would read half of a number."""

import io
import re

import scipy.io

from jaxsparse.files.content import Content, FormatError, Reading, check_size, parsing

_REAL = r"-?(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|inf(?:inity)?|nan)"
_NUMBERS_IN_AN_ENTRY = {"pattern": 0, "complex": 2}


def read(text: str, max_bytes: float) -> Reading:
    with parsing("Matrix Market"):
        banner, _, rest = text.lower().lstrip().partition("\n")
        mark, kind, layout, field, *symmetry = banner.split()
        if mark.lstrip("%") != "matrixmarket":
            raise ValueError("its first line must start with %%MatrixMarket")
        body = _with_plain_numbers(re.sub(r"(?m)^[ \t]*%.*$", "", rest))
        sizes, _, entries = body.lstrip().partition("\n")
        if not re.fullmatch(r"[\d\s]+", sizes):
            raise ValueError(f"its sizes are {sizes[:40]!r}")
        first_line = (
            text[: len(text) - len(text.lstrip())].count("\n")
            + body.count("\n")
            - entries.count("\n")
            + 2
        )
        places = 0 if layout == "array" else 1 if kind == "vector" else 2
        _check_entries(entries, first_line, places, _NUMBERS_IN_AN_ENTRY.get(field, 1))

        length, *others = sizes.split()
        if kind == "vector":
            others = ["1", *others]
            entries = re.sub(r"(?m)^[ \t]*\d+", r"\g<0> 1", entries) if places else entries
        if "integer" in field and re.search(r"[.en]", entries):
            field = "real"
        count = int(length) * int(others[0]) if layout == "array" else 2 * int(others[1])
        check_size((count,), 16 if field == "complex" else 8, max_bytes)
        if layout == "array" and symmetry not in ([], ["general"]):
            stored = int(length) * (int(length) + (-1 if "skew" in symmetry[0] else 1)) // 2
            if len(re.findall(r"(?m)^[ \t]*\S", entries)) != stored:
                raise ValueError(f"its triangle needs {stored} entries")
        header = f"%%MatrixMarket matrix {layout} {field} {symmetry[0] if symmetry else 'general'}"
        plain = "\n".join([header, " ".join([length, *others]), entries.strip(), ""])
        values = scipy.io.mmread(io.BytesIO(plain.encode()), spmatrix=False)
        if (
            places
            and symmetry not in ([], ["general"])
            and len(set(zip(*values.coords, strict=True))) < values.nnz
        ):
            raise FormatError("it is marked as symmetric, but gives an entry from both triangles")
        return Reading(Content(values), [])


def _with_plain_numbers(text: str) -> str:
    """Without plus signs, and with Fortran's 1.5d3 and 1.5+103 spelt as C does."""
    text = re.sub(r"(?<=[\d.])(?:[dq](?=[+-]?\d)|(?=[+-]\d{3}\b))", "e", text)
    return re.sub(r"(?<!\S)\+(?=[\d.in])", "", text)


def _check_entries(entries: str, first_line: int, places: int, numbers: int) -> None:
    entry = r"[ \t]+".join([r"\d+"] * places + [_REAL] * numbers)
    wrong = re.search(rf"(?m)^(?![ \t]*(?:{entry})?[ \t]*$).*", entries)
    if wrong:
        line = first_line + entries.count("\n", 0, wrong.start())
        wanted = " and ".join(
            filter(
                None,
                [f"{places} indices" * (places > 0), f"{numbers} number{'s' * (numbers != 1)}"],
            )
        )
        mend = "; decimals take a point" * ("," in wrong[0])
        raise FormatError(f"line {line}, {wrong[0].strip()[:40]!r}, must hold {wanted}{mend}")
