"""Whether a CPU kernel takes a call, and the call in that kernel's terms."""

import dataclasses
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from jaxsparse.basics import primitives
from jaxsparse.engine.grid import Flattening
from jaxsparse.engine.job import Job, Operands, Settings
from jaxsparse.native import calls, coverage, loader
from jaxsparse.operators.algebra import Operator
from jaxsparse.steps.index import Searchable


def usable_kernels() -> loader.Kernels:
    # A kernel that could not be kept out of an export is not used at all.
    if not primitives.SHOWS_EXPORTS:
        return loader.Kernels(None, f"JAX {jax.__version__} does not tell when it exports")
    return loader.kernels(loader.setting())


@lru_cache(maxsize=256)
def refusal(settings: Settings, structure: Any, dtype: np.dtype) -> str | None:
    """Why no kernel takes a call whose operands have this structure, or None if one does."""
    kind = settings.algorithm.kind
    operands = jax.tree.unflatten(structure, [True] * structure.num_leaves)
    if isinstance(operands.source.A, Searchable):
        return "no kernel takes an index"
    if isinstance(operands.source.A, Operator):
        return "no kernel takes an operator or a sparse matrix"
    if (method := _method(settings)) is None:
        return getattr(kind, "_why_no_kernel", f"{kind.__name__} has no kernel")
    (m, n), used = settings.shape, set(_in_use(settings, operands))
    used |= {"complex"} if dtype.kind == "c" else set()
    used |= {"tall_whiten"} if settings.whiten and m > n else set()
    if refused := sorted(used - coverage.TAKEN_BY[method]):
        words = (coverage.IN_WORDS.get(name, name) for name in refused)
        return f"the kernel of {kind.__name__} does not take {', nor '.join(words)}"
    return None


def by_kernel(kernels: loader.Kernels, job: Job, leaves: Sequence[Array]) -> list[Array]:
    """The leaves of the solution."""
    (flattening, operands), settings = job.flattened(leaves), job.settings
    given, n, groups = _in_use(settings, operands), settings.shape[1], operands.source.groups
    if groups is not None and groups.count < n:
        given["group_count"] = groups.count
    elif groups is not None:  # they only say that channels share each atom
        del given["labels"]
    method, shape = _method(settings), shape_of(job, flattening, operands)
    assert method is not None
    found, each = calls.solve(kernels, method, shape, given), len(job.grid.axes)
    return [
        flattening.restored(field.reshape(*flattening.shape, *expected[each:]))
        for field, (expected, _) in zip(found, job.fields(leaves), strict=True)
    ]


def shape_of(job: Job, flattening: Flattening, operands: Operands) -> calls.Shape:
    (matrices, signals), (m, n) = flattening.shape, job.settings.shape
    channels = operands.request.y.shape[-2] if job.settings.joint else 1
    return calls.Shape(matrices, signals, m, n, channels, job.slots(operands))


def _method(settings: Settings) -> str | None:
    return vars(settings.algorithm.kind).get("_kernel")


def _in_use(settings: Settings, operands: Operands) -> dict[str, Any]:
    """Every field of the call and of its algorithm that is neither None nor False, by its name."""
    algorithm = settings.algorithm.filled(operands.request.parameters)
    fields = {name: value for name, value in vars(settings).items() if name != "algorithm"}
    request = operands.request._replace(parameters=None)  # type: ignore[arg-type]
    named = [*fields.items(), *_fields(operands._replace(request=request)), *_fields(algorithm)]
    return {name: value for name, value in named if value is not None and value is not False}


def _fields(node: Any, name: str = "") -> Iterator[tuple[str, Any]]:
    """Those of nested dataclasses and named tuples, static ones too."""
    if dataclasses.is_dataclass(node):
        names = [field.name for field in dataclasses.fields(node)]
    elif not (names := getattr(node, "_fields", [])):
        yield name, node
    for inner in names:
        yield from _fields(getattr(node, inner), inner)
