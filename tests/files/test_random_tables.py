"""Seeded tables in many dialects: each reads back equal, or is refused with the cause."""

import numpy as np
import pytest

from jaxsparse.files import UnsettledError, read

LABELS = ["s{}", "lot # {}", "% fat{}", "TP53|{}", "New York {}", "2026-01-1{}", "größe{}", "#{}a"]
NAMES = ["c{}", "t{} (s)", "{}00 nm", "größe"]
ABOVE = ["A title", "# a comment", "", "Run 4 of 7", "% 1 2 3"]
SLIPS = ["oops", "NA", "<0.01", "1/2", "5%", "#DIV/0!", "1.2.3x"]


def random_table(rng):
    """Its numbers, its cells, and a function from cells to the bytes of a file."""

    def pick(choices):
        return choices[rng.integers(len(choices))]

    m, n, mark = rng.integers(3, 8), rng.integers(1, 6), pick([",", ";", "\t", " ", ", ", "|"])
    point = "," if mark in ";\t" and rng.random() < 0.4 else "."
    style = pick(["real", "real", "rounded", "whole", "complex", "thousands", "boolean"])
    values = rng.standard_normal((m, n)) * 10.0 ** rng.integers(-8, 8)
    spelt = repr
    if style in ("rounded", "whole", "thousands"):
        digits = 0 if style == "whole" else rng.integers(1, 5)
        values = (rng.standard_normal((m, n)) * 10.0 ** rng.integers(0, 6)).round(digits) + 0.0
        apart = pick(["'", "\xa0"]) if style == "thousands" else ""
        spelt = lambda v: f"{v:_.{digits}f}".replace("_", apart)  # noqa: E731
    elif style == "complex":
        values, unit = values + 1j * rng.standard_normal((m, n)), pick(["i", "j", "im"])
        spelt = lambda v: f"{v.real}{v.imag:+}{unit}"  # noqa: E731
    elif style == "boolean":
        values = values > 0
    cells = [[spelt(v).replace(".", point) for v in row] for row in values.tolist()]

    def quoted(text):
        return (
            f'"{text}"'
            if mark.strip() in text and (mark != " " or " " in text or "#" in text)
            else text
        )

    label, name = pick(LABELS) if rng.random() < 0.4 else None, pick(NAMES)
    header = [[quoted(name.format(j + 1)) for j in range(n)]] if rng.random() < 0.5 else []
    if label:
        header = [[pick(["name", '""']), *row] for row in header]
    above = [text for text in ABOVE if rng.random() < 0.15]
    end, encoding = pick(["\n", "\r\n", "\n\n"]), pick(["utf-8", "utf-8-sig", "utf-16", "cp1252"])

    def saved(cells):
        rows = [[quoted(label.format(i)), *row] if label else row for i, row in enumerate(cells)]
        return end.join(above + [mark.join(row) for row in header + rows]).encode(encoding)

    return values, cells, saved


def test_a_table_reads_back_equal_or_asks_and_a_slip_is_never_dropped(tmp_path):
    rng, path, asked, trials = np.random.default_rng(0), tmp_path / "table.csv", 0, 600
    for _ in range(trials):
        values, cells, saved = random_table(rng)
        path.write_bytes(saved(cells))
        try:
            assert read(path).tolist() == values.tolist(), saved(cells)
        except UnsettledError:
            asked += 1
        # A word that fills the first row alone is a header.
        cells[rng.integers(len(cells[0]) == 1, len(cells))][rng.integers(len(cells[0]))] = (
            rng.choice(SLIPS)
        )
        path.write_bytes(saved(cells))
        with pytest.raises(ValueError, match=r"line \d+|may"):
            read(path)
    assert asked < 0.05 * trials


@pytest.mark.parametrize(
    ("text", "answer", "values"),
    [
        (
            "TP53|0,-125\nTP53|1,-502\nTP53|2,419\nTP53|3,13\n",
            {"delimiter": ","},
            [-125, -502, 419, 13],
        ),
        ("a|1,5\nb|2,25\n", {"delimiter": "|"}, [1.5, 2.25]),
        ("A title\n1 2 3\n5 7 4\noops 2 1\n9 9 2\n", {"index": True}, [2, 7, 2, 9]),
    ],
)
def test_what_reads_in_two_ways_asks(text, answer, values, tmp_path):
    (path := tmp_path / "table.csv").write_text(text)
    with pytest.raises(UnsettledError, match=f"{next(iter(answer))}="):
        read(path)
    assert read(path, **answer)[:, 0].tolist() == values
