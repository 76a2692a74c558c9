"""The gradient step of `iht`, `htp` and `ompr`, with a schedule of step sizes and momenta."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact, Int

from jaxsparse import extend as ex
from jaxsparse.extend import Data, Dictionary, Problem, State


class Memory(NamedTuple):
    """A solve has come back to an earlier state only if these agree too."""

    phase: Int[Array, ""] | None  # the place in the schedules, unless both are constant
    before: ex.Sparse | None  # the iterate before this one, if there is momentum
    dense: Inexact[Array, " n"] | None = None  # x, where a step has it in that form anyway


class Descent(NamedTuple):
    """z = x + step·Aᴴr + momentum·(x − the x before)."""

    steps: Float[Array, " steps"]
    momenta: Float[Array, " momenta"] | None

    @staticmethod
    def of(step: Data, momentum: Data) -> "Descent":
        momenta = ex.schedule_parameter("momentum", momentum, signed=True)
        is_zero = isinstance(momenta, np.ndarray) and not momenta.any()
        return Descent(ex.schedule_parameter("step", step), None if is_zero else momenta)

    @property
    def period(self) -> int:
        return math.lcm(*(len(schedule) for schedule in self if schedule is not None))

    def is_valid(self) -> Bool[ArrayLike, ""]:
        finite = True if self.momenta is None else jnp.isfinite(self.momenta).all()
        return ex.in_range(self.steps) & jnp.asarray(finite)

    def started(self, A: Dictionary, state: State) -> State:
        phase = jnp.int32(0) if self.period > 1 else None
        return state.with_own(
            Memory(phase, None if self.momenta is None else state.x, _dense(A, state.x))
        )

    def step_size(self, A: Dictionary, state: State) -> Float[Array, ""]:
        return _now(self.steps, state.own) * A.unit_step

    def moved(
        self, A: Dictionary, problem: Problem, state: State, size: Float[Array, ""]
    ) -> Inexact[Array, " n"]:
        x, n = state.x, A.shape[1]
        move = size * ex.correlations(A, problem, state)
        z = x.added_to(move) if state.own.dense is None else state.own.dense + move
        if self.momenta is None:
            return z
        return z + _now(self.momenta, state.own) * (x.dense(n) - state.own.before.dense(n))

    def followed(self, A: Dictionary, old: State, new: State, dense: Array | None = None) -> State:
        """`new`, with its memory of `old`. `dense` is its x, if the step has that already."""
        phase = (old.own.phase + 1) % self.period if self.period > 1 else None
        before = None if self.momenta is None else old.x
        return new.with_own(Memory(phase, before, _dense(A, new.x) if dense is None else dense))

    def allows(self, lookups: ex.Lookups) -> ex.Lookups | None:
        """None with momentum, since the iterate before would need its atoms numbered anew."""
        return lookups if self.momenta is None else None


def without_dense_x(state: State) -> State:
    """For `repeats`, which need not compare x twice."""
    return state.with_own(state.own._replace(dense=None))


def _dense(A: Dictionary, x: ex.Sparse) -> Inexact[Array, " n"] | None:
    return x.dense(A.shape[1]) if A.dense_products else None


def _now(schedule: Float[Array, " length"], memory: Memory) -> Float[Array, ""]:
    return ex.entry(schedule, 0 if memory.phase is None else memory.phase % len(schedule))
