"""The tables of the compilers' figures, and the check that CI makes on them."""

from collections.abc import Iterator, Sequence

from benchmarks.accelerators import isolation
from benchmarks.problems import Shape
from benchmarks.tables import MANY, SOLVERS

BASELINES = {
    "omp": "plain omp",
    "iht with a step": "plain iht",
    "htp": "plain htp",
    "lasso": "plain lasso",
    "omp, a matrix each": "plain omp, a matrix each",
}
_RACED = ["omp", "iht with a step", "htp", "lasso"]
_OTHERS = [*(name for name in SOLVERS if name not in _RACED), "two_stage", "somp"]
_TRIALS = Shape(200, 800, 32, 256)
_NEARBY = [Shape(128, 512, 12, 3000), Shape(500, 2000, 50, 500)]
_SAMPLE = Shape(128, 256, 16, 128)


def table() -> Iterator[str]:
    yield from _table(MANY, [*_RACED, *_OTHERS, "the gradient of omp", "a training step"])
    yield from _table(_TRIALS, ["omp, a matrix each", "a sweep's chunk"])
    yield from _table(MANY._replace(n=2**16), ["omp, columns on four chips"], on_gpu=False)


def nearby() -> Iterator[str]:
    for shape in _NEARBY:
        yield from _table(shape, _RACED)


def faults() -> Iterator[str]:
    """A step must hold no loop or branch, and write no array near the size of OMP's basis."""
    for platform in ("gpu", "tpu"):
        for step in isolation.compiled(platform, _SAMPLE[:4], _RACED):
            print(platform, step, flush=True)
            name = f"{step['name']} on a {platform}"
            if step["predicates"] != 1:
                yield f"{name} has {step['predicates']} loops and branches, and should have one"
            # A fit gathers its atoms, which are not part of the state.
            per_signal = _SAMPLE.k * _SAMPLE.m // (1 if step["name"] == "htp" else 2)
            if step["largest_write"] > _SAMPLE.signals * per_signal:
                yield f"{name} writes an array of {step['largest_write']} numbers in each step"


def _table(shape: Shape, names: Sequence[str], on_gpu: bool = True) -> Iterator[str]:
    if reason := isolation.obstacle():
        yield f"\nSkipping the accelerators: {reason}."
        return
    yield (
        f"\n| {shape.m}×{shape.n}, k = {shape.k}, {shape.signals} signals "
        "| TPU: cycles (1000s) | Sorts, factorisations, gathers | Scratch (MiB) | Compile (s) "
        "| GPU: kernels | Predicates | Scratch (MiB) | Compile (s) |\n" + "|---" * 9 + "|"
    )
    cases = [case for name in names for case in (name, BASELINES.get(name)) if case]
    # One after the other, so that neither slows the other's compiling.
    gpu = list(isolation.compiled("gpu", shape[:4], cases)) if on_gpu else []
    for i, tpu in enumerate(isolation.compiled("tpu", shape[:4], cases)):
        uncounted = "{sorts}, {factorisations}, {gathers}".format(**tpu)
        cells = [tpu["name"], round(tpu["cycles"] / 1000), uncounted, *_resources(tpu)]
        cells += [gpu[i]["kernels"], gpu[i]["predicates"], *_resources(gpu[i])] if gpu else [""] * 4
        yield "| " + " | ".join(map(str, cells)) + " |"


def _resources(figures: dict[str, float]) -> tuple[int, str]:
    return round(figures["scratch"] / 2**20), f"{figures['seconds']:.1f}"
