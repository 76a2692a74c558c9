"""The tables and plots that a sweep leaves in its folder."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from jaxsparse.basics.safe_writing import replacing, write_csv
from jaxsparse.montecarlo.folders import RESULTS
from jaxsparse.montecarlo.rows import Row, curves, transition

_NOISE_LEVELS = ("snr_db", "variance", "bits")
_WIDTH, _HEIGHT = 4.8, 3.8  # of a panel, in inches
_PANELS_ACROSS = 3
_MAX_PANELS = 12  # in one picture
# Left, bottom, width and height of the axes in a panel. An automatic layout draws all text twice.
_FRAME = (0.15, 0.13, 0.8, 0.77)


def write_results(folder: Path, rows: Sequence[Row]) -> None:
    write_csv(folder / RESULTS, [row.as_dict() for row in rows])


def write(folder: Path, rows: Sequence[Row]) -> None:
    """Write the transitions and the plots."""
    from jaxsparse.montecarlo import figures  # which imports Matplotlib

    along = _most_varied(rows, ("k", "m", "n", "snr_db", "solver_k", *rows[0].parameters))
    placed = [row for row in rows if getattr(row, along) is not None]
    if placed and _longest(placed, along) > 1:
        write_csv(folder / "transitions.csv", [_crossing(c, along) for c in curves(placed, along)])
    else:
        (folder / "transitions.csv").unlink(missing_ok=True)

    panels = dict(_panels(rows, ("solver", along)))
    _draw(folder, "success", panels, partial(figures.success_curves, along=along))
    if any(map(_is_inexact, rows)):
        levels = [name for name in _NOISE_LEVELS if name in rows[0].settings()]
        level = _most_varied(rows, levels)
        level = level if _longest(rows, level) > 1 else along
        curves_of = partial(figures.success_curves, along=level, of="nmse_db")
        _draw(folder, "nmse", dict(_panels(rows, ("solver", level))), curves_of)
    if "seconds" in rows[0].metrics:
        _draw(folder, "time", dict(_panels(rows, ("solver",))), figures.error_against_time)
    if _longest(rows, "k") > 1:
        shapes = ("n", "k") if _longest(rows, "n") > 1 else ("m", "n", "k")
        panels = dict(_panels(rows, shapes))
        if all(map(_spans_delta, panels.values())):
            _draw(folder, "phase", panels, figures.phase_diagram)


def _is_inexact(row: Row) -> bool:
    """Whether no solver could recover x exactly, so that the size of the error is what matters."""
    return row.snr_db is not None or row.noise in ("fixed", "quantised") or row.p is not None


def _most_varied(rows: Sequence[Row], settings: Sequence[str]) -> str:
    return max(settings, key=lambda name: _longest(rows, name))


def _longest(rows: Sequence[Row], along: str) -> int:
    return max(map(len, curves(rows, along)))


def _spans_delta(rows: Sequence[Row]) -> bool:
    """Whether each curve has a δ of its own, by more than the rounding of n."""
    deltas = [curve[0].delta for curve in curves(rows)]
    rounding = 1 / min(row.n for row in rows)
    return len(set(deltas)) == len(deltas) and max(deltas) > (1 + rounding) * min(deltas)


def _crossing(curve: list[Row], along: str) -> dict[str, Any]:
    value, low, high = transition(curve, along)
    fixed = {name: setting for name, setting in curve[0].settings().items() if name != along}
    return {**fixed, "along": along, "transition": value, "low": low, "high": high}


def _panels(rows: Sequence[Row], within: Sequence[str]) -> Iterator[tuple[str, list[Row]]]:
    """Rows that differ only in the settings `within`, under a title that gives the others."""
    varying = [
        name
        for name in rows[0].settings()
        if name not in within and (name == "solver" or len({getattr(r, name) for r in rows}) > 1)
    ]
    groups: dict[str, list[Row]] = {}
    for row in rows:
        values = ((name, getattr(row, name)) for name in varying)
        title = ", ".join(
            value if name == "solver" else f"{name} = {value}"
            for name, value in values
            if value is not None
        )
        groups.setdefault(title, []).append(row)
    yield from groups.items()


def _draw(folder: Path, name: str, panels: dict[str, list[Row]], draw: Any) -> None:
    from matplotlib.figure import Figure

    titles = list(panels)
    for page, start in enumerate(range(0, len(titles), _MAX_PANELS)):
        shown = titles[start : start + _MAX_PANELS]
        across = min(len(shown), _PANELS_ACROSS)
        down = math.ceil(len(shown) / across)
        figure = Figure(figsize=(_WIDTH * across, _HEIGHT * down))
        drawn = []
        for i, title in enumerate(shown):
            row, column = divmod(i, across)
            place = np.add(_FRAME, [column, down - 1 - row, 0, 0]) / ([across, down] * 2)
            drawn.append(draw(panels[title], ax=figure.add_axes(tuple(place))))
            drawn[-1].set_title(title, parse_math=False)
        if name != "phase":
            _put_legends_beside(figure, drawn, across)
        stem = f"{name}-{page + 1}" if page else name
        for suffix in ("png", "pdf"):
            with replacing(folder / f"{stem}.{suffix}") as draft:
                figure.savefig(draft, format=suffix, dpi=100)


def _put_legends_beside(figure: Any, panels: list[Any], across: int) -> None:
    """Each panel is widened for its legend, which so covers no data."""
    longest = max(
        (len(text.get_text()) for ax in panels for text in ax.get_legend().get_texts()), default=0
    )
    share = _WIDTH / (_WIDTH + 0.5 + 0.07 * min(longest, 80))
    figure.set_figwidth(figure.get_figwidth() / share)
    for i, ax in enumerate(panels):
        left, bottom, width, height = ax.get_position().bounds
        edge = i % across / across
        ax.set_position((edge + (left - edge) * share, bottom, width * share, height))
        ax.get_legend().set_loc("upper left")
        ax.get_legend().set_bbox_to_anchor((1, 1))
