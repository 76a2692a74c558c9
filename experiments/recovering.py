"""Whitening, tuned schedules and a mixture prior against ℓ1, and what noise does to whitening."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from experiments.study import Report, Study, distinct, panels, table
from jaxsparse import plot, theory
from jaxsparse.montecarlo import Row, curves, select, transition

_SIGNALS = {"signs": "±1", "gaussian": "Gaussian", "flat": "all ones"}
_FORMS = ("plain", "whitened", "whitened and tuned")


def run(study: Study) -> Report:
    parts = {name: _swept(study, name) for name in study.parts}
    noisy = parts.pop("noise")
    over_delta = [parts.pop(name) for name in ("curves_signs", "curves_gaussian")]
    study.draw("recovering_noise", _noise(noisy))

    figure, axes = panels(1, 2)
    for ax, rows in zip(axes, over_delta, strict=True):
        _transitions(ax, rows)
    axes[0].sharey(axes[1])
    lines = []
    for curve in (curve for rows in parts.values() for curve in curves(rows)):
        row, (rho, low, high) = curve[0], transition(curve, "rho")
        beyond = f"above {curve[-1].rho}" if row.rate > 0.5 else f"below {row.rho}"
        found = beyond if np.isnan(rho) else f"{rho:.3f} ± {(high - low) / 2:.3f}"
        lines.append([row.solver, _SIGNALS[row.signal], f"{row.m}×{row.n}", row.trials, found])
    return figure, table(["Solver", "Non-zeros", "Size", "Trials for each k", "k/m at 50%"], lines)


def _swept(study: Study, part: str) -> list[Row]:
    """A part names its solvers by the labels that the config's `entrants` give them."""
    settings = dict(study.settings | study.parts[part])
    entrants = settings.pop("entrants")
    settings["solvers"] = [entrants[label] | {"label": label} for label in settings["solvers"]]
    return study.sweep_of(settings, part)


def _transitions(ax: Axes, rows: list[Row]) -> None:
    deltas, solvers = distinct(rows, "delta"), distinct(rows, "solver")
    fine = np.linspace(min(deltas), max(deltas))
    ax.plot(fine, theory.l1_phase_transition(fine), color="0.8", linewidth=6, label="ℓ1, in theory")
    looks = plot.styles(solvers)[::-1]  # so that the tuned one has the solid line
    for solver, form, look in zip(solvers, _FORMS, looks, strict=True):
        found = [transition(select(rows, solver=solver, delta=d), "rho") for d in deltas]
        rho, low, high = np.array(found).T
        ax.plot(deltas, rho, label=form, **look)
        ax.fill_between(deltas, low, high, color=look["color"], alpha=0.2, linewidth=0)
    title = f"{solvers[0]}, {_SIGNALS[rows[0].signal]} non-zeros"
    ax.set(xlabel="measurements per atom, m/n", ylabel="k/m at 50% success", title=title)
    plot.legend(ax)


def _noise(rows: list[Any]) -> Figure:
    conditions = distinct(rows, "condition")
    figure, axes = panels(1, len(conditions))
    for ax, condition in zip(axes, conditions, strict=True):
        plot.success_curves(select(rows, condition=condition), "snr_db", ax, of="nmse_db")
        ax.set_title("Gaussian matrix" if condition is None else f"Condition number {condition:g}")
        ax.sharey(axes[0])
    return figure
