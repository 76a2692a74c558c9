"""Learning a dictionary, denoising and inpainting, on 8×8 patches of photographs."""

from collections.abc import Callable, Iterator
from importlib.util import find_spec
from typing import Any

import numpy as np
import pywt

import jaxsparse as js
from benchmarks.problems import Shape, Workload
from benchmarks.racing import measure

LEARNING = Shape(64, 256, 5, 50_000)
INPAINTING = Shape(64, 256, 8, 255_025)
SIDE, UNSEEN, SIGMA = 8, 10_000, 25


def table() -> Iterator[str]:
    learners: list[tuple[str, str, dict[str, Any]]] = [
        ("`dictionary`", "jaxsparse", {}),
        ("the same, 40 steps", "jaxsparse", {"steps": 40}),
        ("K-SVD, 15 steps", "jaxsparse", {"method": "ksvd", "steps": 15}),
        ("SPAMS `trainDL`, OMP, 200 batches", "spams", {"mode": 3, "lambda1": 5, "iter": 200}),
        ("SPAMS `trainDL`, lasso, 100 batches", "spams", {"mode": 2, "lambda1": 0.1, "iter": 100}),
        ("SPAMS `trainDL`, lasso, 400 batches", "spams", {"mode": 2, "lambda1": 0.1, "iter": 400}),
        ("scikit-learn, one epoch", "sklearn", {}),
    ]
    rows = [(f"learn: {title}", "learning", LEARNING, by, own) for title, by, own in learners]
    rows.append(("denoise: DCT", "denoising", LEARNING, "jaxsparse", {"learns": False}))
    rows.append(("denoise: learned", "denoising", LEARNING, "jaxsparse", {"learns": True}))
    rows.append(("inpaint: `omp`", "inpainting", INPAINTING, "jaxsparse", {}))
    rows.append(("inpaint: SPAMS `ompMask`", "inpainting", INPAINTING, "spams", {}))
    yield "\n| Job | camera (dB) | Time (s) | Compile (s) | ascent (dB) | Time (s) |"
    yield "|---|---|---|---|---|---|"
    for title, job, shape, by, own in rows:
        if find_spec(by):
            camera, ascent = (
                measure(f"dictionaries.{job}", shape, photograph=photograph, by=by, **own)
                for photograph in ("camera", "ascent")
            )
            yield (
                f"| {title} | {camera.recovered:.2f} | {camera.seconds:.2f} | "
                f"{camera.compile_seconds:.1f} | {ascent.recovered:.2f} | {ascent.seconds:.2f} |"
            )


def learning(shape: Shape, photograph: str, by: str, **options: Any) -> Workload:
    """Scored on unseen patches, which `js.omp` codes for every contender."""
    patches = np.random.default_rng(0).permutation(_patches(_image(photograph)))
    patches -= patches.mean(axis=1, keepdims=True)
    Y, unseen = patches[: shape.signals], patches[shape.signals :][:UNSEEN]

    def ours() -> Any:
        import jax

        key = jax.random.key(0)
        return js.learn.dictionary(Y, shape.n, shape.k, key=key, progress=False, **options)[0]

    def by_spams() -> Any:
        import spams

        return spams.trainDL(Y.T, K=shape.n, verbose=False, **options)

    def by_sklearn() -> Any:
        from sklearn.decomposition import MiniBatchDictionaryLearning

        learner = MiniBatchDictionaryLearning(shape.n, alpha=0.1, max_iter=1, random_state=0)
        return learner.set_params(max_no_improvement=None, tol=0).fit(Y).components_.T

    runs: dict[str, Callable[[], Any]] = {
        "jaxsparse": ours,
        "spams": by_spams,
        "sklearn": by_sklearn,
    }
    return Workload(
        lambda: np.asarray(runs[by]()), lambda A: _psnr(js.omp(A, unseen, shape.k).x @ A.T, unseen)
    )


def denoising(shape: Shape, photograph: str, by: str, learns: bool) -> Workload:
    """From the noisy image to the estimate, learning included."""
    import jax

    image, sigma = _image(photograph), SIGMA / 255
    noisy = image + sigma * np.random.default_rng(0).standard_normal(image.shape)
    patches, atol = js.operators.Patches(image.shape, SIDE), 1.15 * SIDE * sigma

    def run() -> Any:
        Y, A = patches.extract(noisy), js.operators.overcomplete_dct((SIDE, SIDE), shape.n)
        means, key = Y.mean(axis=1, keepdims=True), jax.random.key(0)
        if learns:
            A = js.learn.dictionary(Y - means, shape.n, atol=atol, key=key, progress=False)[0]
        return np.asarray(patches.average(js.omp(A, Y - means, atol=atol).x @ A.T + means))

    return Workload(run, lambda found: _psnr(found, image))


def inpainting(shape: Shape, photograph: str, by: str) -> Workload:
    """Only the coding is timed. Each patch loses the mean of its observed pixels first."""
    image, A = _image(photograph), np.asarray(js.operators.overcomplete_dct((SIDE, SIDE), shape.n))
    observed = _patches(np.random.default_rng(0).random(image.shape) < 0.5)
    means = np.mean(_patches(image), axis=1, where=observed, keepdims=True)
    Y = np.where(observed, _patches(image) - means, 0)

    def ours() -> Any:
        solution = js.omp(A, Y, shape.k, observed=observed)
        solution.status.block_until_ready()
        return solution

    def by_spams() -> Any:
        import spams

        return spams.ompMask(Y.T, np.asfortranarray(A), observed.T, L=shape.k, eps=0.0, lambda1=0.0)

    def score(codes: Any) -> float:
        x = codes.x if by == "jaxsparse" else codes.T
        return _psnr(js.operators.Patches(image.shape, SIDE).average(x @ A.T + means), image)

    return Workload(ours if by == "jaxsparse" else by_spams, score)


def _image(name: str) -> np.ndarray:
    return getattr(pywt.data, name)().astype(np.float32) / 255


def _patches(image: np.ndarray) -> np.ndarray:
    return np.lib.stride_tricks.sliding_window_view(image, (SIDE, SIDE)).reshape(-1, SIDE**2)


def _psnr(found: Any, truth: np.ndarray) -> float:
    return float(-10 * np.log10(np.mean((np.asarray(found) - truth) ** 2)))
