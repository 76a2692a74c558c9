"""Pursuit notes: the measurements that OMP needs against 2k·log n, and MP beside it."""

from typing import Any

import numpy as np

from experiments.study import Report, Study, distinct, panels, table
from jaxsparse import plot
from jaxsparse.montecarlo import curves, select, transition


def run(study: Study) -> Report:
    rows = study.sweep()
    figure, (curve_ax, need_ax) = panels(1, 2)
    n = distinct(rows, "n")[-1]
    plot.success_curves(select(rows, n=n, signal="signs"), "m", curve_ax)
    curve_ax.set_title(f"n = {n}, ±1 signals")

    lines = []
    groups = [(s, x) for s in distinct(rows, "solver") for x in distinct(rows, "signal")]
    for i, (solver, signal) in enumerate(groups):
        own = curves(select(rows, solver=solver, signal=signal), "m")
        theory = np.array([2 * curve[0].k * np.log(curve[0].n) for curve in own])
        needed = np.array([transition(curve, "m").value for curve in own])
        look: dict[str, Any] = plot.style(i) | {"linestyle": ""}
        need_ax.plot(theory, needed, label=f"{solver}, {signal}", **look)
        lines.append([f"`{solver}`, {signal}", *(f"{ratio:.2f}" for ratio in needed / theory)])
    need_ax.axline((0, 0), slope=1, color="0.5", linestyle="--", label="m = 2k·log n")
    need_ax.set(xlabel="2k·log n", ylabel="m for 50% success")
    plot.legend(need_ax)
    header = ["m at 50% over 2k·log n, by n, k", *(f"{c[0].n}, {c[0].k}" for c in own)]
    return figure, table(header, lines)
