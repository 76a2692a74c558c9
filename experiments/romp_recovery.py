"""ROMP paper, Figures 1 and 2: recovery against measurements, and the 99% limit."""

from itertools import product, takewhile

from experiments.study import Report, Study, distinct, in_words, panels, table
from jaxsparse import plot
from jaxsparse.montecarlo import Row, curves, select


def run(study: Study) -> Report:
    rows = study.sweep()
    signals, matrices, ms = (distinct(rows, setting) for setting in ("signal", "matrix", "m"))
    figure, axes = panels(1, len(signals))
    lines = []
    for signal, ax in zip(signals, axes, strict=True):
        for matrix, solver in product(matrices, ("romp", "omp")):
            own = select(rows, solver=solver, matrix=matrix, signal=signal)
            limits = [_limit(curve) for curve in curves(own, "k")]
            lines.append([f"`{solver}`, {signal}, {in_words(matrix)}", *limits])
            if matrix == matrices[0]:
                ax.plot(ms, limits, label=solver, **plot.style(solver))
        ax.set(xlabel="measurements m", ylabel="largest k with 99% success", xticks=ms)
        ax.set_title(f"{signal.capitalize()} signals")
        ax.sharey(axes[0])
        plot.legend(ax)
    return figure, table(["99% limit on k, by m", *ms], lines)


def _limit(curve: list[Row]) -> int:
    """The largest k up to which every rate is at least 99%."""
    return max((row.k for row in takewhile(lambda row: row.rate >= 0.99, curve)), default=0)
