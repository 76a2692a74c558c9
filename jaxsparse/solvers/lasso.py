"""The lasso, by accelerated proximal gradient with restart."""

from typing import NamedTuple, Unpack

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, Int

from jaxsparse import _checks as checks
from jaxsparse._numerics import energy, inner, norm, select
from jaxsparse.core.algorithm import DenseAlgorithm, State
from jaxsparse.core.call import ConvexOptions, Data, Linear, Real, call_convex
from jaxsparse.core.dictionary import Dictionary
from jaxsparse.core.problem import Problem
from jaxsparse.core.solution import Solution, Status
from jaxsparse.core.supports import shrunk

_GROWTH, _CUT = 1.03, 0.7  # of the step size, after a step that is taken and one that is not
_CONTINUATION = 0.5  # the working penalty's share of the largest correlation
_ROUNDING = 2  # the error in a residual or a correlation, in epsilons of ‖y‖
_MOST_ROUNDING = 1e-3  # as a share of the objective, for a closed gap to mean optimal


def lasso(A: Linear, y: Data, lam: Real, **options: Unpack[ConvexOptions]) -> Solution:
    """Minimise ½‖Ax − y‖² + lam·‖x‖₁, with the columns of A as they are.

    This is FISTA (Beck and Teboulle), with the gradient restart of O'Donoghue and Candès. Its step
    adapts to the curvature it meets, and its penalty falls from large to `lam`. It stops once the
    duality gap is at most `gap_tol` times the objective; the default is epsilon^⅔. If `lam` is so
    small that rounding hides the gap, it ends as `STATIONARY`.

    scikit-learn's `alpha` is lam / m.

    >>> import numpy as np, jaxsparse as js
    >>> np.allclose(js.lasso(np.eye(3), [1.0, -5.0, 2.0], 1.5).x, [0.0, -3.5, 0.5], atol=1e-3)
    True
    """
    lam = checks.real_number("lam", lam, zero_allowed=True)
    return call_convex("lasso", Lasso(), A, y, options, lambda eps: eps ** (2 / 3), lam=lam)


class _Point(NamedTuple):
    """All three are affine in x, so extrapolating them needs no product with A."""

    x: Inexact[Array, " n"]
    residual: Inexact[Array, " m"]
    correlations: Inexact[Array, " n"]

    @staticmethod
    def at(A: Dictionary, problem: Problem, x: Inexact[Array, " n"]) -> "_Point":
        r = problem.y - A.mv(x)
        return _Point(x, r, A.rmv(r))


class _Work(NamedTuple):
    now: _Point
    before: _Point
    momentum: Float[Array, ""]  # Nesterov's t
    size: Float[Array, ""]
    lam: Float[Array, ""]


class Lasso(DenseAlgorithm):
    default_max_steps = 50_000

    def init(self, A: Dictionary, problem: Problem) -> State:
        point, one = _Point.at(A, problem, self.start(A, problem)), jnp.ones_like(problem.y_norm)
        state = State.dense(point.x, point.residual, _Work(point, point, one, one, jnp.inf * one))
        return _judged(A, problem, state)

    def step(self, A: Dictionary, problem: Problem, state: State, t: Int[Array, ""]) -> State:
        now, before, momentum, size, lam = state.work
        lam = jnp.maximum(problem.lam, jnp.minimum(lam, _CONTINUATION * _peak(A, problem, now)))
        next_momentum = (1 + jnp.sqrt(1 + 4 * momentum**2)) / 2
        push = (momentum - 1) / next_momentum
        ahead = jax.tree.map(lambda a, b: a + push * (a - b), now, before)
        x = shrunk(ahead.x + size * ahead.correlations, size * lam * A.scale)
        new = _Point.at(A, problem, x)

        # A step too long for the curvature is dropped, so that no signal waits on another's search.
        change = norm(new.residual - ahead.residual) - 2 * _ROUNDING * problem.noise_floor
        curvature = (jnp.maximum(change, 0) / norm(x - ahead.x)) ** 2
        too_long = (size * curvature > 1) & jnp.isfinite(curvature)
        restart = inner(ahead.x - x, x - now.x) > 0
        work = select(
            too_long,
            _Work(now, before, momentum, jnp.minimum(_CUT * size, 0.9 / curvature), lam),
            _Work(new, now, jnp.where(restart, 1, next_momentum), _grown(size, change), lam),
        )
        still = (x == now.x).all() & (x == ahead.x).all() & (lam == problem.lam)
        state = State.dense(work.now.x, work.now.residual, work).stop_if(still, Status.STATIONARY)
        return _judged(A, problem, state)


def _grown(size: Float[Array, ""], change: Float[Array, ""]) -> Float[Array, ""]:
    """A move lost in rounding says nothing about the curvature."""
    return jnp.where(change > 0, _GROWTH * size, size)


def _peak(A: Dictionary, problem: Problem, point: _Point) -> Float[Array, ""]:
    """‖Aᴴr‖∞ for the columns as given, less its rounding."""
    sizes = jnp.abs(point.correlations) - _ROUNDING * problem.noise_floor
    return jnp.maximum(sizes / jnp.where(A.scale > 0, A.scale, 1), 0).max()


def _judged(A: Dictionary, problem: Problem, state: State) -> State:
    """Stop if the gap is closed, with the residual scaled down to a feasible dual point."""
    x, r, correlations = state.work.now
    peak = _peak(A, problem, state.work.now)
    share = jnp.where(peak > problem.lam, problem.lam / peak, 1)
    penalty = problem.lam * inner(A.scale, jnp.abs(x))
    gap = (1 - share) ** 2 * energy(r) / 2 + penalty - share * inner(x, correlations)
    objective, rounding = energy(r) / 2 + penalty, _ROUNDING * problem.noise_floor * norm(x)
    closed = gap <= problem.gap_tol * objective + share * rounding
    resolved = (rounding <= _MOST_ROUNDING * objective) | (problem.lam == 0)
    return state.stop_if(closed, Status.STATIONARY).stop_if(closed & resolved, Status.CONVERGED)
