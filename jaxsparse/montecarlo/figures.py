"""Plots of a sweep's rows. They are public in `jaxsparse.plot`."""

from collections.abc import Iterable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter
from numpy.typing import NDArray

from jaxsparse.basics.drawing import axes_or_new, legend, styles, visible_label
from jaxsparse.montecarlo.rows import Row, curves, transition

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
    "nmse_db": "NMSE (dB)",
    "precision": "precision of the support",
    "recall": "recall of the support",
    "seconds": "seconds for each solve",
    "condition": "condition number",
    "correlation": "correlation of neighbouring columns",
    "density": "share of ones",
    "per_column": "non-zeros in each column",
    "block_size": "atoms in each block",
    "range_db": "dynamic range (dB)",
    "variance": "variance of the noise",
    "share": "share of the measurements that are hit",
}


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
    ax = axes_or_new(ax)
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
    legend(ax, loc="upper left", framealpha=1)
    return ax


def success_curves(
    rows: Iterable[Row],
    along: str = "k",
    ax: Axes | None = None,
    *,
    of: str = "success",
) -> Axes:
    """The success rate, or another measure such as "nmse_db", with its 95% interval as a band.

    There is a curve for each group of rows that differ in the setting `along` alone. A row
    without that setting, as one without noise, is a dotted line.
    """
    lines = curves(_some(rows), along)
    first = [line[0].settings() for line in lines]
    moving = {"rho": "k", "delta": "n"}.get(along, along)
    varying = [key for key in first[0] if key != moving and len({s[key] for s in first}) > 1]
    ax = axes_or_new(ax)
    looks = styles([line[0].solver for line in lines])
    for look, line, settings in zip(looks, lines, first, strict=True):
        positions = np.array([getattr(row, along) for row in line], float)
        value, low, high = np.array([row.estimate(of) for row in line]).T
        label = ", ".join(
            settings[key] if isinstance(settings[key], str) else f"{key} = {settings[key]:g}"
            for key in varying or ["solver"]
            if settings[key] is not None
        )
        if np.isfinite(positions).any():
            ax.plot(positions, value, label=visible_label(label), **look)
            label = ""
        for level in value[np.isnan(positions) & np.isfinite(value)]:
            ax.axhline(level, color=look["color"], linestyle=":", label=visible_label(label))
        ax.fill_between(positions, low, high, color=look["color"], alpha=0.15, linewidth=0)
    ax.set_xlabel(_LABELS.get(along, along))
    ax.set_ylabel(_LABELS.get(of, of), parse_math=False)
    known = [at for line in lines for row in line if (at := getattr(row, along)) is not None]
    if along in ("condition", "variance") and min(known, default=0) > 0:
        ax.set_xscale("log")
    if of in ("success", "precision", "recall"):
        ax.set_ylim(-0.03, 1.03)
    if along in ("m", "n", "k", "solver_k", "bits", "per_column", "block_size"):
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    legend(ax)
    return ax


def error_against_time(rows: Iterable[Row], ax: Axes | None = None) -> Axes:
    """The NMSE against the time of a solve, for a sweep with `metrics = ["seconds"]`.

    A line joins the rows of one solver, whatever its options.
    """
    lines: dict[str, list[Row]] = {}
    for row in _some(rows):
        if "seconds" not in row.metrics:
            raise ValueError('the rows were not timed; run them with metrics = ["seconds"]')
        lines.setdefault(row.solver.partition("(")[0], []).append(row)
    ax = axes_or_new(ax)
    for look, (name, line) in zip(styles(list(lines)), lines.items(), strict=True):
        line.sort(key=lambda row: row.seconds)
        value, low, high = np.array([row.estimate("nmse_db") for row in line]).T
        times = [1e3 * row.seconds for row in line]
        ax.plot(times, value, label=visible_label(name), **look)
        ax.vlines(times, low, high, color=look["color"], linewidth=0.8)
    ax.set(xlabel="time of a solve (ms)", ylabel=_LABELS["nmse_db"], xscale="log")
    low, high = ax.get_xlim()
    ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 100 * low else (1,)))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter(NullFormatter())
    legend(ax)
    return ax


def _some(rows: Iterable[Row]) -> list[Row]:
    rows = list(rows)
    if not rows:
        raise ValueError("there are no rows to plot")
    return rows


def _edges(centres: NDArray[np.floating]) -> NDArray[np.floating]:
    if len(centres) == 1:
        return centres * np.array([0.9, 1.1])
    middles = (centres[1:] + centres[:-1]) / 2
    return np.array([max(2 * centres[0] - middles[0], 0), *middles, 2 * centres[-1] - middles[-1]])
