"""A photograph from a quarter of its sign-randomised DCT, with db4 atoms.

Each contender is timed for the fewest steps that reach the target, and scored by its PSNR.
"""

import os
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pywt
import scipy.fft

from benchmarks.problems import Shape, Workload

TARGET_PSNR = 26.0
_MOST_STEPS = 60
_LEVEL = 6


class _Problem:
    def __init__(self, shape: Shape) -> None:
        zoom = round(shape.n**0.5) // 512
        self.image = np.kron(pywt.data.camera(), np.ones((zoom, zoom))).astype(np.float32)
        rng = np.random.default_rng(0)
        self.rows = np.sort(rng.permutation(shape.n)[: shape.m])
        self.signs = rng.choice([-1, 1], shape.n).astype(np.float32)
        self.y = scipy.fft.dct(self.signs * self.image.ravel(), norm="ortho")[self.rows]

    def psnr(self, picture: Any) -> float:
        error = np.mean((np.ravel(picture) - self.image.ravel()) ** 2)
        return round(float(10 * np.log10(255**2 / error)), 2)


def jaxsparse(shape: Shape, step: float | None = None, steps: int | None = None) -> Workload:
    """With a `step`, it is also told the column norms, as PyLops's tuned step implies them."""
    import jax

    import jaxsparse as js

    problem, ops = _Problem(shape), js.operators
    wavelet = ops.Wavelet(problem.image.shape, "db4", _LEVEL)
    A = ops.PartialDCT(shape.n, problem.rows, problem.signs) @ wavelet
    if step is not None:
        A = A.with_column_norms((shape.m / shape.n) ** 0.5)
    solve = partial(js.iht, A, jax.device_put(problem.y), shape.k, step=step)
    if steps is None:
        history = solve(max_steps=_MOST_STEPS, history=True).history
        assert history is not None
        pairs = zip(history.indices, history.values, strict=True)
        steps = _fewest([problem.psnr(wavelet @ np.bincount(i, v, shape.n)) for i, v in pairs])
    return Workload(
        lambda: solve(max_steps=steps).x.block_until_ready(), lambda x: problem.psnr(wavelet @ x)
    )


def pylops(shape: Shape, solver: str, **options: Any) -> Workload:
    import pylops as pl
    from pylops.optimization import sparsity

    problem, single = _Problem(shape), {"dtype": "float32"}
    wavelet = pl.signalprocessing.DWT2D(
        problem.image.shape, wavelet="db4", level=_LEVEL, **single
    ).H
    A = (
        pl.Restriction(shape.n, problem.rows, **single)
        @ pl.signalprocessing.DCT(shape.n, workers=os.cpu_count(), **single)
        @ pl.Diagonal(problem.signs, **single)
        @ wavelet
    )
    solve: Callable[..., Any] = partial(getattr(sparsity, solver), A, problem.y, tol=0, **options)
    seen: list[float] = []
    solve(niter=_MOST_STEPS, callback=lambda x: seen.append(problem.psnr(wavelet @ x)))
    return Workload(lambda: solve(niter=_fewest(seen))[0], lambda x: problem.psnr(wavelet @ x))


def _fewest(psnrs: list[float]) -> int:
    return next((i + 1 for i, psnr in enumerate(psnrs) if psnr >= TARGET_PSNR), _MOST_STEPS)
