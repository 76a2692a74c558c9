"""ROMP paper, Figures 1 and 2: recovery against measurements, and the 99% limit."""

from itertools import takewhile

from experiments.study import Report, Study, distinct, panels, table
from jaxsparse import plot
from jaxsparse.montecarlo import Row, curves, select

_SHOWN_K = (4, 8, 16, 24, 32)


def run(study: Study) -> Report:
    rows = study.sweep()
    ensembles = list(dict.fromkeys((row.matrix, row.signal) for row in rows))
    figure, axes = panels(len(ensembles), 3)
    lines = []
    for i, (matrix, signal) in enumerate(ensembles):
        *recovery_axes, limit_ax = axes[3 * i : 3 * i + 3]
        for j, (solver, ax) in enumerate(zip(("romp", "omp"), recovery_axes, strict=True)):
            own = select(rows, solver=solver, matrix=matrix, signal=signal)
            plot.success_curves([row for row in own if row.k in _SHOWN_K], "m", ax)
            ax.set_title(f"{solver}: {matrix} matrix, {signal} signal")
            limits = [_limit(curve) for curve in curves(own, "k")]
            limit_ax.plot(distinct(own, "m"), limits, label=solver, **plot.style(j))
            lines.append([f"`{solver}`, {matrix}, {signal}", *limits])
        limit_ax.set(xlabel="measurements m", ylabel="sparsity k", title="99% limit")
        plot.legend(limit_ax)
    return figure, table(["99% limit on k, by m", *distinct(rows, "m")], lines)


def _limit(curve: list[Row]) -> int:
    """The largest k up to which every rate is at least 99%."""
    return max((row.k for row in takewhile(lambda row: row.rate >= 0.99, curve)), default=0)
