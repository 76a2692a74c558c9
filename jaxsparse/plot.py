"""Plots of trials and solutions. Each draws on the axes `ax`, or on new ones, and returns them."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from jaxsparse.basics import checks
from jaxsparse.basics.drawing import COLOURS, axes_or_new, legend, style, styles, visible_label
from jaxsparse.engine.solution import Solution
from jaxsparse.montecarlo.figures import error_against_time, phase_diagram, success_curves

if TYPE_CHECKING:
    from jaxsparse.choosing.choice import Choice
    from jaxsparse.learn import DictionaryLog, Log

__all__ = [
    "atoms",
    "choice",
    "convergence",
    "error_against_time",
    "legend",
    "phase_diagram",
    "recovery",
    "style",
    "styles",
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
    ax.margins(y=0.25)  # which leaves room for the legend
    legend(ax, ncols=2)
    return ax


def convergence(solutions: Solution | Mapping[str, Solution], ax: Axes | None = None) -> Axes:
    """The residual norm after each step, for solutions found with `history=True`.

    A mapping gives each solution a label. A batch is drawn as thin lines of one colour.
    """
    named = solutions if isinstance(solutions, Mapping) else {"": solutions}
    if any(solution.history is None for solution in named.values()):
        raise ValueError("a solution has no history; call the solver with history=True")
    ax = axes_or_new(ax)
    for look, (label, solution) in zip(styles(list(named)), named.items(), strict=True):
        assert solution.history is not None
        norms, counts = np.asarray(solution.history.residual_norm), np.asarray(solution.num_steps)
        thin: dict[str, Any] = {"linewidth": 0.6, "marker": ""} if counts.ndim else {}
        for j, signal in enumerate(np.ndindex(counts.shape)):
            steps = np.arange(int(counts[signal]))
            name = visible_label(label) if j == 0 and label else None
            ax.plot(steps + 1, norms[signal][steps], label=name, **look | thin)
    if any((np.asarray(line.get_ydata()) > 0).any() for line in ax.lines):
        ax.set_yscale("log")
    ax.set(xlabel="step", ylabel="residual norm")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    if any(named):
        legend(ax)
    return ax


def choice(found: "Choice", ax: Axes | None = None) -> Axes:
    """The score of each k that `choose_k` tried, and the one it chose; for a batch, the first."""
    ax, scores = axes_or_new(ax), np.atleast_2d(found.scores)[0]
    best = int(np.nanargmin(scores))
    ax.axhline(0, color="0.7", linewidth=0.8)
    ax.plot(scores, **style(0))
    ax.plot(best, scores[best], "*", color=COLOURS[1], markersize=12, label=f"chosen: k = {best}")
    ax.set(xlabel="k", ylabel="score (lower is better)")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    legend(ax)
    return ax


def training(log: "Log | DictionaryLog", ax: Axes | None = None) -> Axes:
    """The loss of each batch. For `fit`, also that of each validation and of the model returned."""
    ax, record = axes_or_new(ax), vars(log)
    steps = np.arange(1, len(log.loss) + 1)
    ax.plot(steps, log.loss, color=COLOURS[5], linewidth=0.7, label="each batch")
    if "validation_loss" in record:
        losses = record["validation_loss"]
        ax.plot(record["validation_steps"], losses, label="validation", **style(0))
        ax.plot(record["best_step"], losses.min(), "*", color=COLOURS[1], ms=12, label="returned")
    ax.set(xlabel="training step", ylabel="NMSE (dB)" if record.get("in_db", True) else "loss")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    legend(ax)
    return ax


def atoms(A: ArrayLike, shape: tuple[int, ...] | None = None, ax: Axes | None = None) -> Axes:
    """The columns of A as a mosaic of tiles, each at full contrast; real parts if A is complex.

    Args:
        shape: That of a tile: (height, width), or (height, width, 3) for colours. By default it
            is square.
    """
    columns = np.asarray(checks.as_array("A", A)).real.astype(float)
    if columns.ndim != 2 or columns.size == 0:
        raise ValueError(f"A must be an m×n matrix, but has shape {columns.shape}")
    m, n = columns.shape
    shape = (math.isqrt(m),) * 2 if shape is None else tuple(np.atleast_1d(shape).tolist())
    if math.prod(shape) != m or len(shape) < 2 or shape[2:] not in ((), (3,)):
        raise ValueError(
            f"an atom has {m} entries, which do not fill a tile of shape {shape}; pass "
            "shape=(height, width), and atoms as columns"
        )
    peaks = np.abs(columns).max(axis=0)
    tiles = (0.5 + columns / np.where(peaks > 0, 2 * peaks, 1)).T.reshape(n, *shape[:2], -1)
    across = math.ceil(n**0.5)
    tiles = np.pad(tiles, [(0, -n % across), (0, 1), (0, 1), (0, 0)], constant_values=1)
    rows = tiles.reshape(-1, across, *tiles.shape[1:]).swapaxes(1, 2)
    mosaic = rows.reshape(-1, across * (shape[1] + 1), tiles.shape[-1])[:-1, :-1]
    ax = axes_or_new(ax)
    ax.imshow(mosaic, cmap="gray", vmin=0, vmax=1, interpolation="nearest")
    ax.set_axis_off()
    return ax
