"""Basis pursuit by the primal-dual method of Chambolle and Pock, which needs only products.

Steps are reflected and anchored to the last restart (Halpern). A restart also balances the primal
step against the dual one.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, Int

from jaxsparse import extend as ex
from jaxsparse.extend import Dictionary, Problem, State, Status
from jaxsparse.solvers.convex.common import Pursuit, with_whole_groups
from jaxsparse.solvers.convex.rows import Rows, row_weights

_DEFAULT_GAP_TOL = 2e-5
_BALANCE = 0.25  # the best ratio of the steps, as a share of ‖x‖ over ‖u‖
_SUFFICIENT_FALL, _NECESSARY_FALL = 0.2, 0.6  # in the error, for a restart
_NORM_MARGIN = 1.05  # since power iteration falls short of the norm
_REFIT_STEPS = 40


class _System(NamedTuple):
    rows: Rows
    norm: Float[Array, ""]  # at least that of A with those rows
    units: Float[Array, " m"]  # the weights under which Ax = y must hold, so that each row counts


class _Point(NamedTuple):
    x: Inexact[Array, " n"]
    image: Array  # of x, on the system's rows
    u: Array  # the dual


class _Own(NamedTuple):
    now: _Point
    anchor: _Point
    ratio: Float[Array, ""]  # the primal step is ratio / norm, and the dual one 1 / (ratio·norm)
    age: Float[Array, ""]  # steps since the restart
    first_error: Float[Array, ""]
    last_error: Float[Array, ""]
    lower_bound: Float[Array, ""]
    steps: Int[Array, ""]


class SplittingPursuit(Pursuit):
    sigma_is_zero: bool  # for `prepare`, which cannot see a sigma that `vmap` maps over

    def prepare(self, A: Dictionary) -> _System:
        if not self.sigma_is_zero:
            rows, units = (
                Rows(jnp.ones(A.shape[0], A.scale.dtype), None),
                row_weights(A, self.stored),
            )
        else:
            rows = Rows.for_equations(A, self.stored)
            units = rows.weights
        if rows.whitening is not None:
            return _System(rows, jnp.ones((), A.scale.dtype), units)
        return _System(rows, _NORM_MARGIN * jnp.sqrt(ex.squared_norm(A, rows.weights)), units)

    def tolerance(self, problem: Problem) -> Any:
        return _DEFAULT_GAP_TOL if self.gap_tol is None else self.gap_tol

    def init(self, A: Dictionary, problem: Problem) -> State:
        (rows, norm, _), costs, zero = A.prepared, self.on_atoms(A, problem), 0 * problem.y_norm
        b = rows.apply(problem.y)
        c = A.rmv(rows.adjoint(b))
        start = _Point(jnp.zeros_like(c), jnp.zeros_like(b), jnp.zeros_like(b))
        priced = (A.scale > 0) & (costs.weights > 0)
        typical = jnp.exp(jnp.log(jnp.where(priced, costs.weights, 1)).sum() / priced.sum().clip(1))
        ratio = jnp.abs(problem.over_channels(c)).mean() / norm / typical
        own = _Own(start, start, ratio, zero, zero, zero, zero, jnp.int32(0))
        met = _norm(problem, problem.y) <= self.bound(problem) + problem.noise_floor
        state = State.of(start.x, problem.y, own).stop_if(
            problem.in_all_channels(~c.any()), Status.CONVERGED
        )
        return state.stop_if(met, Status.CONVERGED)

    def step(self, A: Dictionary, problem: Problem, state: State) -> State:
        (rows, norm, _), costs, own = A.prepared, self.on_atoms(A, problem), state.own
        old, b, sigma = own.now, rows.apply(problem.y), self.bound(problem)
        primal_step, dual_step = own.ratio / norm, 1 / (own.ratio * norm)
        c = A.rmv(rows.adjoint(old.u))
        move, alive = costs.proximal_move(old.x, primal_step * c, primal_step)
        x = jnp.where(alive, old.x + move, 0)
        whole_image = A.mv(x)
        image = rows.apply(whole_image)
        v = old.u + dual_step * (b - 2 * image + old.image)
        u = v * jnp.fmax(1 - dual_step * sigma / _norm(problem, v), 0)

        tolerance, cost, free = self.tolerance(problem), costs.value(x), costs.weights == 0
        size, pulls = _norm(problem, old.u), costs.pulls(c)
        peak = jnp.where(free, 0, (pulls - ex.epsilon(c) * size) / costs.weights).max()
        unpriced = jnp.where(free, pulls, 0)
        gain = _inner(problem, old.u, b) - sigma * size - _inner(problem, unpriced, jnp.abs(x))
        usable = unpriced.max() <= tolerance * size
        lower_bound = jnp.maximum(
            own.lower_bound, jnp.where(usable, gain / jnp.maximum(peak, 1), 0)
        )
        miss = (
            _norm(problem, b - image)
            - sigma
            - ex.rounding.CORRELATION * ex.epsilon(b) * _norm(problem, b)
        )
        feasible = miss <= tolerance * jnp.where(sigma > 0, sigma, _norm(problem, b))
        closed = (cost - lower_bound <= tolerance * cost) & (size * miss <= tolerance * cost)
        optimal = feasible & (closed | (cost == 0))

        change = _Point(move, image - old.image, u - old.u)
        error = _inner(problem, move, move) / own.ratio + own.ratio * _inner(
            problem, change.u, change.u
        )
        error = jnp.sqrt(jnp.maximum(error + 2 * _inner(problem, change.u, change.image) / norm, 0))
        own = _advanced(
            problem, own._replace(lower_bound=lower_bound), _Point(x, image, u), error, cost
        )
        return State.of(x, problem.y - whole_image, own).stop_if(optimal, Status.CONVERGED)

    def readout(self, A: Dictionary, problem: Problem, state: State) -> State:
        (rows, _, units), sigma = A.prepared, self.bound(problem)
        x, converged = state.x.values, state.verdict == Status.CONVERGED
        new = State.at(A, problem, self._refitted(A, problem, x, converged & (sigma == 0)))
        new = with_whole_groups(new, costs := self.on_atoms(A, problem))

        units, cost = jnp.where(sigma == 0, units, 1), costs.value(x)
        y_norm, r_norm = (_norm(problem, units * v) for v in (problem.y, new.residual))
        allowed = sigma + 4 * self.tolerance(problem) * jnp.where(sigma > 0, sigma, y_norm)
        drift = ex.rounding.DRIFT * ex.epsilon(x) * jnp.maximum(y_norm, problem.y_norm)
        feasible = r_norm <= allowed + drift
        # The least penalty changes with y at the rate of the dual point.
        rate, error = (
            _norm(problem, rows.unwhitened(state.own.now.u)),
            ex.epsilon(x) * (y_norm + _norm(problem, x)),
        )
        resolved = (cost == 0) | (rate * error <= self.most_doubt(problem) * cost)
        # Only whitening, which drops what of y no x can reach, lets the steps end short of y.
        out_of_reach = (rows.whitening is not None) & (error <= self.most_doubt(problem) * r_norm)
        new = new.stop_if(converged & ~feasible, self.if_out_of_reach())
        return new.stop_if(converged & ~(resolved & (feasible | out_of_reach)), Status.INACCURATE)

    def _refitted(self, A: Dictionary, problem: Problem, x: Array, wanted: Array) -> Array:
        """For Ax = y, a last fit makes a recovered x exactly sparse."""
        rows, costs = A.prepared.rows, self.on_atoms(A, problem)
        start = ex.Sparse.in_place(jnp.where(wanted, x, 0))
        fitted = ex.iterative_fit(A, problem.y, start, _REFIT_STEPS)
        floor = ex.rounding.FITTED_COEFFICIENT * problem.noise_floor
        fitted = jnp.maximum(fitted, 0) if costs.nonnegative else fitted
        fitted = jnp.where(costs.sizes(fitted) > floor, fitted, 0)
        # An ill-conditioned support could carry the fit away from the optimum.
        new_cost, cost = costs.value(fitted), costs.value(x)
        stays = jnp.abs(new_cost - cost) <= 2 * self.tolerance(problem) * cost
        new_miss, miss = (_norm(problem, rows.apply(problem.y - A.mv(v))) for v in (fitted, x))
        drift = ex.rounding.DRIFT * ex.epsilon(x) * _norm(problem, rows.apply(problem.y))
        return jnp.where(wanted & stays & (new_miss <= miss + drift), fitted, x)


def _advanced(
    problem: Problem, own: _Own, new: _Point, error: Float[Array, ""], cost: Array
) -> _Own:
    """An anchored step, or a restart once the error has fallen enough or the anchor is old."""
    first_error = jnp.where(own.age == 0, error, own.first_error)
    restart = (own.age > 0) & (
        (error <= _SUFFICIENT_FALL * first_error)
        | ((error <= _NECESSARY_FALL * first_error) & (error > own.last_error))
        | (own.age >= 5 + own.steps // 4)
    )
    own = own._replace(steps=own.steps + 1)

    def anchored(anchor: Array, old: Array, new: Array) -> Array:
        reflected = 2 * new - old
        return reflected + (anchor - reflected) / (own.age + 2)

    now = jax.tree.map(anchored, own.anchor, own.now, new)
    onward = own._replace(now=now, age=own.age + 1, first_error=first_error, last_error=error)
    change = jnp.nan_to_num(
        _BALANCE * _norm(problem, new.x) / (_norm(problem, new.u) * own.ratio), nan=1, posinf=1
    )
    # If free atoms do it all, u tends to 0 and says nothing of the balance.
    ratio = own.ratio * jnp.where(cost > 0, jnp.sqrt(jnp.clip(change, 0.1, 100)), 1)
    return ex.select(
        restart, own._replace(now=new, anchor=new, ratio=ratio, age=0 * own.age), onward
    )


def _norm(problem: Problem, v: Array) -> Float[Array, ""]:
    """Over all channels, like `_inner`."""
    return problem.over_channels(ex.norm(v))


def _inner(problem: Problem, a: Array, b: Array) -> Float[Array, ""]:
    return problem.sum_over_channels(ex.inner(a, b))
