"""The published unrolled networks on the field's benchmark, with noise and a bad matrix."""

import time
from typing import Any

import equinox as eqx
import jax
import numpy as np

from experiments import learning
from experiments.study import Report, Study, panels, table
from jaxsparse import plot
from jaxsparse.learn import Unrolled, fit, nmse_db


def run(study: Study) -> Report:
    A, condition = learning.matrix(study), study.settings["condition"]
    given = learning.given_signals(study, A)
    cases = {"No noise": (A, None)} | {f"{snr} dB SNR": (A, snr) for snr in (40, 20)}
    cases[f"Condition number {condition}"] = _conditioned(A, condition), None

    figure, axes = panels(2, 2)
    rows = []
    for i, (name, part) in enumerate(study.parts.items()):
        scores, seconds = [], []
        for ax, (B, snr_db) in zip(axes, cases.values(), strict=True):
            start = time.perf_counter()
            model = _trained(B, snr_db, **part)
            seconds.append(time.perf_counter() - start)
            count = study.settings["test_signals"]
            x, y = learning.signals(learning.TEST_SEED, B, count, None, snr_db, given)
            errors = [nmse_db(each, x) for each in model.iterates(y).swapaxes(0, 1)]
            ax.plot(np.arange(1, model.depth + 1), errors, label=name, **plot.style(i))
            scores.append(f"{errors[-1]:.1f}")
        size = sum(leaf.size for leaf in jax.tree.leaves(eqx.filter(model, model.trainable())))
        rows.append([name, f"{size:,}", part["steps"], f"{np.median(seconds):.0f}", *scores])
        print(*rows[-1], sep="  ", flush=True)

    for ax, title in zip(axes, cases, strict=True):
        ax.set(xlabel="layer", ylabel="NMSE (dB)", title=title, xticks=[1, 4, 8, 12, 16])
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure, table(["Network", "Parameters", "Steps", "Training (s)", *cases], rows)


def _trained(A: np.ndarray, snr_db: float | None, steps: int, **options: Any) -> Unrolled:
    batches = learning.batches(A, None, snr_db)
    return fit(Unrolled(A=A, **options), batches, jax.random.key(0), steps, progress=False)[0]


def _conditioned(A: np.ndarray, condition: float) -> np.ndarray:
    """The singular vectors of A, with values that fall by a constant factor, and unit columns."""
    left, values, right = np.linalg.svd(A, full_matrices=False)
    for _ in range(10):  # each normalisation moves the values a little
        B = (left * np.geomspace(1, 1 / condition, len(values))) @ right
        B /= np.linalg.norm(B, axis=0)
        left, values, right = np.linalg.svd(B, full_matrices=False)
    return B.astype(np.float32)
