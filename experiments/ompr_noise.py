"""OMPR paper, Figure 2: the residual against sparsity and noise, and paired differences."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

import jaxsparse as js
from experiments.study import Report, Study, distinct, in_words, panels, table
from jaxsparse.montecarlo import Row, paired_difference, select

_FROM_ZERO = "ompr from 0"


def run(study: Study) -> Report:
    extra = {"name": _ompr_from_zero, "label": _FROM_ZERO}
    by_k, by_noise, grid = (study.sweep(part, extra) for part in ("sparsity", "noise", "table"))
    figure, (k_ax, noise_ax) = panels(1, 2)
    js.plot.success_curves(by_k, ax=k_ax, of="residual").set_title(f"{_level(by_k[0]):.0%} noise")
    solvers = distinct(by_noise, "solver")
    for solver, look in zip(solvers, js.plot.styles(solvers), strict=True):
        own = select(by_noise, solver=solver)
        levels, residuals = [100 * _level(row) for row in own], [row.residual for row in own]
        noise_ax.plot(levels, residuals, **look)
    noise_ax.set(xlabel="noise (% of ‖x‖)", ylabel="mean residual norm", title=f"k = {own[0].k}")

    means = table(
        ["Mean residual, by k", *distinct(by_k, "k")],
        (
            [in_words(s), *(f"{row.residual:.2f}" for row in select(by_k, solver=s))]
            for s in solvers
        ),
    )
    pairs = [("htp", "ompr"), ("htp", _FROM_ZERO), ("htp(step=0.5)", "ompr")]
    tallies = table(
        ["Cells, at 95%", "OMPR is lower", "No difference", "OMPR is higher"],
        (_tally(grid, *pair) for pair in pairs),
    )
    return figure, "\n\n".join([means, _differences(grid), tallies])


def _ompr_from_zero(A: Array, y: Array, k: Array, max_k: int) -> js.Solution:
    return js.ompr(A, y, k, max_k=max_k, x0=jnp.zeros(A.shape[1]))


def _level(row: Row) -> float:
    return 0 if row.snr_db is None else 10 ** (-row.snr_db / 20)


def _paired(rows: list[Row], rival: str, ompr: str) -> list[js.montecarlo.Estimate]:
    pairs = zip(select(rows, solver=rival), select(rows, solver=ompr), strict=True)
    return [paired_difference(a, b, "residual") for a, b in pairs]


def _differences(grid: list[Row]) -> str:
    lines = []
    for snr_db in distinct(grid, "snr_db"):
        rows = select(grid, snr_db=snr_db)
        cells = (f"{d.value:z.2f} ± {d.high - d.value:.2f}" for d in _paired(rows, "htp", "ompr"))
        lines.append([f"{_level(rows[0]):.0%} noise", *cells])
    return table(["`htp` less `ompr`, by k", *distinct(grid, "k")], lines)


def _tally(grid: list[Row], rival: str, ompr: str) -> list[Any]:
    rounding = 1e-4  # where both recover x, what is left says nothing about the methods
    differences = _paired(grid, rival, ompr)
    lower = sum(d.low > rounding for d in differences)
    higher = sum(d.high < -rounding for d in differences)
    return [
        f"{ompr} against {rival.replace('(step=0.5)', ' at step ½')}",
        lower,
        len(differences) - lower - higher,
        higher,
    ]
