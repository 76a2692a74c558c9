"""Donoho and Maleki's comparison: the transition curve of every solver."""

import numpy as np

from experiments.study import Report, Study, distinct, panels, table
from jaxsparse import plot, theory
from jaxsparse.montecarlo import select, transition


def run(study: Study) -> Report:
    rows = study.sweep()
    deltas, signals = distinct(rows, "delta"), distinct(rows, "signal")
    crossings = {
        solver: [
            [transition(select(rows, solver=solver, signal=s, delta=d), "rho") for d in deltas]
            for s in signals
        ]
        for solver in distinct(rows, "solver")
    }
    order = sorted(crossings, key=lambda solver: -np.nanmean(np.array(crossings[solver])[..., 0]))

    figure, axes = panels(1, len(signals))
    figure.set_size_inches(11, 5.5)
    fine = np.linspace(min(deltas), max(deltas))
    for column, (signal, ax) in enumerate(zip(signals, axes, strict=True)):
        ax.plot(
            fine, theory.l1_phase_transition(fine), color="0.8", linewidth=6, label="ℓ1, in theory"
        )
        for i, solver in enumerate(order):
            ax.plot(
                deltas,
                [rho.value for rho in crossings[solver][column]],
                label=solver,
                **plot.style(i),
            )
        amplitudes = {"signs": "±1", "gaussian": "Gaussian"}.get(signal, signal)
        ax.set(xlabel="δ = m/n", ylabel="ρ = k/m at 50% success", title=f"{amplitudes} amplitudes")
    axes[0].sharey(axes[-1])
    plot.legend(axes[-1], loc="center left", bbox_to_anchor=(1, 0.5))

    header = ["ρ at 50%", *(f"{signal}, δ = {delta:.2g}" for signal in signals for delta in deltas)]
    lines = [
        [f"`{s}`", *(f"{rho.value:.2f}" for row in crossings[s] for rho in row)] for s in order
    ]
    halves = [
        (rho.high - rho.low) / 2 for each in crossings.values() for row in each for rho in row
    ]
    typical, widest = np.nanmedian(halves), np.nanmax(halves)
    spread = f"The 95% intervals are ±{typical:.3f} at the median, and ±{widest:.3f} at most."
    return figure, f"{table(header, lines)}\n\n{spread}"
