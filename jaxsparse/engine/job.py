"""A checked call, as what is fixed when compiling and the arrays."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int

from jaxsparse.engine.fields import Outline
from jaxsparse.engine.grid import Flattening, Grid
from jaxsparse.engine.placement import Placement
from jaxsparse.engine.solution import History, Solution
from jaxsparse.operators.algebra import Operator
from jaxsparse.steps.algorithm import Answer
from jaxsparse.steps.groups import Groups
from jaxsparse.steps.supports import Support


@dataclass(frozen=True)
class Settings:
    """What is fixed when compiling."""

    algorithm: Outline
    answer: Answer  # the algorithm's, unless `whiten` ends it with a fit
    shape: tuple[int, int]  # of A
    max_k: int  # besides the kept atoms
    slots: int  # of the iterate
    widest_support: int
    expected_steps: int
    normalize: bool
    renormalize: bool  # the parts of the atoms outside the kept ones' span
    even_groups: bool  # whether a group's atoms share one scale, as a penalty on its norm needs
    whiten: bool
    fits_to_stop: bool  # whether each whitened step must be tried against the tolerance
    keep_best: bool
    history_rows: int | None  # None if no history is kept
    joint: bool  # whether the rows of y are channels with one support
    nonnegative: bool  # whether fits and thresholds keep x ≥ 0
    stops_short: bool  # whether a tolerance may end it before the limit that it nears
    step_bound: int | None  # on `max_steps`, where the steps may have to be differentiated


class Source(NamedTuple):
    """What the signals of a batch share."""

    A: Inexact[Array, "m n"] | Operator
    keep: Support | None = None
    groups: Groups | None = None


class Request(NamedTuple):
    """What may differ between the signals of a batch, in the caller's scale."""

    y: Inexact[Array, "*batch m"]
    k: Int[Array, "*batch"]
    max_steps: Int[Array, "*batch"]
    x0: Inexact[Array, "*batch n"] | None = None
    atol: Float[Array, "*batch"] | None = None
    rtol: Float[Array, "*batch"] | None = None
    parameters: tuple[Array, ...] = ()  # the arrays among the algorithm's fields
    valid: Bool[Array, "*batch"] | None = None  # whether the checks that the call traced hold
    observed: Bool[Array, "*batch m"] | None = None  # y is 0 elsewhere


class Operands(NamedTuple):
    source: Source
    request: Request
    indexed: Array | None = None  # the traced A that an index in `source` stands for


@dataclass(frozen=True)
class Job:
    """The static argument of the primitive, whose others are the leaves of the `Operands`."""

    settings: Settings
    structure: Any  # that of the operands
    grid: Grid
    native: str  # which kernels to use, as in JAXSPARSE_NATIVE; "0" if none covers the job
    placement: Placement | None = None  # where concrete arrays lay; traced ones show it themselves

    def operands(self, leaves: Any) -> Operands:
        return jax.tree.unflatten(self.structure, leaves)

    def flattened(self, leaves: Any) -> tuple[Flattening, Operands]:
        """The operands with an axis of matrices and one of signals in place of the grid's."""
        matrix_leaves = len(jax.tree.leaves(self.operands(leaves).source))
        flattening = Flattening.of(self.grid, leaves, matrix_leaves)
        return flattening, self.operands(flattening.flattened(leaves))

    def solution(self, fields: Any) -> Solution:
        n, has_history = self.settings.shape[1], self.settings.history_rows is not None
        return jax.tree.unflatten(_solution_structure(n, has_history), fields)

    def slots(self, operands: Operands) -> int:
        """Those of the solution, where the kept atoms come first."""
        keep, n = operands.source.keep, self.settings.shape[1]
        return min(self.settings.slots + (0 if keep is None else keep.shape[-1]), n)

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
