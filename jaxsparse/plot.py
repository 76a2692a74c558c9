"""Plots of trials and solutions. Each draws on the axes `ax`, or on new ones, and returns them."""

from collections.abc import Iterable, Mapping
from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike, NDArray

from jaxsparse import _checks as checks
from jaxsparse.core.solution import Solution
from jaxsparse.montecarlo import estimates
from jaxsparse.montecarlo.rows import Row, curves, transition

__all__ = ["convergence", "legend", "phase_diagram", "recovery", "style", "success_curves"]

# Okabe and Ito's palette for colour-blind readers, without its pale yellow.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS = "os^Dv<>PX"
_LINES = ("-", "--", ":")
_LABELS = {
    "m": "measurements m",
    "n": "atoms n",
    "k": "sparsity k",
    "solver_k": "k given to the solver",
    "delta": "δ = m/n",
    "rho": "ρ = k/m",
    "snr_db": "signal-to-noise ratio (dB)",
    "success": "success rate",
    "error": "mean relative error",
    "residual": "mean residual norm",
    "steps": "mean steps",
}


def style(i: int) -> dict[str, Any]:
    """Colour, marker and line of a plot's ith curve, as keywords for `Axes.plot`."""
    return {
        "color": _COLOURS[i % len(_COLOURS)],
        "linestyle": _LINES[i // len(_COLOURS) % len(_LINES)],
        "marker": _MARKERS[i % len(_MARKERS)],
        "markersize": 4,
    }


def legend(ax: Axes, **options: Any) -> None:
    """A legend that shows labels as they are, with no dollar sign read as mathematics."""
    artists = [a for a in (*ax.lines, *ax.collections) if not str(a.get_label()).startswith("_")]
    for text in ax.legend(handles=artists, **{"fontsize": "small", **options}).get_texts():
        text.set_parse_math(False)


def phase_diagram(rows: Iterable[Row], ax: Axes | None = None) -> Axes:
    """One solver's success rate over δ = m/n and ρ = k/m, with its 50% transition."""
    rows = _some(rows)
    lines = sorted(curves(rows, "k"), key=lambda line: line[0].delta)
    deltas = np.array([line[0].delta for line in lines])
    if len(set(deltas)) < len(deltas):
        raise ValueError(
            "a phase diagram takes one row for each δ and ρ; narrow the rows with "
            "js.montecarlo.select(rows, solver=...)"
        )
    ax = _axes(ax)
    rhos = np.unique([row.rho for row in rows])
    shared = len({row.m for row in rows}) == 1  # else each column has its own values of ρ
    sides = _edges(deltas)
    for i, line in enumerate(lines):
        heights = rhos if shared else np.array([row.rho for row in line])
        rates = {row.rho: row.rate for row in line}
        column = [[rates.get(rho, np.nan)] for rho in heights]
        mesh = ax.pcolormesh(
            sides[i : i + 2], _edges(heights), column, cmap="viridis", vmin=0, vmax=1
        )
    ax.figure.colorbar(mesh, ax=ax, label=_LABELS["success"])
    crossings = [transition(line, "rho").value for line in lines]
    ax.plot(deltas, crossings, "o-", color="#D55E00", markersize=3, label="50% transition")
    ax.set(xlabel=_LABELS["delta"], ylabel=_LABELS["rho"])
    ax.set_title(rows[0].solver, parse_math=False)
    legend(ax, loc="upper left")
    return ax


def success_curves(
    rows: Iterable[Row],
    along: str = "k",
    ax: Axes | None = None,
    *,
    of: Literal["success", "error", "residual", "steps"] = "success",
) -> Axes:
    """The success rate, or the mean of another outcome, with its 95% interval as a band.

    There is a curve for each group of rows that differ in the setting `along` alone.
    """
    rows, of = _some(rows), checks.choice("of", of, ("success", "error", "residual", "steps"))
    lines = curves(rows, along)
    first = [line[0].settings() for line in lines]
    moving = {"rho": "k", "delta": "n"}.get(along, along)
    varying = [key for key in first[0] if key != moving and len({s[key] for s in first}) > 1]
    ax = _axes(ax)
    for i, (line, settings) in enumerate(zip(lines, first, strict=True)):
        positions = np.array([getattr(row, along) for row in line], float)
        value, low, high = np.array([_estimate(row, of) for row in line]).T
        label = ", ".join(
            settings[key] if isinstance(settings[key], str) else f"{key} = {settings[key]:g}"
            for key in varying or ["solver"]
            if settings[key] is not None
        )
        ax.plot(positions, value, label=_visible(label), **style(i))
        ax.fill_between(positions, low, high, color=style(i)["color"], alpha=0.15, linewidth=0)
    ax.set(xlabel=_LABELS.get(along, along), ylabel=_LABELS[of])
    if of == "success":
        ax.set_ylim(-0.03, 1.03)
    if along in ("m", "n", "k", "solver_k"):
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    legend(ax)
    return ax


def recovery(estimate: Solution | ArrayLike, truth: ArrayLike, ax: Axes | None = None) -> Axes:
    """The non-zeros of a recovered signal against the true ones; moduli if either is complex."""
    found = np.asarray(estimate.x if isinstance(estimate, Solution) else estimate)
    true = np.asarray(truth)
    if found.ndim != 1 or found.shape != true.shape:
        raise ValueError(
            f"estimate and truth must be one signal each, of equal length, but have shapes "
            f"{found.shape} and {true.shape}"
        )
    moduli = np.iscomplexobj(found) or np.iscomplexobj(true)
    if moduli:
        found, true = abs(found), abs(true)
    ax = _axes(ax)
    ax.axhline(0, color="0.7", linewidth=0.8)
    at = np.flatnonzero(true)
    ax.vlines(at, 0, true[at], color=_COLOURS[0], linewidth=0.8)
    ax.plot(at, true[at], "o", color=_COLOURS[0], markerfacecolor="none", label="true")
    at = np.flatnonzero(found)
    ax.plot(at, found[at], "x", color=_COLOURS[1], markersize=5, label="recovered")
    ax.set(xlabel="index", ylabel="modulus" if moduli else "coefficient", xlim=(-1, len(true)))
    legend(ax)
    return ax


def convergence(solutions: Solution | Mapping[str, Solution], ax: Axes | None = None) -> Axes:
    """The residual norm after each step, for solutions found with `history=True`.

    A mapping gives each solution a label. A batch is drawn as thin lines of one colour.
    """
    named = solutions if isinstance(solutions, Mapping) else {"": solutions}
    if any(solution.history is None for solution in named.values()):
        raise ValueError("a solution has no history; call the solver with history=True")
    ax = _axes(ax)
    for i, (label, solution) in enumerate(named.items()):
        assert solution.history is not None
        norms, counts = np.asarray(solution.history.residual_norm), np.asarray(solution.num_steps)
        thin: dict[str, Any] = {"linewidth": 0.6, "marker": ""} if counts.ndim else {}
        for j, signal in enumerate(np.ndindex(counts.shape)):
            steps = np.arange(int(counts[signal]))
            name = _visible(label) if j == 0 and label else None
            ax.plot(steps + 1, norms[signal][steps], label=name, **style(i) | thin)
    if any((np.asarray(line.get_ydata()) > 0).any() for line in ax.lines):
        ax.set_yscale("log")
    ax.set(xlabel="step", ylabel="residual norm")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    if any(named):
        legend(ax)
    return ax


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def _some(rows: Iterable[Row]) -> list[Row]:
    rows = list(rows)
    if not rows:
        raise ValueError("there are no rows to plot")
    return rows


def _visible(label: str) -> str:
    """Matplotlib hides a label that starts with an underscore."""
    return f" {label}" if label.startswith("_") else label


def _estimate(row: Row, of: str) -> tuple[float, float, float]:
    if of == "success":
        return (row.rate, *row.interval)
    return estimates.mean(getattr(row.outcomes, of))


def _edges(centres: NDArray[np.floating]) -> NDArray[np.floating]:
    if len(centres) == 1:
        return centres * np.array([0.9, 1.1])
    middles = (centres[1:] + centres[:-1]) / 2
    return np.array([max(2 * centres[0] - middles[0], 0), *middles, 2 * centres[-1] - middles[-1]])
