"""The tables and plots that a sweep leaves in its folder."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from jaxsparse.basics.safe_writing import replacing, write_csv
from jaxsparse.montecarlo import plotters
from jaxsparse.montecarlo.rows import Row, curves, transition

RESULTS = "results.csv"

Panels = dict[str, list[Row]]  # by their titles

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
    rows = [row._without_trials() for row in rows]
    along = _most_varied(rows, ("k", "m", "n", "snr_db", "solver_k", *rows[0].parameters))
    jobs = [
        partial(_draw, folder / (f"{name}-{page + 1}" if page else name), plot, dict(shown), own)
        for name, plot, panels, own in _pictures(rows, along)
        for page, shown in enumerate(_pages(panels))
    ]
    plotters.run([*jobs, partial(_write_transitions, folder / "transitions.csv", rows, along)])


def _write_transitions(path: Path, rows: Sequence[Row], along: str) -> None:
    placed = [row for row in rows if getattr(row, along) is not None]
    if placed and _longest(placed, along) > 1:
        write_csv(path, [_crossing(curve, along) for curve in curves(placed, along)])
    else:
        path.unlink(missing_ok=True)


def _pictures(rows: Sequence[Row], along: str) -> Iterator[tuple[str, str, Panels, dict[str, str]]]:
    """The name of each, its function in `figures`, its panels and that function's options."""
    yield "success", "success_curves", _panels(rows, ("solver", along)), {"along": along}
    if any(map(_is_inexact, rows)):
        level = _most_varied(rows, [name for name in _NOISE_LEVELS if name in rows[0].settings()])
        level = level if _longest(rows, level) > 1 else along
        options = {"along": level, "of": "nmse_db"}
        yield "nmse", "success_curves", _panels(rows, ("solver", level)), options
    if "seconds" in rows[0].metrics:
        yield "time", "error_against_time", _panels(rows, ("solver",)), {}
    if _longest(rows, "k") > 1:
        panels = _panels(rows, ("n", "k") if _longest(rows, "n") > 1 else ("m", "n", "k"))
        if all(map(_spans_delta, panels.values())):
            yield "phase", "phase_diagram", panels, {}


def _pages(panels: Panels) -> list[list[tuple[str, list[Row]]]]:
    titled = list(panels.items())
    return [titled[start : start + _MAX_PANELS] for start in range(0, len(titled), _MAX_PANELS)]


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


def _panels(rows: Sequence[Row], within: Sequence[str]) -> Panels:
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
    return groups


def _draw(stem: Path, plot: str, panels: Panels, options: dict[str, str]) -> None:
    from matplotlib.figure import Figure

    from jaxsparse.montecarlo import figures

    across = min(len(panels), _PANELS_ACROSS)
    down = math.ceil(len(panels) / across)
    figure = Figure(figsize=(_WIDTH * across, _HEIGHT * down))
    drawn = []
    for i, (title, rows) in enumerate(panels.items()):
        row, column = divmod(i, across)
        place = np.add(_FRAME, [column, down - 1 - row, 0, 0]) / ([across, down] * 2)
        drawn.append(getattr(figures, plot)(rows, ax=figure.add_axes(tuple(place)), **options))
        # Text at a given place spares measuring every tick label, which is a third of the time.
        drawn[-1].set_title(title, parse_math=False, y=1)
        drawn[-1].xaxis.set_label_coords(0.5, -0.095)
        drawn[-1].yaxis.set_label_coords(-0.135 / (0.8 if plot == "phase_diagram" else 1), 0.5)
    if plot != "phase_diagram":
        _put_legends_beside(figure, drawn, across)
    for suffix in ("png", "pdf"):
        with replacing(stem.with_suffix(f".{suffix}")) as draft:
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
