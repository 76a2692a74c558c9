"""The workloads, each as the rows of a Markdown table."""

import math
from collections.abc import Iterator
from functools import partial
from importlib.util import find_spec
from typing import Any

from benchmarks.photograph import TARGET_PSNR
from benchmarks.problems import Shape
from benchmarks.racing import Contender, best, measure, race

MANY = Shape(256, 1024, 32, 1000)
FEW = MANY._replace(signals=200)
TRIALS = Shape(400, 2000, 40, 100, own_matrices=True)
PHOTO = Shape(512**2 // 4, 512**2, 5000, 1)
LARGE = Shape(1800, 40_000, 150, 1)
HUGE = Shape(500, 500_000, 50, 8)
DIGITS = Shape(1800, 40_000, 220, 20)
SMALL = [
    Shape(64, 256, 8, 20_000),
    Shape(128, 512, 12, 3000),
    Shape(128, 512, 12, 3000, dtype="float64"),
]
NEIGHBOURS = [Shape(81, 324, 9, 7001), Shape(250, 1000, 30, 777), Shape(500, 1500, 50, 500)]
NEW = Shape(100, 400, 10, 100)
SOLVERS = (
    *("ost", "mp", "omp", "ols", "romp", "cosamp", "subspace_pursuit", "iht", "htp", "ompr"),
    *("stomp", "foba", "half_thresholding"),
    *("reweighted_l1", "irls"),
    *("basis_pursuit", "tuned_ist", "tuned_iht", "tuned_two_stage", "vamp"),
)
NOISY_ROUNDS = 5  # for workloads that stream large matrices through a shared cache
CR_SPARSE_NAMES = {"cosamp": "cosamp", "subspace_pursuit": "sp", "iht": "iht", "htp": "htp"}


def race_omp(shape: Shape, with_scikit_learn: bool = True) -> Iterator[str]:
    m, n, k, signals, own_matrices, dtype = shape
    peers: dict[str, list[Contender]] = {}
    if with_scikit_learn and find_spec("sklearn"):
        choices = (
            [False] if own_matrices or signals == 1 else [False, True]
        )  # a Gram matrix needs sharing
        peers["scikit-learn"] = [
            partial(measure, "scikit_learn", shape, precompute=p) for p in choices
        ]
    if find_spec("spams"):
        peers["SPAMS"] = [partial(measure, "spams", shape, blas_threads=b) for b in (0, 1)]
    kind = "trials under `jit(vmap)`" if own_matrices else "signal" + "s" * (signals > 1)
    title = f"`omp`, {m}×{n}, k = {k}, {signals} {kind}"
    title += f", {dtype}" * (dtype != "float32")
    ours: dict[str, Contender] = {title: partial(measure, "jaxsparse", shape, solver="omp")}
    if signals > 1 and not own_matrices:
        ours["The same under `jit`"] = partial(ours[title], jit=True)  # type: ignore[call-arg]
    return race(ours, peers, NOISY_ROUNDS if own_matrices else 3 if signals > 1 else 1)


def race_success_rate() -> Iterator[str]:
    peers: dict[str, list[Contender]] = {}
    if find_spec("sklearn"):
        peers["NumPy and scikit-learn"] = [
            partial(measure, "trials.scikit_learn", TRIALS, blas_threads=b) for b in (0, 1)
        ]
    title = "`success_rate(omp)`, 400×2000, k = 40, 100 trials, drawing included"
    return race({title: partial(measure, "trials.jaxsparse", TRIALS)}, peers)


def race_thresholding(cr_sparse_python: str | None) -> Iterator[str]:
    for solver, their_name in CR_SPARSE_NAMES.items():
        peers: dict[str, list[Contender]] = {}
        if cr_sparse_python:
            settings: list[dict[str, Any]] = {
                "iht": [{"normalized": True}],
                "htp": [{"normalized": True}, {"normalized": False}],
            }.get(solver, [{}])
            # One BLAS thread, as its old JAX needs; XLA still has every core.
            peers["cr-sparse"] = [
                partial(
                    measure, "cr_sparse", FEW, cr_sparse_python, 1, solver=their_name, **options
                )
                for options in settings
            ]
        ours = partial(measure, "jaxsparse", FEW, solver=solver, rtol=1e-4)
        yield from race({f"`{solver}`, 256×1024, k = 32, 200 signals": ours}, peers)


def race_basis_pursuit() -> Iterator[str]:
    ours = partial(measure, "jaxsparse", FEW, solver="basis_pursuit")
    peers: dict[str, list[Contender]] = {"SciPy's `linprog`": [partial(measure, "linprog", FEW)]}
    return race({"`basis_pursuit`, 256×1024, 32 non-zeros, 200 signals": ours}, peers)


def new_shapes() -> Iterator[str]:
    yield "\n| A new shape near 100×400, k = 10, 100 signals | Time (ms) | Ratio | Recovered |"
    yield "|---|---|---|---|"
    results = {
        f"`{solver}`": measure("new_shapes.jaxsparse", NEW, solver=solver)
        for solver in ("omp", "htp", "subspace_pursuit", "cosamp", "iht")
    }
    peer = None
    if find_spec("sklearn"):
        peer = best(measure("new_shapes.scikit_learn", NEW, precompute=p) for p in (False, True))
        results["scikit-learn's `orthogonal_mp`"] = peer
    for title, result in results.items():
        ratio = f"{result.seconds / peer.seconds:.2f}" if peer else ""
        yield f"| {title} | {1e3 * result.seconds:.0f} | {ratio} | {result.recovered} |"


def every_solver() -> Iterator[str]:
    yield "\n| Solver, 256×1024, k = 32 | One signal (ms) | Each of 200 (ms) | Recovered of 200 |"
    yield "|---|---|---|---|"
    for solver in SOLVERS:
        one, many = (measure("jaxsparse", FEW._replace(signals=s), solver=solver) for s in (1, 200))
        times = f"{1e3 * one.seconds:.1f} | {1e3 * many.seconds / FEW.signals:.2f}"
        yield f"| `{solver}` | {times} | {many.recovered} |"


def compiling() -> Iterator[str]:
    yield "\n| Compiling, 1024×2048, 128 signals | k = 16 (s) | k = 256 (s) | Ratio |"
    yield "|---|---|---|---|"
    for solver in ("omp", "htp"):
        small, large = (
            measure("jaxsparse", Shape(1024, 2048, k, 128), solver=solver).compile_seconds
            for k in (16, 256)
        )
        yield f"| `{solver}` | {small:.2f} | {large:.2f} | {large / small:.2f} |"


def growth() -> Iterator[str]:
    yield "\n| `omp`, k = 32 | Per signal (µs) | Peak memory (GB) | Recovered |"
    yield "|---|---|---|---|"
    for n, signals in ((1024, 10_000), (1024, 100_000), (100_000, 64)):
        result = measure("jaxsparse", MANY._replace(n=n, signals=signals), solver="omp")
        yield (
            f"| 256×{n}, {signals} signals | {1e6 * result.seconds / signals:.0f} "
            f"| {result.peak_bytes / 1e9:.2f} | {result.recovered} |"
        )


def trial_growth() -> Iterator[str]:
    yield "\n| `success_rate(omp)`, 400×2000, k = 40 | Per trial (ms) | Peak memory (GB) |"
    yield "|---|---|---|"
    for trials in (1000, 10_000):
        result = measure("trials.jaxsparse", TRIALS._replace(signals=trials))
        yield (
            f"| {trials} trials | {1e3 * result.seconds / trials:.1f} "
            f"| {result.peak_bytes / 1e9:.2f} |"
        )


def photograph() -> Iterator[str]:
    yield "\n| 512×512 photograph, to 26 dB | Time (ms) | PSNR (dB) | Peak memory (GB) |"
    yield "|---|---|---|---|"
    ours, theirs = (partial(measure, f"photograph.{who}", PHOTO) for who in ("jaxsparse", "pylops"))
    soft = {"threshkind": "soft-percentile", "perc": 5}
    hard = {"threshkind": "hard-percentile", "perc": 1.5}
    rows: dict[str, list[Contender]] = {
        "`iht`, at its defaults": [ours],
        "`iht`, tuned": [
            partial(measure, "photograph.jaxsparse", PHOTO._replace(k=k), step=step)
            for k, step in ((5000, 0.75), (4000, 0.75), (4000, 0.8125), (3500, 0.875))
        ],
    }
    if find_spec("pylops"):
        for title, solvers in (
            ("step 1/‖A‖²", [("ista", soft, 1), ("fista", soft, 1)]),
            (
                "tuned",
                [("ista", soft, 3.5), ("ista", soft, 4), ("ista", hard, 3), ("fista", soft, 2)],
            ),
        ):
            rows[f"PyLops, {title}"] = [
                partial(theirs, solver=solver, alpha=alpha, **threshold)
                for solver, threshold, alpha in solvers
            ]

    def seconds(run: Contender) -> float:
        result = run()
        return result.seconds if result.recovered >= TARGET_PSNR else math.inf

    fastest = [min(runs, key=seconds) if runs[1:] else runs[0] for runs in rows.values()]
    rounds = zip(*([run() for run in fastest] for _ in range(3)), strict=True)
    for title, results in zip(rows, rounds, strict=True):
        result = sorted(results)[1]
        yield (
            f"| {title} | {1e3 * result.seconds:.0f} | {result.recovered} "
            f"| {result.peak_bytes / 1e9:.2f} |"
        )
    yield "\n| `iht` with a fixed step | Per step (ms) | Peak memory (GB) |\n|---|---|---|"
    for zoom in (1, 2):
        shape = Shape(zoom**2 * PHOTO.m, zoom**2 * PHOTO.n, zoom**2 * PHOTO.k, 1)
        result = measure("photograph.jaxsparse", shape, step=0.5, steps=20)
        side = 512 * zoom
        yield f"| {side}×{side} | {50 * result.seconds:.1f} | {result.peak_bytes / 1e9:.2f} |"


def indexes() -> Iterator[str]:
    yield from _against_exact(
        "`ompr`, 500×500,000, k = 50",
        "Residual",
        partial(measure, "search.ompr", HUGE),
        ["LSH", "SignScan", "Pool"],
        {
            "none, no steps after the start": {"max_steps": 0},
            "none, `htp` at step ½": {"l": 50, "step": 0.5},
        },
    )
    if find_spec("mlxtend"):
        run = partial(measure, "search.digits", DIGITS)
        kinds = ["Pool", "SignScan"]
        yield from _against_exact(
            "`iht`, padded MNIST, 1800×40,000", "Digits of 20", run, kinds, {}
        )


def _against_exact(
    title: str, score: str, run: Any, kinds: list[str], others: dict[str, dict[str, Any]]
) -> Iterator[str]:
    yield f"\n| {title} | Each (ms) | Speed-up | {score} | Build (s) | Paid after | Peak (GB) |"
    yield "|---" * 7 + "|"
    rows = {"none": {}, **{kind: {"index": kind} for kind in kinds}, **others}
    results = {name: run(**options) for name, options in rows.items()}
    for name, result in results.items():
        each, exact = (r.seconds / run.args[1].signals for r in (result, results["none"]))
        build = result.build_seconds
        paid = (
            f"{build:.1f} | {math.ceil(build / (exact - each))}" if build and each < exact else "|"
        )
        yield (
            f"| {name} | {1e3 * each:.0f} | {exact / each:.1f}× | {result.recovered} | {paid} "
            f"| {result.peak_bytes / 1e9:.2f} |"
        )


def queries() -> Iterator[str]:
    yield "\n| One query, m = 500 | n = 50,000 (ms) | n = 500,000 (ms) | Ratio |\n|---|---|---|---|"
    for index in ("LSH", "DCI"):
        small, large = (
            measure("search.queries", HUGE._replace(n=n, signals=100), index=index).seconds * 10
            for n in (50_000, 500_000)
        )
        yield f"| {index} | {small:.2f} | {large:.2f} | {large / small:.1f} |"


def devices() -> Iterator[str]:
    yield "\n| Sweep of 6000 solves at 200×800 | Time (s) | Successes |\n|---|---|---|"
    for count in (1, 2):
        result = measure("trials.sweep", Shape(200, 800, 14, 400), devices=count)
        title = "one CPU device, with a thread for each core" if count == 1 else "two CPU devices"
        yield f"| {title} | {result.seconds:.2f} | {result.recovered} |"


def reading() -> Iterator[str]:
    yield "\n| A 2000×5000 CSV | Time (s) | Right |\n|---|---|---|"
    for title, ours in (("js.files.read", True), ("numpy.loadtxt", False)):
        result = measure("files.csv", Shape(2000, 5000, 0, 0), ours=ours)
        yield f"| `{title}` | {result.seconds:.2f} | {'yes' if result.recovered else 'no'} |"
