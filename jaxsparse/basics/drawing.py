"""The look that all plots share."""

import re
from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes

# Okabe and Ito's palette for colour-blind readers, without its pale yellow.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS = "os^Dv<>PX"
_LINES = ("-", "--", ":", "-.")
_OF_SOLVERS = {
    **dict(
        zip(
            ("omp", "htp", "ompr", "subspace_pursuit", "iht", "cosamp", "basis_pursuit"),
            COLOURS,
            strict=True,
        )
    ),
    # From Paul Tol's muted palette, which suits the same readers.
    "vamp": "#332288",
    "romp": "#882255",
    "mp": "#999933",
    "ols": "#AA4499",
    "lasso": "#117733",
    "oracle": "#999999",
}
_OF_OTHERS = ("#661100", "#44AA99", "#DDCC77", "#6699CC", "#CC6677")


def style(i: int | str) -> dict[str, Any]:
    """Colour, marker and line of a plot's ith curve, as keywords for `Axes.plot`.

    Given a solver's name instead, the colour is the one that this solver has in every plot.
    """
    if isinstance(i, str):
        return styles([i])[0]
    return {
        "color": COLOURS[i % len(COLOURS)],
        "linestyle": _LINES[i // len(COLOURS) % len(_LINES)],
        "marker": _MARKERS[i % len(_MARKERS)],
        "markersize": 4,
    }


def styles(labels: Sequence[str]) -> list[dict[str, Any]]:
    """A style for each label, in the colour of the solver that it starts with.

    Curves of one solver differ in their lines, or if those are too few, in their colours.
    """
    names = [re.split(r"\W", label.lower())[0] for label in labels]
    others = [name for name in dict.fromkeys(names) if name not in _OF_SOLVERS]
    if len(others) > len(_OF_OTHERS) or any(names.count(name) > len(_LINES) for name in names):
        return [style(i) for i in range(len(names))]
    colours = _OF_SOLVERS | dict(zip(others, _OF_OTHERS, strict=False))
    return [
        style(i) | {"color": colours[name], "linestyle": _LINES[names[:i].count(name)]}
        for i, name in enumerate(names)
    ]


def legend(ax: Axes, **options: Any) -> None:
    """A legend that shows labels as they are, with no dollar sign read as mathematics."""
    artists = [a for a in (*ax.lines, *ax.collections) if not str(a.get_label()).startswith("_")]
    for text in ax.legend(handles=artists, **{"fontsize": "small", **options}).get_texts():
        text.set_parse_math(False)


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def visible_label(label: str) -> str:
    """Matplotlib hides a label that starts with an underscore."""
    return f" {label}" if label.startswith("_") else label
