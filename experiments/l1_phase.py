"""Chi's lecture: the phase diagram of ℓ1, with the statistical dimension over it."""

import numpy as np

from experiments.study import Report, Study, panels, table
from jaxsparse import plot, theory
from jaxsparse.montecarlo import curves, transition


def run(study: Study) -> Report:
    diagram, large = study.sweep("diagram"), study.sweep("large")
    figure, (phase_ax, curve_ax) = panels(1, 2)
    plot.phase_diagram(diagram, phase_ax).autoscale(False)
    deltas = np.linspace(0.01, 0.99, 99)
    predicted = theory.l1_phase_transition(deltas)
    phase_ax.plot(deltas, predicted, color="black", linestyle="--", label="statistical dimension")
    phase_ax.set_title(f"basis_pursuit, m = {diagram[0].m}")
    plot.legend(phase_ax, loc="upper left")

    plot.success_curves(large, "rho", curve_ax).set_title(f"{large[0].m}×{large[0].n}")
    edge = theory.l1_phase_transition(large[0].delta)
    curve_ax.axvline(edge, color="black", linestyle="--", label="statistical dimension")
    curve_ax.lines[0].set_label("_rate")
    plot.legend(curve_ax)

    found = curves(diagram) + curves(large)
    measured = [transition(curve, "rho") for curve in found]
    lines = [
        ["Predicted", *(f"{theory.l1_phase_transition(c[0].delta):.3f}" for c in found)],
        ["Measured", *(f"{rho.value:.3f} ± {(rho.high - rho.low) / 2:.3f}" for rho in measured)],
    ]
    return figure, table(["ρ at 50%", *(f"{c[0].m}×{c[0].n}" for c in found)], lines)
