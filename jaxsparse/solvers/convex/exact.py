"""The lasso and basis pursuit by an active set. `native/src/lasso.h` mirrors them.

Each step takes one product Aᴴr, picks the most promising atoms from it, and solves exactly on those
and the support. Basis pursuit is the lasso at the level of the penalty where ‖r‖ = sigma.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxsparse import extend as ex
from jaxsparse.extend import Dictionary, Penalty, Problem, State, Status
from jaxsparse.solvers.convex.active_set import ActiveSet, Candidates
from jaxsparse.solvers.convex.common import Convex, Lasso, Pursuit, is_basic, slack
from jaxsparse.solvers.convex.fista import FISTA
from jaxsparse.solvers.convex.rows import row_weights
from jaxsparse.solvers.convex.splitting import SplittingPursuit

_PATIENCE = 12  # steps that may fail to lower the objective, as they do once rounding rules
_BAR_SHARE = 0.95  # of the weakest candidate's promise, which an atom needs to enter
_FALL = 8  # the most by which the level of the penalty falls at once


class _Work(NamedTuple):
    active: ActiveSet
    correlations: Float[Array, " n"]
    least: Float[Array, ""]  # the objective
    idle_steps: Int[Array, ""]

    @staticmethod
    def at(active: ActiveSet, correlations: Array) -> "_Work":
        return _Work(active, correlations, jnp.array(jnp.inf, correlations.dtype), jnp.int32(0))

    def scored(self, objective: Array) -> "_Work":
        idle_steps = jnp.where(objective < self.least, 0, self.idle_steps + 1)
        return self._replace(least=jnp.fmin(objective, self.least), idle_steps=idle_steps)


def candidate_count(n: int) -> int:
    return min(max(n // 64, 32), 256, n)


def _improved(
    algorithm: Convex, A: Dictionary, problem: Problem, rows: Array, costs: Penalty, work: _Work
) -> _Work:
    """One step, on the rows of A times `rows`."""
    n, active, c = A.shape[1], work.active, work.correlations
    support, error = active.support(n), slack(problem, active.residual)
    errors = (
        ex.Sparse.of(c, support).values - active.signs * ex.Sparse.of(costs.weights, support).values
    )
    promise = ex.outside(costs.pulls(c) / jnp.maximum(costs.weights, error), support)
    indices = ex.largest(promise, candidate_count(n), candidate_count(n))
    bar = _BAR_SHARE * ex.Sparse.of(promise, indices).values.min() / ex.norm(active.residual)

    active = active.settled(errors)
    weights = ex.Sparse.of(costs.weights, indices).values
    # Stricter than the test for stopping, so that rounding cannot leave an atom between the two.
    thresholds = (
        weights * (1 + algorithm.tolerance(problem) / 4) + slack(problem, active.residual) / 2
    )
    candidates = Candidates(indices, A.atoms(indices) * rows[None, :], weights, thresholds, bar)
    active = active.with_best_of(candidates, costs.nonnegative)
    return work._replace(active=active, correlations=A.rmv(rows * active.residual))


class ExactLasso(Lasso):
    _kernel = "lasso"

    @staticmethod
    def default_k(m: int, n: int) -> int:
        return min(m, n)  # the most atoms that can be independent

    def for_accelerators(self) -> FISTA:
        return FISTA(self.costs, self.gap_tol)

    def init(self, A: Dictionary, problem: Problem) -> State:
        active = ActiveSet.empty(A, problem.y)
        if problem.x0 is not None:
            costs = self.on_atoms(A, problem)
            warm = _warm(A, costs, active, problem.x0)
            worth_it = self.beats_zero(problem, costs, warm.dense(A.shape[1]), warm.residual)
            active = ex.select(worth_it, warm, active)
        work = _Work.at(active, A.rmv(active.residual))
        return self._judged(A, problem, State.of(active.dense(A.shape[1]), active.residual), work)

    def step(self, A: Dictionary, problem: Problem, state: State) -> State:
        rows, costs = jnp.ones_like(problem.y), self.on_atoms(A, problem)
        return self._judged(A, problem, state, _improved(self, A, problem, rows, costs, state.own))

    def _judged(self, A: Dictionary, problem: Problem, best: State, work: _Work) -> State:
        costs, x, r = self.on_atoms(A, problem), work.active.dense(A.shape[1]), work.active.residual
        tied = jnp.abs(x) <= ex.rounding.FITTED_COEFFICIENT * ex.epsilon(x) * costs.weights
        new = State.at(A, problem, x := jnp.where(tied, 0, x))
        work = work.scored(self.objective(problem, costs, x, new.residual))
        stationary = self.is_stationary(problem, costs, x, r, work.correlations)
        optimal = stationary & self.is_resolved(problem, costs, x, r, new.residual)
        state = ex.select(optimal | (work.idle_steps == 0), new, best.with_own(None))
        state = state.stop_if(stationary | (work.idle_steps >= _PATIENCE), Status.INACCURATE)
        return state.stop_if(optimal, Status.CONVERGED).with_own(work)


def _warm(A: Dictionary, costs: Penalty, active: ActiveSet, x0: Float[Array, " n"]) -> ActiveSet:
    """The set of the largest terms of x0, less any that depend on earlier ones."""
    slots = active.indices.size
    support = ex.largest(costs.pulls(x0), slots, slots)

    def add(i: Array, active: ActiveSet) -> ActiveSet:
        index, atom = support[i], A.atom(support[i])
        split, value = active.split(atom), x0[index]
        sign = jnp.where(costs.nonnegative | (costs.weights[index] > 0), jnp.sign(value), 0)

        def joined(active: ActiveSet) -> ActiveSet:
            active = active.with_atom(index, value, sign, split)
            return active._replace(residual=active.residual - value * atom)

        return ex.updated_if(split.is_new, joined, active)

    return lax.fori_loop(0, ex.count_used(support, x0.size), add, active)


class _Search(NamedTuple):
    work: _Work
    level: Float[Array, ""]
    low: Float[Array, ""]  # levels at which ‖r‖ was below sigma, and above it
    high: Float[Array, ""]

    def at_next_level(self, sigma: Array) -> "_Search":
        """On one support r is the misfit of least squares, plus a part in proportion to the level.

        So the level at which ‖r‖ = sigma has a closed form, as long as the support stays.
        """
        active, level = self.work.active, self.level
        (coordinates, misfit), above = active.projection(), ex.norm(active.residual) > sigma
        low, high = jnp.where(above, self.low, level), jnp.where(above, level, self.high)
        room = jnp.sqrt(jnp.maximum((sigma - misfit) * (sigma + misfit), 0))
        aim = level * jnp.fmax(room / ex.norm(coordinates), 1 / _FALL)
        between = jnp.where(high < jnp.inf, jnp.sqrt(low) * jnp.sqrt(high), _FALL * level)
        level = jnp.where((low < aim) & (aim < high), aim, between)
        return _Search(_Work.at(active, self.work.correlations), level, low, high)


class _StrictSplitting(SplittingPursuit):
    """It stands in for the active set, and so must keep the same promises."""

    tolerance = Pursuit.tolerance

    def readout(self, A: Dictionary, problem: Problem, state: State) -> State:
        new = super().readout(A, problem, state)
        return new.stop_if(~is_basic(A, new.x.values), Status.INACCURATE)


class ExactPursuit(Pursuit):
    _kernel = "basis_pursuit"

    @staticmethod
    def default_k(m: int, n: int) -> int:
        return min(m, n)

    def for_accelerators(self) -> SplittingPursuit:
        return _StrictSplitting(
            self.costs, self.gap_tol, self.sigma, self.stored, self.sigma is None
        )

    def prepare(self, A: Dictionary) -> Float[Array, " m"]:
        return row_weights(A, self.stored)

    def init(self, A: Dictionary, problem: Problem) -> State:
        rows, costs = self._rows(A, problem), self.on_atoms(A, problem)
        active = ActiveSet.empty(A, rows * problem.y)
        c, zero = A.rmv(rows * active.residual), jnp.zeros_like(problem.y_norm)
        priced = costs.weights > 0
        peak = jnp.where(priced, costs.pulls(c) / jnp.where(priced, costs.weights, 1), 0).max()
        level = jnp.where(peak > 0, peak, problem.y_norm) / _FALL
        search = _Search(_Work.at(active, c), level, zero, zero + jnp.inf)
        met = ex.norm(problem.y) <= self.bound(problem)
        return State.of(jnp.zeros_like(c), problem.y, search).stop_if(met, Status.CONVERGED)

    def step(self, A: Dictionary, problem: Problem, state: State) -> State:
        search, rows = state.own, self._rows(A, problem)
        costs = self.on_atoms(A, problem).times(search.level)
        work = _improved(self, A, problem, rows, costs, search.work)
        x, r = work.active.dense(A.shape[1]), work.active.residual
        search = search._replace(work=work.scored(ex.energy(r) / 2 + costs.value(x)))

        stationary = self.is_stationary(problem, costs, x, r, work.correlations)
        solved = self._is_solved(problem, search, costs.value(x), _floor(rows * problem.y))
        exhausted = (ex.norm(r) > self.bound(problem)) & (search.level <= slack(problem, r))
        stalled = ~stationary & (search.work.idle_steps >= _PATIENCE)
        moves_on = stationary & ~solved & ~exhausted
        search = ex.select(moves_on, search.at_next_level(self.bound(problem)), search)
        new = State.at(A, problem, x, search).stop_if(stalled, Status.INACCURATE)
        new = new.stop_if(stationary & exhausted, Status.STATIONARY)
        return new.stop_if(stationary & solved, Status.CONVERGED)

    def _is_solved(self, problem: Problem, search: _Search, cost: Array, floor: Array) -> Array:
        """Whether the lasso's optimum at this level, whose penalty is `cost`, gives the answer."""
        active, sigma = search.work.active, self.bound(problem)
        r, (coordinates, misfit) = active.residual, active.projection()
        fit = active.values + ex.matmul(active.inverse, coordinates)
        exact = (misfit <= floor) & (active.signs * fit >= -_noise(active, floor)).all()
        near = self.tolerance(problem) / 2 * jnp.fmin(sigma, cost / sigma) + 2 * slack(problem, r)
        pinned = search.low >= (1 - 8 * ex.epsilon(r)) * search.high
        on_bound = (jnp.abs(ex.norm(r) - sigma) <= near) | pinned
        return jnp.where(sigma <= floor, exact, on_bound | ((cost == 0) & (ex.norm(r) <= sigma)))

    def readout(self, A: Dictionary, problem: Problem, state: State) -> State:
        """Where sigma is 0 or out of reach, the answer is the limit as the level falls to 0."""
        (work, level, _, _), sigma, n = state.own, self.bound(problem), A.shape[1]
        rows, costs, r = self._rows(A, problem), self.on_atoms(A, problem), work.active.residual
        floor = _floor(rows * problem.y)
        converged, stuck = state.verdict == Status.CONVERGED, state.verdict == Status.STATIONARY
        at_limit = (converged & (sigma <= floor)) | stuck
        x = ex.replace_if(
            at_limit,
            lambda: _limit(A, rows, problem.y, work.active, floor).dense(n),
            state.x.values,
        )
        new = State.at(A, problem, jnp.maximum(x, 0) if costs.nonnegative else x)

        true_r, cost, size = rows * new.residual, costs.value(new.x.values), ex.norm(x)
        miss = jnp.where(
            at_limit, ex.norm(true_r), ex.norm(true_r - r) + jnp.abs(ex.norm(r) - sigma)
        )
        miss += ex.epsilon(x) * size
        feasible = ex.norm(true_r) <= sigma * (1 + self.tolerance(problem)) + 4 * floor
        # The least penalty changes with y at the rate of the dual point, r / level.
        resolved = (cost == 0) | (ex.norm(r) * miss <= self.most_doubt(problem) * cost * level)
        fits = slack(problem, r) * size <= self.most_doubt(problem) * ex.energy(r)
        new = new.stop_if(stuck, self.if_out_of_reach())
        return new.stop_if(
            (converged & ~(feasible & resolved)) | (stuck & ~fits), Status.INACCURATE
        )

    def _rows(self, A: Dictionary, problem: Problem) -> Float[Array, " m"]:
        return jnp.where(self.bound(problem) == 0, A.prepared, 1)


