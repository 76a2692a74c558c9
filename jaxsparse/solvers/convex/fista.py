"""The lasso on an accelerator: FISTA (Beck and Teboulle) with as little as it needs.

A step is two products, and the only vectors of length n that it carries are x and the last move. It
guesses when to stop, and is checked once at the end. `proximal.py` proves each step instead, and
keeps the best, at twice the cost.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact

from jaxsparse import extend as ex
from jaxsparse.extend import Dictionary, Problem, State, Status
from jaxsparse.solvers.convex.common import Lasso, is_basic
from jaxsparse.solvers.convex.proximal import adapted_size, extrapolation, lowered_level

_MARGIN = 4  # by which the guess at the violations must beat the tolerance


class _Own(NamedTuple):
    move: Inexact[Array, " n"]
    image: Inexact[Array, " m"]  # of that move
    rejected: Bool[Array, ""]  # whether it was too long, so that the next step first takes it back
    momentum: Float[Array, ""]  # Nesterov's t
    size: Float[Array, ""]
    level: Float[Array, ""]  # the working penalty, as a multiple of the one given


class FISTA(Lasso):
    def init(self, A: Dictionary, problem: Problem) -> State:
        start, one = self.start(A, problem), jnp.ones_like(problem.y_norm)
        level = lowered_level(jnp.inf, self.on_atoms(A, problem), A.rmv(start.residual))
        rest = jnp.zeros_like(start.x.values), jnp.zeros_like(problem.y)
        return start.with_own(_Own(*rest, jnp.array(False), one, one, level))

    def step(self, A: Dictionary, problem: Problem, state: State) -> State:
        last, costs = state.own, self.on_atoms(A, problem)
        momentum, share = extrapolation(last.momentum)
        x = jnp.where(last.rejected, state.x.values - last.move, state.x.values)
        r = jnp.where(last.rejected, state.residual + last.image, state.residual)
        c = A.rmv(r - share * last.image)
        push = share * last.move + last.size * c
        move = costs.times(last.level).proximal_move(x, push, last.size)[0]
        image, turn = A.mv(move), move - share * last.move

        lengths = (ex.norm(v) for v in (move, image, turn, image - share * last.image))
        size, rejected = adapted_size(last.size, *lengths)
        restart = rejected | (ex.inner(turn, move) < 0)
        level = lowered_level(last.level, costs, c)
        own = _Own(move, image, rejected, jnp.where(restart, 1, momentum), size, level)
        allowed = last.size / _MARGIN * self.allowed_violations(problem, costs, state.residual_norm)
        settled = ((jnp.abs(turn) - allowed).max() <= 0) & (last.level == 1)
        return State.of(x + move, r - image, own).stop_if(settled, Status.CONVERGED)

    def readout(self, A: Dictionary, problem: Problem, state: State) -> State:
        x, r, costs = state.x.values, state.residual, self.on_atoms(A, problem)
        new = State.at(A, problem, x)
        optimal = self.is_stationary(problem, costs, x, r, A.rmv(r))
        optimal &= self.is_resolved(problem, costs, x, r, new.residual)
        return new.stop_if(~(optimal & is_basic(A, x)), Status.INACCURATE)
