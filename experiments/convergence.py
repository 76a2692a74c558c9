"""Chi's lecture: IHT's linear convergence, and CoSaMP's steps for flat and decaying signals."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from matplotlib.axes import Axes

import jaxsparse as js
from experiments.study import Report, Study, distinct, panels, table


def run(study: Study) -> Report:
    figure, (iht_ax, cosamp_ax) = panels(1, 2)
    with jax.enable_x64(True):
        rates = _iht(iht_ax, **study.parts["iht"])

    rows = study.sweep("cosamp", signal=["flat", "compressible", halving])
    js.plot.success_curves(rows, ax=cosamp_ax, of="steps").set_title("CoSaMP")
    lines = [
        [curve[0].signal, *(f"{row.steps:.1f}" for row in curve), min(r.successes for r in curve)]
        for curve in js.montecarlo.curves(rows)
    ]
    header = ["CoSaMP's steps, by k", *distinct(rows, "k"), f"Least successes of {rows[0].trials}"]
    return figure, f"{rates}\n\n{table(header, lines)}"


def halving(key: PRNGKeyArray, n: int, k: int) -> Array:
    """Each non-zero is half the one before."""
    return jax.random.permutation(key, jnp.zeros(n).at[:k].set(0.5 ** jnp.arange(k)))


def _iht(ax: Axes, m: list[int], n: int, k: int, trials: int, steps: int) -> str:
    keys = jax.random.split(jax.random.key(0), trials)
    lines: list[list[Any]] = []
    for i, rows in enumerate(m):
        lines.append([rows])
        for step, dashes in [(1.0, "-"), (None, "--")]:
            errors = np.asarray(_errors(keys, rows, n, k, step, steps))
            label = f"m = {rows}, " + ("step 1" if step else "normalised")
            look: dict[str, Any] = {
                "color": str(0.7 * (1 - i / max(len(m) - 1, 1))),
                "linestyle": dashes,
            }
            ax.semilogy(np.arange(1, steps + 1), np.median(errors, axis=0), label=label, **look)
            converged = errors[errors[:, -1] < 1e-8]
            # The factor per step over four decades, well after the support is found.
            spans = (converged < 1e-8).argmax(axis=1) - (converged < 1e-4).argmax(axis=1)
            factor = f"{1e-4 ** (1 / np.median(spans)):.2f}" if len(spans) else "none"
            lines[-1].append(f"{factor} ({len(converged)} of {trials})")
    ax.set(
        xlabel="step", ylabel="median relative error", title="IHT", ylim=(1e-14, 10), xlim=(0, 50)
    )
    js.plot.legend(ax)
    return table(["IHT's factor per step (converged), by m", "Step 1", "Normalised step"], lines)


@jax.jit(static_argnums=(1, 2, 3, 4, 5))
def _errors(keys: PRNGKeyArray, m: int, n: int, k: int, step: float | None, steps: int) -> Array:
    def trial(key: PRNGKeyArray) -> Array:
        A, x, y = js.montecarlo.problem(key, m, n, k, signal="gaussian")
        history = js.iht(A, y, k, step=step, max_steps=steps, history=True).history
        assert history is not None
        iterates = jnp.zeros((steps, n)).at[jnp.arange(steps)[:, None], history.indices]
        return jnp.linalg.norm(iterates.add(history.values) - x[None], axis=1) / jnp.linalg.norm(x)

    return jax.lax.map(trial, keys)
