"""Learned against constant steps: by layer, against published figures, and off their training."""

import hashlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.io
import scipy.stats
from matplotlib.axes import Axes

from experiments import data
from experiments.study import Report, Study, panels, table
from jaxsparse import plot
from jaxsparse.learn import Unrolled, fit, load, nmse_db, save

_RATE = 0.1  # of non-zeros, in the field's benchmark
_BATCH = 64
_TITLES = {
    "iht_analytic_momentum": "iht with analytic weights and momentum",
    "alista_40dB": "alista at 40 dB SNR",
    "vamp_40dB": "vamp at 40 dB SNR",
}
_DRAWN = ("iht", "iht_analytic_momentum", "alista", "vamp_40dB")
TEST_SEED = 2**32  # no training key gives it

Signals = tuple[np.ndarray, np.ndarray]


def run(study: Study) -> Report:
    A, seeds, count = matrix(study), study.settings["seeds"], study.settings["test_signals"]
    given = given_signals(study, A)

    figure, (layer_ax, step_ax, sparsity_ax, noise_ax) = panels(2, 2)
    scores, gains = [], []
    looks = {
        name: look | {"label": _TITLES.get(name, name)}
        for name, look in zip(
            _DRAWN, plot.styles([_TITLES.get(name, name) for name in _DRAWN]), strict=True
        )
    }
    for name, part in study.parts.items():
        pairs = [trained(study, name, A, seed) for seed in seeds]
        k, snr_db = part.get("k"), part.get("snr_db")
        x, y = signals(TEST_SEED, A, count, k, snr_db, None if k else given)
        constant, learned = (
            [f"{nmse_db(model(y), x):.1f}" for model in models]
            for models in zip(*pairs, strict=True)
        )
        scores.append(
            [
                _TITLES.get(name, name),
                pairs[0][1].depth,
                part["steps"],
                ", ".join(constant),
                ", ".join(learned),
            ]
        )
        if part["method"] in ("htp", "ompr"):
            gains.append([name, *(_gain_over_step_1(model, x, y) for _, model in pairs)])
        if name in _DRAWN[:-1]:
            _plot_layers(layer_ax, step_ax, pairs[0], (x, y), looks[name])
        if name in _DRAWN[1:]:
            _plot_shifts(sparsity_ax, noise_ax, pairs[0][1], count, looks[name])

    layer_ax.set(xlabel="layer", ylabel="NMSE (dB)", title="Learned, and constant (dotted)")
    step_ax.set(xlabel="layer", ylabel="step size", title="The learned schedules")
    sparsity_ax.set(xlabel="non-zeros", ylabel="NMSE (dB)", title="Other sparsities, no noise")
    noise_ax.set(
        xlabel="signal-to-noise ratio (dB)", ylabel="NMSE (dB)", title="Other noise levels"
    )
    for ax in (layer_ax, step_ax):
        ax.set_xticks([1, 4, 8, 12, 16])
    figure.legend(
        handles=[*step_ax.lines, noise_ax.lines[-1]],
        loc="outside lower center",
        ncols=4,
        frameon=False,
    )
    header = ["Model", "Layers", "Training steps", "Best constant (dB)", "Learned (dB), by seed"]
    paired = ["Fall in ‖x̂ − x‖² from step 1", *(f"Seed {seed}" for seed in seeds)]
    return figure, f"{table(header, scores)}\n\n{table(paired, gains)}"


def matrix(study: Study) -> np.ndarray:
    if "matrix" in study.files:
        return data.read(study.files["matrix"], 2)
    A = np.random.default_rng(0).standard_normal((study.settings["m"], study.settings["n"]), "f")
    return A / np.linalg.norm(A, axis=0)


def given_signals(study: Study, A: np.ndarray) -> np.ndarray | None:
    if "signals" not in study.files:
        return None
    x = data.read(study.files["signals"], 2).T
    if x.shape[1] != A.shape[1]:
        raise ValueError(f"{study.files['signals']} must have {A.shape[1]} rows, one for each atom")
    return x


