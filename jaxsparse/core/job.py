"""A solve as the primitive sees it: what is fixed when compiling, and the arrays."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from jaxsparse.core.algorithm import Algorithm
from jaxsparse.core.grid import Grid
from jaxsparse.core.loop import Settings
from jaxsparse.core.placement import Placement
from jaxsparse.core.problem import Request
from jaxsparse.core.scaling import Source
from jaxsparse.core.solution import History, Solution


class Operands(NamedTuple):
    source: Source
    request: Request
    indexed: Array | None = None  # the traced A that an index in `source` stands for


@dataclass(frozen=True)
class Job:
    algorithm: Algorithm
    settings: Settings
    shape: tuple[int, int]  # of A
    structure: Any  # that of the `Operands`, whose leaves are the primitive's arguments
    grid: Grid
    native: str  # which kernels to use, as in JAXSPARSE_NATIVE; "0" if none covers the job
    placement: Placement | None = None  # where concrete arrays lay; traced ones show it themselves

    def operands(self, leaves: Any) -> Operands:
        return jax.tree.unflatten(self.structure, leaves)

    def solution(self, fields: Any) -> Solution:
        has_history = self.settings.history_rows is not None
        return jax.tree.unflatten(_solution_structure(self.shape[1], has_history), fields)

    def slots(self, operands: Operands) -> int:
        keep, n = operands.source.keep, self.shape[1]
        return min(self.algorithm.slots(n) + (0 if keep is None else keep.shape[-1]), n)

    def fields(self, leaves: Any) -> list[tuple[tuple[int, ...], np.dtype]]:
        """The shape and dtype of each leaf of the solution, with no step traced."""
        operands = self.operands(leaves)
        y, slots = operands.request.y, self.slots(operands)
        each = (*self.grid.sizes(leaves), *(y.shape[-2:-1] if self.settings.joint else ()))
        real, integer = np.finfo(y.dtype).dtype, np.dtype(np.int32)
        in_slots = (integer, y.dtype, np.dtype(bool))
        fields = [((*each, slots), dtype) for dtype in in_slots]
        fields += [(each, dtype) for dtype in (real, integer, integer)]
        if (rows := self.settings.history_rows) is not None:
            fields += [((*each, rows), real), *(((*each, rows, slots), d) for d in in_slots)]
        return fields


@lru_cache  # an Equinox module takes longer to construct than a small solve takes
def _solution_structure(n: int, has_history: bool) -> Any:
    leaf: Any = 0
    history = History(leaf, leaf, leaf, leaf) if has_history else None
    return jax.tree.structure(Solution(leaf, leaf, leaf, leaf, leaf, leaf, history, n))
