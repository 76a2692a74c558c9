"""Accelerated recovery, Figures 1 and 2: IHT and CoSaMP with an index, on padded MNIST."""

from collections import defaultdict
from functools import partial

import jax
import numpy as np

import jaxsparse as js
from experiments import data
from experiments.study import Report, Study, panels, table
from experiments.timing import Curves, draw, gaussian, indexes, timed


def run(study: Study) -> Report:
    m, k, solvers = map(study.settings.__getitem__, ("m", "k", "solvers"))
    digits = data.digits(study.settings["digits"])
    curves: dict[str, Curves] = {name: defaultdict(dict) for name in solvers}
    for side in study.settings["sides"]:
        margin, n = (side - 28) // 2, side**2
        xs = np.pad(digits, [(0, 0), (margin, margin), (margin, margin)]).reshape(len(digits), n)
        A = gaussian(m, n)
        for kind, index in indexes(A, study.settings["indexes"]):
            for name, options in solvers.items():
                solve = partial(getattr(js, name), A, k=k, search=index, **options)
                curves[name][kind][n] = timed(solve, list(xs @ np.asarray(A).T))

    figure, axes = panels(len(solvers), 3)
    lines = []
    for (name, by_index), (time_ax, residual_ax, ax) in zip(
        curves.items(), np.reshape(np.array(axes), (-1, 3)), strict=True
    ):
        draw(time_ax, residual_ax, by_index, name)
        found = {
            kind: np.stack([s.x for s in curve[n].solutions]) for kind, curve in by_index.items()
        }
        shown = np.stack([xs, *found.values()])[:, :8].reshape(len(found) + 1, -1, side, side)
        strips = [np.hstack([*row[:, margin : margin + 28, margin : margin + 28]]) for row in shown]
        ax.imshow(np.vstack(strips), cmap="gray", vmin=0, vmax=1)
        ax.set(title=f"{name}, n = {n:,}, cropped", xticks=[])
        ax.set_yticks(14 + 28 * np.arange(len(strips)), ["truth", *found])
        for kind, curve in by_index.items():
            errors = np.linalg.norm(found[kind] - xs, axis=1) / np.linalg.norm(xs, axis=1)
            cells = [
                f"{curve[n].milliseconds:.0f}",
                f"{curve[n].residual:.3f}",
                (errors < 0.01).sum(),
            ]
            lines.append([f"`{name}`, {kind}", *cells])
    header = [f"n = {n:,}", "Each (ms)", "Mean residual", f"Recovered of {len(digits)}"]
    dimension = js.theory.intrinsic_dimension(A, key=jax.random.key(0))
    return figure, f"{table(header, lines)}\n\nThe intrinsic dimension is {dimension:.0f}."
