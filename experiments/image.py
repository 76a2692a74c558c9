"""A photograph from a quarter of its sign-randomised DCT, with wavelet atoms."""

import jax
import matplotlib.image
import numpy as np
import pywt

import jaxsparse as js
from experiments import data
from experiments.study import Report, Study, panels, table

_SIDES = 32  # are cropped to a multiple of this, for five levels of wavelets


def run(study: Study) -> Report:
    image = _image(study)
    n, settings = image.size, study.settings
    rows = np.random.default_rng(0).permutation(n)[: round(settings["measured"] * n)]
    sensing = js.operators.PartialDCT(n, rows, key=jax.random.key(0))
    wavelet = js.operators.Wavelet(image.shape, settings["wavelet"])
    A, y, k = sensing @ wavelet, sensing @ image.ravel(), round(settings["atoms"] * n)

    solutions = {
        name: getattr(js, name)(A, y, k, max_steps=steps)
        for name, steps in settings["steps"].items()
    }
    pictures = {name: wavelet @ solution.x for name, solution in solutions.items()}
    pictures = {"Least-norm answer": sensing.rmv(y), **pictures}
    pictures["The image's own k largest terms"] = wavelet @ js.hard_threshold(
        wavelet.rmv(image.ravel()), k
    )

    def psnr(picture: jax.Array) -> str:
        return f"{10 * np.log10(image.max() ** 2 / np.mean((picture - image.ravel()) ** 2)):.1f} dB"

    figure, axes = panels(1, 3)
    best = max(solutions, key=lambda name: float(psnr(pictures[name]).split()[0]))
    shown = {"Original": image} | {
        f"{name}: {psnr(pictures[name])}": pictures[name] for name in ("Least-norm answer", best)
    }
    for ax, (title, picture) in zip(axes, shown.items(), strict=True):
        ax.imshow(np.reshape(picture, image.shape), cmap="gray", vmin=0, vmax=image.max())
        ax.set(title=title, xticks=[], yticks=[])
    figure.set_size_inches(10.2, 3.7)
    lines = [
        [name, psnr(picture), int(solutions[name].num_steps) if name in solutions else ""]
        for name, picture in pictures.items()
    ]
    return figure, table([f"{len(rows)} measurements, k = {k}", "PSNR", "Steps"], lines)


def _image(study: Study) -> np.ndarray:
    path = study.files.get("data")
    if path is None:
        return pywt.data.camera().astype(np.float32)
    if path.suffix.lower() in (".png", ".jpg", ".jpeg", ".tif", ".tiff"):
        try:
            image = np.atleast_3d(matplotlib.image.imread(path))[..., :3].mean(axis=-1)
        except SyntaxError as error:  # what Pillow raises for a file that is no PNG
            raise ValueError(f"{path}: {error}") from None
    else:
        image = data.read(path, 2)
    if min(image.shape) < _SIDES:
        raise ValueError(f"{path} must be at least {_SIDES} pixels each way, but is {image.shape}")
    return image[tuple(slice(side - side % _SIDES) for side in image.shape)].astype(np.float32)
