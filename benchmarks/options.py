"""What each option costs, over the plain real call of the same solver."""

import os
from collections.abc import Iterator
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np

from benchmarks.problems import Problems, Shape, Workload
from benchmarks.racing import Contender, Result, measure, medians, race
from benchmarks.tables import MANY

NEIGHBOURS = [Shape(128, 512, 12, 3000), Shape(500, 1500, 48, 504)]
CHANNELS, GROUP_SIZE = 8, 4
_ROUNDS = 3
_TITLES = {
    "complex": "complex",
    "nonnegative": "`nonnegative`",
    "keep": "`keep`, one atom",
    "groups": f"`groups` of {GROUP_SIZE}",
    "joint": f"`joint`, {CHANNELS} channels to a problem",
    "gradient": "with the gradient in A and y",
}
_OPTIONS = {
    "omp": list(_TITLES),
    "htp": ["complex", "nonnegative", "keep", "groups", "joint"],
    "subspace_pursuit": ["complex", "keep", "groups", "joint"],
}


def draw(shape: Shape, option: str | None) -> Problems:
    """As many signals and non-zeros as `shape` says, with the structure that the option needs."""
    (m, n, k, signals), rng = shape[:4], np.random.default_rng(0)

    def normal(*size: int) -> np.ndarray:
        real, imaginary = rng.standard_normal((2, *size), dtype=np.float32)
        return real + 1j * imaginary if option == "complex" else real

    A = normal(m, n)
    A /= np.linalg.norm(A, axis=0)
    size, channels = GROUP_SIZE if option == "groups" else 1, CHANNELS if option == "joint" else 1
    priorities = rng.random((signals // channels, n // size))
    priorities[:, 0] -= option == "keep"
    blocks = priorities.argsort(axis=1)[:, : k // size].repeat(channels, axis=0)
    indices = (size * blocks[:, :, None] + np.arange(size)).reshape(signals, k)
    values = abs(normal(signals, k)) if option == "nonnegative" else normal(signals, k)
    y = np.stack([A[:, atoms] @ x for atoms, x in zip(indices, values, strict=True)])
    return Problems(A, y, indices, values)


def jaxsparse(shape: Shape, solver: str, option: str | None) -> Workload:
    import jax

    import jaxsparse as js

    problems, k = draw(shape, option), shape.k // (GROUP_SIZE if option == "groups" else 1)
    own: Any = {"nonnegative": True, "keep": [0], "groups": GROUP_SIZE, "joint": True}
    solve = partial(getattr(js, solver), k=k, **{o: own[o] for o in own if o == option})
    A, y = jax.device_put((problems.A, problems.y))
    if option == "gradient":
        return _gradient(solve, problems, A, y)
    if option == "joint":
        solve, y = jax.vmap(solve, (None, 0)), y.reshape(-1, CHANNELS, shape.m)  # type: ignore[assignment]
    return Workload(
        lambda: solve(A, y).x.block_until_ready(),
        lambda x: problems.recovered(np.asarray(x).reshape(-1, shape.n)),
    )


def _gradient(solve: Any, problems: Problems, A: Any, y: Any) -> Workload:
    """Of ‖x‖², under `jit`. It is scored by the closed forms at the true x."""
    import jax

    gradient = jax.jit(jax.grad(lambda A, y: (solve(A, y).x ** 2).sum(), (0, 1)))

    def score(found: Any) -> int:
        of_A, of_y = map(np.asarray, found)
        x = np.asarray(solve(A, y).x)
        if np.linalg.norm(of_A + of_y.T @ x) > 0.01 * np.linalg.norm(of_A):  # as residuals vanish
            return 0
        truths = zip(problems.indices, problems.values, strict=True)
        expected = np.stack([2 * values @ np.linalg.pinv(problems.A[:, S]) for S, values in truths])
        errors, sizes = (np.linalg.norm(v, axis=1) for v in (of_y - expected, expected))
        return int((errors <= 0.01 * sizes).sum())

    return Workload(lambda: jax.block_until_ready(gradient(A, y)), score)


def spams(shape: Shape) -> Workload:
    import spams

    problems = draw(shape, "joint")
    A, y = np.asfortranarray(problems.A), problems.y.T
    starts = np.arange(0, shape.signals, CHANNELS, dtype=np.int32)
    solve = partial(spams.somp, y, A, starts, L=shape.k, eps=0.0, numThreads=os.cpu_count())
    return Workload(lambda: solve().toarray().T, problems.recovered)


def race_somp() -> Iterator[str]:
    shape, peers = MANY._replace(signals=500 * CHANNELS), dict[str, list[Contender]]()
    if find_spec("spams"):
        peers["SPAMS"] = [partial(measure, "options.spams", shape, blas_threads=b) for b in (0, 1)]
    ours = partial(measure, "options.jaxsparse", shape, solver="omp", option="joint")
    return race({"`somp`, 256×1024, k = 32, 500 problems of 8 channels": ours}, peers, _ROUNDS)


def table(shapes: list[Shape]) -> Iterator[str]:
    for shape in shapes:
        title = f"{shape.m}×{shape.n}, {shape.k} non-zeros, {shape.signals} signals"
        yield f"\n| {title} | Time (ms) | Ratio | Compile (s) | Ratio | Recovered |"
        yield "|---" * 6 + "|"
        for solver, options in _OPTIONS.items():
            run = partial(measure, "options.jaxsparse", shape, solver=solver)
            plain, *others = medians([partial(run, option=o) for o in (None, *options)], _ROUNDS)
            yield _row(f"`{solver}`", plain, plain)
            for option, result in zip(options, others, strict=True):
                yield _row(f"– {_TITLES[option]}", result, plain)


def _row(title: str, result: Result, plain: Result) -> str:
    return (
        f"| {title} | {1e3 * result.seconds:.0f} | {result.seconds / plain.seconds:.1f} "
        f"| {result.compile_seconds:.2f} | {result.compile_seconds / plain.compile_seconds:.1f} "
        f"| {result.recovered} |"
    )
