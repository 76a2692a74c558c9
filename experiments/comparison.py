"""Donoho and Maleki's comparison: the transition curve of every solver."""

import numpy as np

from experiments.study import Report, Study, distinct, in_words, panels, table
from jaxsparse import plot, theory
from jaxsparse.montecarlo import select, transition

_SHOWN_DELTA = 0.5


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

    column = min(range(len(deltas)), key=lambda i: abs(deltas[i] - _SHOWN_DELTA))
    figure, axes = panels(1, len(signals))
    figure.set_size_inches(8.8, 1.2 + 0.26 * len(order))
    for i, (signal, ax) in enumerate(zip(signals, axes, strict=True)):
        rho, low, high = np.array([crossings[solver][i][column] for solver in order]).T
        ax.barh(list(map(in_words, order)), rho, xerr=[rho - low, high - rho], color="0.65")
        edge = theory.l1_phase_transition(deltas[column])
        ax.axvline(edge, color="black", linestyle="--", label="ℓ1, in theory")
        ax.set(
            xlabel=f"k/m at 50% success, for m/n = {deltas[column]:.2g}",
            title=f"{in_words(signal)} non-zeros",
        )
        ax.set_ylim(len(order) - 0.4, -0.6)
        ax.tick_params(labelleft=i == 0)
        ax.set_xlim(
            0, 1.1 * np.nanmax([[own[column].high for own in each] for each in crossings.values()])
        )
        plot.legend(ax)

    header = [
        "k/m at 50%, by non-zeros and m/n",
        *(f"{in_words(signal)}, {delta:.2g}" for signal in signals for delta in deltas),
    ]
    lines = [
        [f"`{in_words(s)}`", *(f"{rho.value:.2f}" for row in crossings[s] for rho in row)]
        for s in order
    ]
    halves = [
        (rho.high - rho.low) / 2 for each in crossings.values() for row in each for rho in row
    ]
    typical, widest = np.nanmedian(halves), np.nanmax(halves)
    spread = f"The 95% intervals are ±{typical:.3f} at the median, and ±{widest:.3f} at most."
    return figure, f"{table(header, lines)}\n\n{spread}"
