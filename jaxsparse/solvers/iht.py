"""Iterative hard thresholding, with a fixed or a normalised step."""

from typing import NamedTuple, Unpack

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from jaxsparse import _checks as checks
from jaxsparse._numerics import energy, replace_if
from jaxsparse.core.algorithm import Algorithm, Answer, State
from jaxsparse.core.call import Count, Data, Linear, Options, Real, call
from jaxsparse.core.dictionary import Dictionary
from jaxsparse.core.problem import Problem, correlations
from jaxsparse.core.solution import Solution, Status
from jaxsparse.core.supports import Sparse, largest, thresholded

_MARGIN = 0.01  # c in Blumensath and Davies (2010)
_SHRINK = 2  # their κ
_MAX_BACKTRACKS = 50


def iht(
    A: Linear, y: Data, k: Count, *, step: Real | None = None, **options: Unpack[Options]
) -> Solution:
    """Iterative hard thresholding: x ← H_k(x + step·Aᴴr).

    A number for `step` is used as given, and may diverge. The default is the normalised step of
    Blumensath and Davies (2010): the best one for the present support, cut back if the support
    changes until the residual is sure to fall. It needs no tuning at any scale of A.

    >>> import numpy as np, jaxsparse as js
    >>> js.iht(np.eye(3), [1.0, -5.0, 2.0], 2).x.tolist()
    [0.0, -5.0, 2.0]
    """
    if step is None:
        return call("iht", NormalizedIHT, A, y, k, options)
    step = checks.real_number("step", step, zero_allowed=False)
    return call("iht", IHT, A, y, k, options, step=step)


class IHT(Algorithm):
    answer = Answer.NEARS_FIT
    kernel = "iht"
    default_max_steps = 5000
    typical_steps = 20

    def step(self, A: Dictionary, problem: Problem, state: State, t: Int[Array, ""]) -> State:
        gradient = correlations(A, problem, state.x, state.work)
        new = self.project(A, problem, state.x.added_to(problem.step * gradient))
        return new.stop_if(problem.step == 0, Status.INACCURATE)  # it underflows on this A

    def project(self, A: Dictionary, problem: Problem, z: Inexact[Array, " n"]) -> State:
        return State.at(A, problem, thresholded(z, problem.k, self.max_k))


class _Trial(NamedTuple):
    state: State
    next_size: Float[Array, ""]
    rejected: Bool[Array, ""]
    attempts: Int[Array, ""]


class NormalizedIHT(IHT):
    kernel = "normalized_iht"

    def step(self, A: Dictionary, problem: Problem, state: State, t: Int[Array, ""]) -> State:
        x, r = state.x, state.work
        gradient = correlations(A, problem, x, r)
        # With no gradient on the support, as at x = 0, measure the step where the gradient is.
        flat = ~Sparse.of(gradient, x.indices).values.any()
        support = replace_if(flat, lambda: largest(gradient, problem.k, self.max_k), x.indices)
        along = Sparse.of(gradient, support).values
        curvature = energy(A.combined(Sparse(support, along)))
        # Where the whole gradient is zero, the ratio is 0/0.
        size = jnp.where(curvature > 0, energy(along) / jnp.where(curvature > 0, curvature, 1), 1)

        def attempt(last: _Trial) -> _Trial:
            size = last.next_size
            new = self.project(A, problem, x.added_to(size * gradient))
            safe = size * energy(r - new.work) <= (1 - _MARGIN) * _squared_distance(new.x, x)
            rejected = ~safe & (new.x.indices != support).any()
            return _Trial(new, size / (_SHRINK * (1 - _MARGIN)), rejected, last.attempts + 1)

        first = _Trial(state, size, jnp.array(True), jnp.int32(0))
        return lax.while_loop(
            lambda trial: trial.rejected & (trial.attempts < _MAX_BACKTRACKS), attempt, first
        ).state


def _squared_distance(a: Sparse, b: Sparse) -> Float[Array, ""]:
    """‖a − b‖² for ascending supports, summed term by term so that nothing cancels."""
    method = "compare_all" if a.indices.size <= 128 else "scan"
    slot = jnp.searchsorted(b.indices, a.indices, method=method)
    shared = jnp.take(b.indices, slot, mode="clip") == a.indices
    in_b = energy(b.values.at[slot].add(jnp.where(shared, -a.values, 0), mode="drop"))
    return in_b + energy(jnp.where(shared, 0, a.values))