def batches(A: np.ndarray, k: int | None, snr_db: float | None) -> Callable[[jax.Array], Signals]:
    return lambda key: signals(np.asarray(jax.random.key_data(key)), A, _BATCH, k, snr_db)


def trained(study: Study, name: str, A: np.ndarray, seed: int) -> tuple[Unrolled, Unrolled]:
    """The model with the best constant step, and the trained one. Both are kept for a rerun."""
    options = dict(study.parts[name])
    tag = hashlib.sha256(repr((options, seed)).encode() + A.tobytes()).hexdigest()[:8]
    paths = [study.folder / f"{name}-{seed}-{tag}-{kind}.npz" for kind in ("constant", "learned")]
    steps, snr_db = options.pop("steps"), options.pop("snr_db", None)
    batch = batches(A, options.get("k"), snr_db)
    if not paths[1].exists():
        study.folder.mkdir(parents=True, exist_ok=True)
        # The two calls together are one call of `fit` with its defaults.
        constant, _ = fit(Unrolled(A=A, **options), batch, jax.random.key(seed), 0, progress=False)
        save(paths[0], constant)
        save(paths[1], fit(constant, batch, jax.random.key(seed), steps, tune=False)[0])
    return load(paths[0]), load(paths[1])


def signals(
    seed: Any, A: np.ndarray, count: int, k: int | None, snr_db: float | None, x: Any = None
) -> Signals:
    rng, n = np.random.default_rng(seed), A.shape[1]
    if x is None:
        draws = rng.random((count, n))
        used = draws < _RATE if k is None else draws.argsort(axis=1) < k
        x = rng.standard_normal((count, n), "f") * used
    y = x @ A.T
    if snr_db is not None:
        noise = rng.standard_normal(y.shape, "f")
        ratios = np.linalg.norm(y, axis=1) / np.linalg.norm(noise, axis=1)
        y += 10 ** (-snr_db / 20) * ratios[:, None] * noise
    return x, y


def _gain_over_step_1(model: Unrolled, x: np.ndarray, y: np.ndarray) -> str:
    plain = Unrolled(model.method, model.A, model.k, model.depth, step=1.0)
    errors = (np.sum((np.asarray(each(y)) - x) ** 2, axis=1) for each in (plain, model))
    low, high = scipy.stats.ttest_rel(*errors).confidence_interval()
    return f"{(low + high) / 2:.3f} ± {(high - low) / 2:.3f}"


def _plot_layers(
    layer_ax: Axes,
    step_ax: Axes,
    pair: tuple[Unrolled, Unrolled],
    test: Signals,
    look: dict[str, Any],
) -> None:
    (x, y), layers = test, np.arange(1, pair[0].depth + 1)
    for model, own in zip(pair, (look | {"linestyle": ":", "marker": ""}, look), strict=True):
        errors = [nmse_db(each, x) for each in model.iterates(y).swapaxes(0, 1)]
        layer_ax.plot(layers, errors, **own)
    step_ax.plot(layers, pair[1].step_sizes, **look)


def _plot_shifts(
    sparsity_ax: Axes, noise_ax: Axes, model: Unrolled, count: int, look: dict[str, Any]
) -> None:
    def score(k: int, snr_db: float | None) -> Any:
        x, y = signals(TEST_SEED, np.asarray(model.A), count // 4, k, snr_db)
        return nmse_db(model(y), x)

    usual = round(_RATE * model.A.shape[1])
    ks, ratios = [round(share * usual) for share in (0.4, 0.7, 1, 1.3, 1.6, 2)], range(10, 81, 10)
    sparsity_ax.plot(ks, [score(k, None) for k in ks], **look)
    noise_ax.plot(ratios, [score(usual, snr_db) for snr_db in ratios], **look)
