"""The lasso by FISTA (Beck and Teboulle), with the restart of O'Donoghue and Candès.

Its step adapts to the curvature that it meets, and its penalty falls from large to the one given.
It works on moves rather than points, so rounding is in proportion to a move and dies out with it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact

from jaxsparse import extend as ex
from jaxsparse.extend import Dictionary, Penalty, Problem, State, Status
from jaxsparse.solvers.convex.common import Lasso, with_whole_groups

_GROWTH, _CUT = 1.03, 0.7  # of the step size, after a step that is taken and one that is not
_CONTINUATION = 0.5  # the working penalty's share of the largest correlation
_SLOWEST_FALL = 0.9  # of that penalty


class _Point(NamedTuple):
    """An x with its residual and correlations, or the change in all three."""

    x: Inexact[Array, " n"]
    residual: Inexact[Array, " m"]
    correlations: Inexact[Array, " n"]


class _Own(NamedTuple):
    now: _Point
    last_move: _Point
    lost: Inexact[Array, " n"]  # what adding the moves to x rounded away
    momentum: Float[Array, ""]  # Nesterov's t
    size: Float[Array, ""]
    level: Float[Array, ""]  # the working penalty, as a multiple of the one given
    least: Float[Array, ""]  # the objective of `state.x`, which is the best point so far


class ProximalLasso(Lasso):
    def init(self, A: Dictionary, problem: Problem) -> State:
        start = self.start(A, problem)
        now = _Point(start.x.values, start.residual, A.rmv(start.residual))
        rest, one = _Point(*map(jnp.zeros_like, now)), jnp.ones_like(problem.y_norm)
        own = _Own(now, rest, rest.x, one, one, one / ex.epsilon(one), jnp.inf * one)
        return self._judged(A, problem, start, own)

    def step(self, A: Dictionary, problem: Problem, state: State) -> State:
        (now, last, lost, momentum, size, level, least), costs = (
            state.own,
            self.on_atoms(A, problem),
        )

        def length(v: Array) -> Array:
            return problem.over_channels(ex.norm(v))

        level = lowered_level(level, costs, now.correlations)
        next_momentum, share = extrapolation(momentum)
        push = share * last.x + size * (now.correlations + share * last.correlations)
        move, alive = costs.times(level).proximal_move(now.x, push, size)
        x = jnp.where(alive, now.x + (move + lost), 0)
        move = jnp.where(alive, move, move - lost)
        image = A.mv(move)
        new = _Point(x, now.residual - image, A.rmv(now.residual - image))

        # A step too long for the curvature is dropped, so that no signal waits on another's search.
        turn = move - share * last.x
        lengths = map(length, (move, image, turn, image + share * last.residual))
        next_size, too_long = adapted_size(size, *lengths)
        restart = problem.sum_over_channels(ex.inner(turn, move)) < 0
        taken = _Own(
            now=new,
            last_move=_Point(move, -image, new.correlations - now.correlations),
            lost=jnp.where(alive, (move + lost) - (x - now.x), 0),
            momentum=jnp.where(restart, 1, next_momentum),
            size=next_size,
            level=level,
            least=least,
        )
        dropped = state.own._replace(size=next_size, level=level)
        return self._judged(A, problem, state, ex.select(too_long, dropped, taken))

    def readout(self, A: Dictionary, problem: Problem, state: State) -> State:
        new, costs = State.at(A, problem, state.x.values), self.on_atoms(A, problem)
        new = with_whole_groups(new, costs)
        resolved = self.is_resolved(problem, costs, state.x.values, state.residual, new.residual)
        return new.stop_if((state.verdict == Status.CONVERGED) & ~resolved, Status.INACCURATE)

    def _judged(self, A: Dictionary, problem: Problem, best: State, own: _Own) -> State:
        costs, (x, r, _) = self.on_atoms(A, problem), own.now
        stationary = self.is_stationary(problem, costs, *own.now)
        objective = self.objective(problem, costs, x, r)
        state = ex.select(
            stationary | (objective <= own.least), State.of(x, r), best.with_own(None)
        )
        own = own._replace(least=jnp.fmin(objective, own.least))
        return state.with_own(own).stop_if(stationary, Status.CONVERGED)


def lowered_level(level: ArrayLike, costs: Penalty, c: Inexact[Array, " n"]) -> Float[Array, ""]:
    """The next working penalty, as a multiple of the one given, at the correlations c."""
    pulls = costs.pulls(c) * jnp.where(costs.weights > 0, 1 / costs.weights, 0)
    return jnp.maximum(jnp.minimum(_SLOWEST_FALL * level, _CONTINUATION * pulls.max()), 1)


def extrapolation(momentum: Float[Array, ""]) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """Nesterov's next t, and the share of the last move that is made again."""
    following = (1 + jnp.sqrt(1 + 4 * momentum**2)) / 2
    return following, (momentum - 1) / following


def adapted_size(
    size: Array, move: Array, image: Array, turn: Array, turn_image: Array
) -> tuple[Float[Array, ""], Bool[Array, ""]]:
    """The next step size, and whether this one was too long for the curvature that it met.

    It takes the lengths of a move, of its part beyond the extrapolation, and of their images.
    """
    change = turn_image - ex.rounding.UNIT_PRODUCT * ex.epsilon(size) * (move + image)
    curvature = (jnp.maximum(change, 0) / turn) ** 2
    too_long = (size * curvature > 1) & jnp.isfinite(curvature)
    grown = jnp.where(change > 0, _GROWTH * size, size)
    return jnp.where(too_long, jnp.minimum(_CUT * size, 0.9 / curvature), grown), too_long
