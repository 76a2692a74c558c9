"""ROMP paper, Figure 3: iterations against sparsity, with success beside them."""

from experiments.study import Report, Study, distinct, panels, table
from jaxsparse import plot
from jaxsparse.montecarlo import curves


def run(study: Study) -> Report:
    rows, others = study.sweep("paper"), study.sweep("other_settings")
    figure, (steps_ax, success_ax) = panels(1, 2)
    plot.success_curves(rows, ax=steps_ax, of="steps").set_title("Iterations")
    plot.success_curves(rows, ax=success_ax).set_title("Recovery")

    ks = distinct(others, "k")
    lines = [
        [
            (f"p = {first.p}" if first.p else first.signal)
            + f", m = {first.m}"
            + ", later stop" * (first.solver != "romp"),
            *(f"{row.steps:.1f} ({row.rate:.0%})" for row in (first, *rest) if row.k in ks),
        ]
        for first, *rest in curves(rows) + curves(others)[1:]  # whose first is the paper's again
    ]
    return figure, table(["Iterations (success), by k", *ks], lines)
