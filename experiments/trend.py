"""A piecewise-linear trend of log closing prices, with its knots."""

from typing import Any

import jax
import numpy as np

import jaxsparse as js
from experiments import data
from experiments.study import Report, Study, panels, table

_AGREEMENT = 0.01  # between the residual that float32 reports and the true one


def run(study: Study) -> Report:
    dates, y = data.log_prices(study.files.get("data"), study.settings["stock"])
    A, k = js.operators.Hinge(y.size), study.settings["k"]
    figure, (ax,) = panels(1, 1)
    figure.set_size_inches(10, 3.8)
    ax.plot(dates, y, color="0.7", linewidth=1, label="log close")
    lines = []
    for i, name in enumerate(study.settings["solvers"]):
        solution = getattr(js, name)(A, y.astype(np.float32), k, keep=[0, 1])
        with jax.enable_x64(True):
            trend = np.asarray(A @ np.asarray(solution.x, float))
            in_float64 = float(getattr(js, name)(A, y, k, keep=[0, 1]).residual_norm)
        error = np.linalg.norm(trend - y)
        right = abs(float(solution.residual_norm) / error - 1) <= _AGREEMENT
        errors = [f"{e / y.size**0.5:.4f}" for e in (error, in_float64)]
        lines.append([f"`{name}`", *errors, "yes" if right else "**no: use float64**"])
        if i < 2:
            knots = np.asarray(solution.indices)[np.asarray(solution.mask)][2:] - 1
            look: dict[str, Any] = js.plot.style(name) | {
                "markevery": knots.tolist(),
                "markersize": 5,
                "zorder": 4 - i,
            }
            ax.plot(dates, trend, label=f"{name}, RMS error {errors[0]}", linewidth=1.2, **look)
    ax.set(xlabel="day", ylabel="log close", title=f"A constant, a slope and {k - 2} knots")
    js.plot.legend(ax)
    header = [f"RMS error, {k} atoms", "float32", "float64", "float32 reports its true residual"]
    return figure, table(header, lines)
