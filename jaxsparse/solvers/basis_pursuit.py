"""Basis pursuit, by operator splitting with restarts."""

from typing import NamedTuple, Unpack

import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, Int

from jaxsparse._numerics import inner, norm, select
from jaxsparse.core.algorithm import DenseAlgorithm, State
from jaxsparse.core.call import ConvexOptions, Data, Linear, call_convex
from jaxsparse.core.dictionary import Dictionary
from jaxsparse.core.least_squares import iterative_fit
from jaxsparse.core.problem import Problem
from jaxsparse.core.solution import Solution, Status
from jaxsparse.core.supports import Sparse, shrunk

_DEFAULT_GAP_TOL = 2e-5
_BALANCE = 0.25  # the best threshold, as a share of ‖x‖ over the norm of the dual
_SUFFICIENT_FALL, _NECESSARY_FALL = 0.2, 0.6  # in the error, for a restart
_REFIT_STEPS = 40
_ROUNDING = 4  # in a refitted coefficient, in epsilons of ‖y‖


def basis_pursuit(A: Linear, y: Data, **options: Unpack[ConvexOptions]) -> Solution:
    """Minimise ‖x‖₁ subject to Ax = y, with the columns of A as they are.

    Steps reflect in the soft threshold and in the constraint (Peaceman–Rachford), anchored to the
    last restart (Halpern). It stops once the duality gap and the distance to the constraint are
    at most `gap_tol` (2e-5) relative to x, then fits y on the support, so that a recovered x is
    exactly sparse. If no x gives y, it solves among the least-squares fits and is `STATIONARY`.

    >>> import jaxsparse as js
    >>> js.basis_pursuit([[1.0, 0.0, 1.0], [0.0, 1.0, 1.0]], [2.0, 2.0]).x.round(4).tolist()
    [0.0, 0.0, 2.0]
    """
    return call_convex("basis_pursuit", BasisPursuit(), A, y, options, lambda _: _DEFAULT_GAP_TOL)


class _Work(NamedTuple):
    z: Inexact[Array, " n"]  # x, plus the dual times `threshold`
    anchor: Inexact[Array, " n"]
    threshold: Float[Array, ""]
    age: Float[Array, ""]  # steps since the restart
    first_error: Float[Array, ""]
    last_error: Float[Array, ""]
    lower_bound: Float[Array, ""]
    target: Inexact[Array, " rank"]


class BasisPursuit(DenseAlgorithm):
    refines = False
    needs_spectrum = True
    default_max_steps = 50_000

    def init(self, A: Dictionary, problem: Problem) -> State:
        assert A.spectrum is not None
        target = A.spectrum.whitened(problem.y)
        z, zero = A.spectrum.synthesise(target), jnp.zeros_like(problem.y_norm)
        threshold = jnp.abs(z).sum() / _weights(A).sum()
        work = _Work(z, z, threshold, zero, zero, zero, zero, target)
        state = State.dense(jnp.zeros_like(z), problem.y, work)
        return state.stop_if(norm(target) <= problem.noise_floor, Status.CONVERGED)

    def step(self, A: Dictionary, problem: Problem, state: State, t: Int[Array, ""]) -> State:
        assert A.spectrum is not None
        work, weights = state.work, _weights(A)
        x = shrunk(work.z, work.threshold * weights)
        multiplier = work.target - A.spectrum.analyse(2 * x - work.z)
        correction = A.spectrum.synthesise(multiplier)
        move = x - work.z + correction  # from x to a point that meets the constraint
        error = norm(move)

        rounding = problem.noise_floor / problem.y_norm * norm(multiplier)
        peak = ((jnp.abs(correction) - rounding) / weights).max()
        bound = inner(work.target, multiplier) / jnp.maximum(work.threshold, peak)
        work = work._replace(lower_bound=jnp.maximum(work.lower_bound, bound))
        objective = inner(weights, jnp.abs(x))
        closed = jnp.abs(objective - work.lower_bound) <= problem.gap_tol * objective
        optimal = closed & (error <= problem.gap_tol * norm(x))
        # Ax is left to `readout`, which would be a third product in each step.
        new = State.dense(x, problem.y, _advanced(work, weights, move, error, t))
        return new.stop_if(optimal, Status.CONVERGED)

    def readout(self, A: Dictionary, problem: Problem, state: State) -> State:
        x, optimal = state.x.values, state.verdict == Status.CONVERGED
        fitted = iterative_fit(
            A, problem.y, Sparse.in_place(jnp.where(optimal, x, 0)), _REFIT_STEPS
        )
        fitted = jnp.where(jnp.abs(fitted) > _ROUNDING * problem.noise_floor, fitted, 0)
        # An ill-conditioned support could carry the fit away from the optimum.
        new, old = (inner(_weights(A), jnp.abs(v)) for v in (fitted, x))
        x = jnp.where(optimal & (jnp.abs(new - old) <= 2 * problem.gap_tol * old), fitted, x)

        assert A.spectrum is not None
        reachable = A.mv(A.spectrum.synthesise(state.work.target))
        slack = jnp.maximum(problem.gap_tol * problem.y_norm, 256 * problem.noise_floor)
        infeasible = optimal & (norm(problem.y - reachable) > slack)
        state = State.dense(x, problem.y - A.mv(x), state.work)._replace(verdict=state.verdict)
        return super().readout(A, problem, state.stop_if(infeasible, Status.STATIONARY))


def _weights(A: Dictionary) -> Float[Array, " n"]:
    """What each unit atom costs. A zero column must cost something, or rounding would fill it."""
    return jnp.where(A.scale > 0, A.scale / jnp.where(A.scale > 0, A.scale.max(), 1), 1)


def _advanced(
    work: _Work, weights: Array, move: Array, error: Float[Array, ""], t: Int[Array, ""]
) -> _Work:
    """An anchored step, or a restart once the error has fallen enough or the anchor is old."""
    first_error = jnp.where(work.age == 0, error, work.first_error)
    restart = (work.age > 0) & (
        (error <= _SUFFICIENT_FALL * first_error)
        | ((error <= _NECESSARY_FALL * first_error) & (error > work.last_error))
        | (work.age >= 5 + t // 4)
    )
    z = (work.anchor + (work.age + 1) * (work.z + 2 * move)) / (work.age + 2)
    anchored = work._replace(z=z, age=work.age + 1, first_error=first_error, last_error=error)

    x = shrunk(work.z + move, work.threshold * weights)
    dual = (work.z + move - x) / work.threshold
    change = jnp.nan_to_num(_BALANCE * norm(x) / (norm(dual) * work.threshold), nan=1)
    threshold = work.threshold * jnp.sqrt(jnp.clip(change, 0.1, 100))
    z = x + threshold * dual
    return select(
        restart, work._replace(z=z, anchor=z, threshold=threshold, age=0 * work.age), anchored
    )
