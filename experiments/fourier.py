"""Steps learned on crops of one photograph, for Fourier samples of another."""

from typing import Any

import jax
import numpy as np
import pywt

import jaxsparse as js
from experiments.study import Report, Study, panels, table
from jaxsparse.learn import Unrolled, fit, nmse_db

_BATCH, _TEST_CROPS = 16, 256


def run(study: Study) -> Report:
    settings, key = study.settings, jax.random.key(0)
    seen, unseen = (
        image().astype(np.float32) / 255 for image in (pywt.data.camera, pywt.data.ascent)
    )
    side, whole = settings["side"], settings["whole_side"]
    A, wavelet = _operator(side, settings)

    def crops(image: np.ndarray, seed: Any, count: int) -> tuple[jax.Array, jax.Array]:
        corners = np.random.default_rng(seed).integers(len(image) - side, size=(count, 2))
        x = wavelet.rmv([image[i : i + side, j : j + side].ravel() for i, j in corners])
        return x, A.mv(x)

    def batch(key: jax.Array) -> tuple[jax.Array, jax.Array]:
        return crops(seen, np.asarray(jax.random.key_data(key)), _BATCH)

    start = Unrolled("ista", A, depth=settings["depth"], normalize=False)
    x, y = test = crops(unseen, 0, _TEST_CROPS)
    # The constants are chosen on the test crops themselves, which favours them.
    constant = fit(start, test, key, 0, validation=test, progress=False)[0]
    held_out = crops(seen, 1, _TEST_CROPS)
    learned = fit(start, batch, key, settings["steps"], validation=held_out, progress=False)[0]
    models = {"Best constant step": constant, "Learned steps": learned}

    large, large_wavelet = _operator(whole, settings)
    picture = unseen[:whole, :whole]
    samples = large @ large_wavelet.rmv(picture.ravel())
    found = {name: model.with_matrix(large)(samples) for name, model in models.items()}
    found = {"Zeros for what is missing": large.rmv(samples)} | found
    on_crops = [A.rmv(y), *(model(y) for model in models.values())]

    figure, axes = panels(1, 3)
    figure.set_size_inches(10.2, 3.7)
    rows = []
    for ax, (name, terms), estimate in zip(axes, found.items(), on_crops, strict=True):
        image = np.reshape((large_wavelet @ terms).real, picture.shape)
        psnr = -10 * np.log10(np.mean((image - picture) ** 2))
        ax.imshow(image, cmap="gray", vmin=0, vmax=1)
        ax.set(title=f"{name}: {psnr:.1f} dB", xticks=[], yticks=[])
        rows.append([name, f"{nmse_db(estimate, x):.2f}", f"{psnr:.2f}"])
    header = ["", f"NMSE of {side}×{side} crops (dB)", f"PSNR at {whole}×{whole} (dB)"]
    return figure, table(header, rows)


def _operator(side: int, settings: dict[str, Any]) -> tuple[Any, Any]:
    """Random frequencies, most of them low as in an MRI scan, of an image's wavelet terms."""
    frequencies = np.fft.fftfreq(side)
    chances = (0.02 + np.hypot(*np.meshgrid(frequencies, frequencies))).ravel() ** -2
    count = round(settings["measured"] * side**2)
    rows = np.random.default_rng(0).choice(side**2, count, replace=False, p=chances / chances.sum())
    wavelet = js.operators.Wavelet((side, side), settings["wavelet"], level=3)
    return js.operators.PartialFourier((side, side), np.union1d(rows, [0])) @ wavelet, wavelet
