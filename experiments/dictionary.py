"""Learn a dictionary for image patches, by `jax.grad` through `omp`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pywt
from jaxtyping import Array

import jaxsparse as js
from experiments.study import Report, Study, panels, table


def run(study: Study) -> Report:
    side, atoms, k, batch, steps = map(
        study.settings.__getitem__, ("patch", "atoms", "k", "batch", "steps")
    )
    rng = np.random.default_rng(0)
    top, bottom = np.split(pywt.data.camera() / 255, 2)
    held_out = _patches(rng, bottom, side, 2000)

    def loss(D: Array, patches: Array) -> Array:
        return (js.omp(D, patches, k).residual_norm ** 2).mean() / side**2

    optimizer = optax.adam(optax.cosine_decay_schedule(0.02, steps))

    @jax.jit
    def update(D: Array, state: Any, patches: Array) -> tuple[Array, Any]:
        change, state = optimizer.update(jax.grad(loss)(D, patches), state)
        D += change
        return D / jnp.linalg.norm(D, axis=0, keepdims=True), state

    D = start = jnp.asarray(
        _patches(rng, top, side, atoms).T + 0.01 * rng.normal(size=(side**2, atoms))
    )
    state = optimizer.init(D)
    for _ in range(steps):
        D, state = update(D, state, _patches(rng, top, side, batch))

    figure, axes = panels(1, 2)
    lines = []
    for ax, name, shown in zip(axes, ("Sampled patches", "Learned"), (start, D), strict=True):
        psnr = f"{-10 * np.log10(loss(shown, held_out)):.2f} dB"
        js.plot.atoms(shown, ax=ax).set_title(f"{name}: {psnr}")
        lines.append([name, psnr])
    return figure, table(["Dictionary", f"PSNR of held-out patches, {k} atoms each"], lines)


def _patches(rng: np.random.Generator, image: np.ndarray, side: int, count: int) -> Any:
    windows = np.lib.stride_tricks.sliding_window_view(image, (side, side))
    rows, columns = rng.integers(windows.shape[:2], size=(count, 2)).T
    patches = windows[rows, columns].reshape(count, -1)
    return (patches - patches.mean(axis=1, keepdims=True)).astype(np.float32)
