"""ROMP paper, Figure 3: iterations against sparsity, with success beside them."""

from experiments.study import Report, Study, distinct, panels, table
from jaxsparse import plot
from jaxsparse.montecarlo import curves


def run(study: Study) -> Report:
    rows, others = study.sweep("paper"), study.sweep("other_settings")
    figure, axes = panels(2, 2)
    for group, (steps_ax, success_ax) in [(rows, axes[:2]), (others, axes[2:])]:
        plot.success_curves(group, ax=steps_ax, of="steps")
        plot.success_curves(group, ax=success_ax)
    axes[0].set_title(f"The paper's setting: m = {rows[0].m}")
    axes[2].set_title("Flat signals: more rows, or a later stop")

    ks = distinct(others, "k")
    lines = [
        [
            f"`{first.solver}`, m = {first.m}, " + (f"p = {first.p}" if first.p else first.signal),
            *(f"{row.steps:.1f} ({row.rate:.0%})" for row in (first, *rest) if row.k in ks),
        ]
        for first, *rest in curves(rows) + curves(others)
    ]
    return figure, table(["Iterations (success), by k", *ks], lines)
