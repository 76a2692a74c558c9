"""Accelerated recovery, Figures 3 and 4: IHT and CoSaMP with an index, on stock trends."""

from collections import defaultdict
from functools import partial
from typing import Any

import jax
import numpy as np

import jaxsparse as js
from experiments import data
from experiments.study import Report, Study, panels, table
from experiments.timing import INDEX_LOOKS, Curves, draw, indexes, timed


def run(study: Study) -> Report:
    k, solvers, path = study.settings["k"], study.settings["solvers"], study.files.get("data")
    stocks = study.settings["stocks"] if path is None else [""]
    series = [data.log_prices(path, stock)[1] for stock in stocks]
    curves: dict[str, Curves] = {name: defaultdict(dict) for name in solvers}
    for n in study.settings["n"]:
        times = np.linspace(0, 1, n)
        ys = [np.interp(times, np.linspace(0, 1, s.size), s).astype(np.float32) for s in series]
        operator = js.operators.Hinge(n)
        A = operator.as_matrix()
        ways: dict[str, Any] = {
            kind: (A, i) for kind, i in indexes(A, study.settings["indexes"], candidates=n // 10)
        }
        for kind, (matrix, index) in (ways | {"Hinge operator": (operator, None)}).items():
            for name, options in solvers.items():
                solve = partial(
                    getattr(js, name), matrix, k=k, search=index, keep=[0, 1], **options
                )
                result = timed(solve, ys)
                curves[name][kind][n] = result._replace(residual=result.residual / n**0.5)

    figure, axes = panels(len(solvers), 3)
    lines = []
    for (name, by_index), (time_ax, residual_ax, ax) in zip(
        curves.items(), np.reshape(np.array(axes), (-1, 3)), strict=True
    ):
        draw(time_ax, residual_ax, by_index, name)
        residual_ax.set_ylabel("mean RMS error")
        ax.plot(ys[0], color="0.7", linewidth=1)
        for kind, curve in by_index.items():
            if kind in ("plain", "DCI"):
                look = INDEX_LOOKS[kind] | {"marker": "", "label": kind}
                ax.plot(operator @ curve[n].solutions[0].x, **look)
            lines.append(
                [f"`{name}`, {kind}", f"{curve[n].milliseconds:.0f}", f"{curve[n].residual:.3f}"]
            )
        ax.set(xlabel="day", ylabel="log close", title=f"{name}, {stocks[0]}")
    dimension = js.theory.intrinsic_dimension(A, key=jax.random.key(0))
    text = table([f"n = {n:,}", "Each (ms)", "Mean RMS error"], lines)
    return figure, f"{text}\n\nThe intrinsic dimension is {dimension:.1f}."
