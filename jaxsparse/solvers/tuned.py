"""Maleki and Donoho's tuned methods, whose settings follow from δ = m/n alone."""

from dataclasses import dataclass
from statistics import NormalDist
from typing import Unpack

import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxsparse._numerics import norm
from jaxsparse.core.algorithm import Answer, DenseAlgorithm, State
from jaxsparse.core.call import Data, Linear, OptionsWithoutK, call_without_k
from jaxsparse.core.dictionary import Dictionary
from jaxsparse.core.problem import Problem
from jaxsparse.core.selection import median
from jaxsparse.core.solution import Solution, Status
from jaxsparse.core.supports import shrunk
from jaxsparse.solvers.two_stage import TwoStage

_MEDIAN_OF_MODULUS = 0.6745  # of a standard normal
_LEAST_FALSE_ALARM_RATE = 1e-4  # the fitted curve for IST is negative below δ = 0.014
_ROUNDING = 2  # in a coefficient, in epsilons of ‖y‖
_MOST_INTERFERENCE = 3  # as a multiple of what random atoms would give
_NO_PROGRESS = 0.9999  # of ‖y‖, left in the residual


def tuned_ist(A: Linear, y: Data, **options: Unpack[OptionsWithoutK]) -> Solution:
    """Iterative soft thresholding, as tuned by Maleki and Donoho (2010).

    Each step sets x ← soft(x + 0.6·Aᴴr). The threshold is the size that Gaussian interference,
    measured by the median of |Aᴴr|, passes at the rate 0.11δ² + 0.37δ − 0.005.

    >>> import numpy as np, jaxsparse as js
    >>> js.tuned_ist(np.eye(3), [0.0, -5.0, 0.0]).x.round(3).tolist()
    [0.0, -5.0, 0.0]
    """

    def build(m: int, n: int) -> TunedThresholding:
        rate = max(_fitted(m, n, 0.11, 0.37, -0.005), _LEAST_FALSE_ALARM_RATE)
        return TunedThresholding(soft=True, relaxation=0.6, false_alarm_rate=rate)

    return call_without_k("tuned_ist", build, A, y, options)


def tuned_iht(A: Linear, y: Data, **options: Unpack[OptionsWithoutK]) -> Solution:
    """Iterative hard thresholding, as tuned by Maleki and Donoho (2010).

    Like `tuned_ist`, with a hard threshold, a step of 0.65 and the rate
    0.0465δ² + 0.0041δ + 0.0012.

    >>> import numpy as np, jaxsparse as js
    >>> js.tuned_iht(np.eye(3), [0.0, -5.0, 0.0]).x.round(3).tolist()
    [0.0, -5.0, 0.0]
    """

    def build(m: int, n: int) -> TunedThresholding:
        rate = _fitted(m, n, 0.0465, 0.0041, 0.0012)
        return TunedThresholding(soft=False, relaxation=0.65, false_alarm_rate=rate)

    return call_without_k("tuned_iht", build, A, y, options)


def tuned_two_stage(A: Linear, y: Data, **options: Unpack[OptionsWithoutK]) -> Solution:
    """Subspace pursuit with the most atoms it can recover, as tuned by Maleki and Donoho (2010).

    It assumes k = ⌊(0.044417δ² + 0.34142δ + 0.14844)·m⌋.

    >>> import numpy as np, jaxsparse as js
    >>> js.tuned_two_stage(np.eye(3), [1.0, -5.0, 2.0]).x.tolist()
    [0.0, -5.0, 0.0]
    """

    def build(m: int, n: int) -> TwoStage:
        k = int(_fitted(m, n, 0.044417, 0.34142, 0.14844) * m)
        return TwoStage(min(max(k, 1), n), l=None)

    return call_without_k("tuned_two_stage", build, A, y, options)


@dataclass(frozen=True, kw_only=True)
class TunedThresholding(DenseAlgorithm):
    soft: bool
    relaxation: float
    false_alarm_rate: float

    answer = Answer.STEPS
    judges_progress = False
    default_max_steps = 2000

    def init(self, A: Dictionary, problem: Problem) -> State:
        x = self.start(A, problem)
        r = problem.y - A.mv(x)
        return State.dense(x, r, r)

    def step(self, A: Dictionary, problem: Problem, state: State, t: Int[Array, ""]) -> State:
        old = state.x.values
        move = self.relaxation * problem.step * A.rmv(state.work)
        deviations = NormalDist().inv_cdf(1 - self.false_alarm_rate / 2)
        interference = median(jnp.abs(move)) / _MEDIAN_OF_MODULUS
        threshold = deviations * interference
        z = old + move
        x = shrunk(z, threshold) if self.soft else jnp.where(jnp.abs(z) <= threshold, 0, z)
        r = problem.y - A.mv(x)
        lengths = A.atom_lengths(jnp.arange(x.size))
        still = (jnp.abs(x - old) * lengths).max() <= _ROUNDING * problem.noise_floor
        state = State.dense(x, r, r)

        # On atoms with a common part, the threshold takes the signal itself for interference.
        expected = (
            self.relaxation * problem.step * state.residual_norm * lengths.max() / r.size**0.5
        )
        idle = (state.residual_norm > _NO_PROGRESS * norm(problem.y)) & (jnp.abs(move) > 0).any()
        misled = idle | (interference > _MOST_INTERFERENCE * expected) | (problem.step == 0)
        return state.stop_if(still, Status.STATIONARY).stop_if(still & misled, Status.INACCURATE)


def _fitted(m: int, n: int, square: float, linear: float, constant: float) -> float:
    """One of the paper's curves, which were fitted for δ up to 1."""
    delta = min(m / n, 1)
    return square * delta**2 + linear * delta + constant
