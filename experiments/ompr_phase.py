"""OMPR paper, Figure 1: phase diagrams of OMP, OMPR and HTP."""

import numpy as np

from experiments.study import Report, Study, distinct, panels, table
from jaxsparse import plot
from jaxsparse.montecarlo import select, transition


def run(study: Study) -> Report:
    rows = study.sweep()
    solvers, deltas = distinct(rows, "solver"), distinct(rows, "delta")
    figure, axes = panels(1, len(solvers))
    lines = []
    for solver, ax in zip(solvers, axes, strict=True):
        own = select(rows, solver=solver)
        plot.phase_diagram(own, ax)
        crossings = [transition(select(own, delta=delta), "rho").value for delta in deltas]
        reliable = np.mean([row.rate >= 0.9 for row in own])
        lines.append([f"`{solver}`", *(f"{rho:.3f}" for rho in crossings), f"{reliable:.0%}"])
    header = ["ρ at 50%, by δ", *(f"{delta:.1f}" for delta in deltas), "Cells at 90% or more"]
    return figure, table(header, lines)
