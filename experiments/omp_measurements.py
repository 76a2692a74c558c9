"""Pursuit notes: the measurements that OMP needs against 2k·log n, and MP beside it."""

from typing import Any

import numpy as np

from experiments.study import Report, Study, distinct, in_words, panels, table
from jaxsparse import plot
from jaxsparse.montecarlo import curves, select, transition


def run(study: Study) -> Report:
    rows = study.sweep()
    figure, (ax,) = panels(1, 1)
    figure.set_figwidth(6)
    lines = []
    groups = [(s, x) for s in distinct(rows, "solver") for x in distinct(rows, "signal")]
    for solver, signal in groups:
        own = curves(select(rows, solver=solver, signal=signal), "m")
        theory = np.array([2 * curve[0].k * np.log(curve[0].n) for curve in own])
        needed = np.array([transition(curve, "m").value for curve in own])
        filled = {"markerfacecolor": "none"} if signal == "gaussian" else {}
        look: dict[str, Any] = plot.style(solver) | {"linestyle": "", "markersize": 6} | filled
        ax.plot(theory, needed, label=f"{solver}, {in_words(signal)}", **look)
        ratios = (
            f"{m / t:.2f}" if np.isfinite(m) else f"under {own[0][0].m / t:.2f}"
            for m, t in zip(needed, theory, strict=True)
        )
        lines.append([f"`{solver}`, {in_words(signal)}", *ratios])
    ax.axline((0, 0), slope=1, color="0.5", linestyle="--", label="m = 2k·log n")
    ax.set(xlabel="2k·log n", ylabel="m for 50% success")
    plot.legend(ax)
    header = ["m at 50% over 2k·log n, by n, k", *(f"{c[0].n}, {c[0].k}" for c in own)]
    return figure, table(header, lines)
