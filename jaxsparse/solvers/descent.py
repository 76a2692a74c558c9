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

    def started(self, state: State) -> State:
        phase = jnp.int32(0) if self.period > 1 else None
        return state.with_own(Memory(phase, None if self.momenta is None else state.x))

    def step_size(self, A: Dictionary, state: State) -> Float[Array, ""]:
        return _now(self.steps, state.own) * A.unit_step

    def moved(self, A: Dictionary, problem: Problem, state: State) -> Inexact[Array, " n"]:
        x, n = state.x, A.shape[1]
        z = x.added_to(self.step_size(A, state) * ex.correlations(A, problem, state))
        if self.momenta is None:
            return z
        return z + _now(self.momenta, state.own) * (x.dense(n) - state.own.before.dense(n))

    def memory_after(self, state: State) -> Memory:
        phase = (state.own.phase + 1) % self.period if self.period > 1 else None
        return Memory(phase, None if self.momenta is None else state.x)

    def allows(self, lookups: ex.Lookups) -> ex.Lookups | None:
        """None with momentum, since the iterate before would need its atoms numbered anew."""
        return lookups if self.momenta is None else None


def _now(schedule: Float[Array, " length"], memory: Memory) -> Float[Array, ""]:
    return ex.entry(schedule, 0 if memory.phase is None else memory.phase % len(schedule))
