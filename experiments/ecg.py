"""An ECG compressed in windows, which are recovered as one batch."""

import numpy as np
import pywt

import jaxsparse as js
from experiments import data
from experiments.study import Report, Study, panels, table

_SHOWN = 2048  # samples


def run(study: Study) -> Report:
    n, m, k, level = map(study.settings.__getitem__, ("window", "measurements", "k", "level"))
    path = study.files.get("data")
    recording = pywt.data.ecg().astype(np.float32) if path is None else data.read(path, 1)
    if recording.size < n:
        raise ValueError(f"{path} must have at least {n} samples, but has {recording.size}")
    windows = recording[: recording.size // n * n].reshape(-1, n)[: study.settings["most_windows"]]

    sensing = np.random.default_rng(0).standard_normal((m, n), np.float32) / m**0.5
    wavelet = js.operators.Wavelet(n, study.settings["wavelet"], level)
    A, y = sensing @ wavelet, windows @ sensing.T
    solutions = {name: getattr(js, name)(A, y, k) for name in study.settings["solvers"]}
    found = {name: np.asarray(wavelet.mv(solution.x)) for name, solution in solutions.items()}
    swing = np.linalg.norm(windows - windows.mean(axis=1, keepdims=True), axis=1)
    snr = {
        name: 20 * np.log10(swing / np.linalg.norm(x - windows, axis=1))
        for name, x in found.items()
    }
    best = max(snr, key=lambda name: np.median(snr[name]))

    figure, (ax,) = panels(1, 1)
    figure.set_size_inches(10, 3.4)
    ax.plot(windows.ravel()[:_SHOWN], color="0.7", linewidth=3, label="recording")
    ax.plot(
        found[best].ravel()[:_SHOWN], color=js.plot.style(best)["color"], linewidth=1, label=best
    )
    ax.set(xlabel="sample", ylabel="amplitude", title=f"{m} measurements of each {n} samples")
    ax.margins(x=0, y=0.15)
    js.plot.legend(ax, loc="upper left", ncols=2)
    header = [f"SNR of {len(windows)} windows (dB), k = {k}", "Median", "Tenth percentile"]
    lines = [
        [f"`{name}`", *(f"{np.percentile(s, p):.1f}" for p in (50, 10))] for name, s in snr.items()
    ]
    return figure, table(header, lines)