def _floor(y: Array) -> Float[Array, ""]:
    """A residual that counts as 0."""
    return ex.rounding.RANK_CUTOFF * ex.epsilon(y) * ex.norm(y)


def _noise(active: ActiveSet, floor: Array) -> Float[Array, " slots"]:
    """For each atom, the coefficient of a fit that it could lose with no effect on the residual."""
    return floor / 4 * jnp.sqrt(ex.squared(active.inverse).sum(axis=1))


def _limit(A: Dictionary, rows: Array, y: Array, active: ActiveSet, floor: Array) -> ActiveSet:
    """The least-squares fit on the set, less the atoms whose coefficients vanish in it."""

    def moved(active: ActiveSet, r: Array) -> ActiveSet:
        move = ex.matmul(active.inverse, ex.matmul(active.basis, r))
        return active._replace(values=active.values + move)

    def refined(active: ActiveSet) -> ActiveSet:
        return moved(active, rows * (y - A.mv(active.dense(A.shape[1]))))

    def slightness(active: ActiveSet) -> Float[Array, " slots"]:
        used = active.indices >= 0
        return jnp.where(
            used, jnp.abs(active.values) / jnp.where(used, _noise(active, floor), 1), 2
        )

    def without_the_slightest(active: ActiveSet) -> ActiveSet:
        slot = slightness(active).argmin()
        alone = active.inverse[slot]
        move = ex.matmul(active.inverse, alone) * (active.values[slot] / ex.energy(alone))
        return active._replace(values=active.values - move).without(slot)

    active = refined(moved(active, active.residual))
    return refined(
        lax.while_loop(lambda a: slightness(a).min() <= 1, without_the_slightest, active)
    )
