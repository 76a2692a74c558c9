"""Plots of trials and solutions. Each draws on the axes `ax`, or on new ones, and returns them."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from jaxsparse.basics.drawing import COLOURS, axes_or_new, legend, style, visible_label
from jaxsparse.engine.solution import Solution
from jaxsparse.montecarlo.figures import error_against_time, phase_diagram, success_curves

if TYPE_CHECKING:
    from jaxsparse.learn import Log

__all__ = [
    "convergence",
    "error_against_time",
    "legend",
    "phase_diagram",
    "recovery",
    "style",
    "success_curves",
    "training",
]


def recovery(estimate: Solution | ArrayLike, truth: ArrayLike, ax: Axes | None = None) -> Axes:
    """The non-zeros of a recovered signal against the true ones; moduli if either is complex."""
    found = np.asarray(estimate.x if isinstance(estimate, Solution) else estimate)
    true = np.asarray(truth)
    if found.ndim != 1 or found.shape != true.shape:
        raise ValueError(
            f"estimate and truth must be one signal each, of equal length, but have shapes "
            f"{found.shape} and {true.shape}"
        )
    moduli = np.iscomplexobj(found) or np.iscomplexobj(true)
    if moduli:
        found, true = abs(found), abs(true)
    ax = axes_or_new(ax)
    ax.axhline(0, color="0.7", linewidth=0.8)
    at = np.flatnonzero(true)
    ax.vlines(at, 0, true[at], color=COLOURS[0], linewidth=0.8)
    ax.plot(at, true[at], "o", color=COLOURS[0], markerfacecolor="none", label="true")
    at = np.flatnonzero(found)
    ax.plot(at, found[at], "x", color=COLOURS[1], markersize=5, label="recovered")
    ax.set(xlabel="index", ylabel="modulus" if moduli else "coefficient", xlim=(-1, len(true)))
    legend(ax)
    return ax


def convergence(solutions: Solution | Mapping[str, Solution], ax: Axes | None = None) -> Axes:
    """The residual norm after each step, for solutions found with `history=True`.

    A mapping gives each solution a label. A batch is drawn as thin lines of one colour.
    """
    named = solutions if isinstance(solutions, Mapping) else {"": solutions}
    if any(solution.history is None for solution in named.values()):
        raise ValueError("a solution has no history; call the solver with history=True")
    ax = axes_or_new(ax)
    for i, (label, solution) in enumerate(named.items()):
        assert solution.history is not None
        norms, counts = np.asarray(solution.history.residual_norm), np.asarray(solution.num_steps)
        thin: dict[str, Any] = {"linewidth": 0.6, "marker": ""} if counts.ndim else {}
        for j, signal in enumerate(np.ndindex(counts.shape)):
            steps = np.arange(int(counts[signal]))
            name = visible_label(label) if j == 0 and label else None
            ax.plot(steps + 1, norms[signal][steps], label=name, **style(i) | thin)
    if any((np.asarray(line.get_ydata()) > 0).any() for line in ax.lines):
        ax.set_yscale("log")
    ax.set(xlabel="step", ylabel="residual norm")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    if any(named):
        legend(ax)
    return ax


def training(log: "Log", ax: Axes | None = None) -> Axes:
    """The loss of each batch and of each validation, and which model `fit` returned."""
    ax = axes_or_new(ax)
    steps = np.arange(1, len(log.loss) + 1)
    ax.plot(steps, log.loss, color=COLOURS[5], linewidth=0.7, label="each batch")
    ax.plot(log.validation_steps, log.validation_loss, label="validation", **style(0))
    best = log.best_step, log.validation_loss.min()
    ax.plot(*best, "*", color=COLOURS[1], markersize=12, label="returned")
    ax.set(xlabel="training step", ylabel="NMSE (dB)" if log.in_db else "loss")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    legend(ax)
    return ax
