"""What the convex methods share: their two problems, and what it takes to call an answer optimal.

A method keeps its residual r up to date by subtraction. That r drifts from y − Ax by rounding, but
it has all its digits however small it is, and so serves as a dual point. The drift is then part of
the duality gap.
"""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact

from jaxsparse import extend as ex
from jaxsparse.extend import Dictionary, Penalty, Problem, Real, State
from jaxsparse.operators import Operator

_MOST_ACTIVE_ATOMS = 1024  # beyond which the updates of an active set cost more than products
_ORDINARY_X = 8  # a norm of x, as a multiple of ‖y‖, up to which its terms hardly cancel


class ConvexOptions(ex.LoopOptions, total=False):
    """The keyword options of a solver that stops by its duality gap."""

    gap_tol: Real | None


def gap_tol_of(options: ConvexOptions) -> Any:
    given = options.get("gap_tol")
    return None if given is None else ex.real_parameter("gap_tol", given, zero_allowed=True)


def suits_an_active_set(A: Any, y: Any, groups: Any, operators_too: bool = False) -> bool:
    """An operator's products are cheap and its atoms are not, so there it must be small."""
    if groups is not None and ex.Groups.of(groups, A.shape[1]).count < A.shape[1]:
        return False
    most = (
        _MOST_ACTIVE_ATOMS // 4 * operators_too if isinstance(A, Operator) else _MOST_ACTIVE_ATOMS
    )
    return "c" not in (A.dtype.kind, y.dtype.kind) and min(A.shape) <= most


class Convex(ex.DenseAlgorithm):
    costs: Penalty  # on x as the caller sees it
    gap_tol: Float[Array, ""] | None

    answer = ex.Answer.OPTIMUM
    takes_groups = True
    _why_no_kernel = (
        f"the ℓ1 kernels take real data with min(m, n) ≤ {_MOST_ACTIVE_ATOMS}, and no groups, "
        "joint or l2"
    )

    def tolerance(self, problem: Problem) -> Any:
        return (
            ex.rounding.default_gap_tol(problem.y.dtype) if self.gap_tol is None else self.gap_tol
        )

    def is_stationary(
        self, problem: Problem, costs: Penalty, x: Array, r: Array, c: Array
    ) -> Bool[Array, ""]:
        """Whether x is optimal for weights within half the tolerance, which bounds the gap."""
        return (costs.violations(x, c) <= self.allowed_violations(problem, costs, ex.norm(r))).all()

    def allowed_violations(
        self, problem: Problem, costs: Penalty, residual_norm: Array
    ) -> Float[Array, " n"]:
        return self.tolerance(problem) / 2 * costs.weights + _slack(problem, residual_norm)

    def most_doubt(self, problem: Problem) -> Float[Array, ""]:
        """The share of the objective that rounding may leave open."""
        least = jnp.full_like(problem.y_norm, ex.epsilon(problem.y) ** 0.5)
        return jnp.maximum(self.tolerance(problem), least)

    def penalty(self) -> Penalty | None:
        return self.costs

    def is_valid(self) -> Bool[Array, ""]:
        return self.costs.is_valid() & ex.in_range(self.gap_tol, zero_allowed=True)

    def repeats(self, A: Dictionary, old: State, new: State) -> bool:
        return False  # x can rest while the method works on

    def default_max_steps(self, max_k: int) -> int:
        return 50_000


class Lasso(Convex):
    """Least ½‖y − Ax‖² plus the penalty."""

    def on_atoms(self, A: Dictionary, problem: Problem) -> Penalty:
        return self.costs.on_atoms(A, problem.y_scale)

    def objective(self, problem: Problem, costs: Penalty, x: Array, r: Array) -> Float[Array, ""]:
        return problem.over_channels(ex.norm(r)) ** 2 / 2 + costs.value(x)

    def beats_zero(self, problem: Problem, costs: Penalty, x: Array, r: Array) -> Bool[Array, ""]:
        """Whether x is worth starting from. A wild one would leave its rounding behind."""
        return self.objective(problem, costs, x, r) <= problem.y_norm**2 / 2

    def start(self, A: Dictionary, problem: Problem) -> State:
        """The state at `x0` if that beats zero, and else at zero."""
        zero = State.of(jnp.zeros(A.shape[1], problem.y.dtype), problem.y)
        if problem.x0 is None:
            return zero
        x0 = jnp.maximum(problem.x0, 0) if self.costs.nonnegative else problem.x0
        warm, costs = State.at(A, problem, x0), self.on_atoms(A, problem)
        return ex.select(self.beats_zero(problem, costs, x0, warm.residual), warm, zero)

    def is_resolved(
        self, problem: Problem, costs: Penalty, x: Array, r: Array, true_r: Array
    ) -> Bool[Array, ""]:
        """Whether rounding leaves the gap of a stationary x closed."""
        size, error = problem.over_channels(ex.norm(x)), slack(problem, r)
        drift = problem.over_channels(ex.norm(true_r - r)) + ex.epsilon(x) * size
        # An error in a correlation acts as one in the weight, and on a free atom only if x is wild.
        in_weights = ex.norm(jnp.minimum(error, costs.weights) * costs.sizes(x))
        in_fit = error * jnp.maximum(size - _ORDINARY_X * problem.y_norm, 0)
        unavoidable = (ex.rounding.DRIFT * problem.noise_floor) ** 2 / 2
        allowed = self.most_doubt(problem) * self.objective(problem, costs, x, true_r)
        return drift**2 / 2 + in_weights + in_fit <= allowed + unavoidable


class Pursuit(Convex):
    """Least penalty with ‖y − Ax‖ ≤ sigma."""

    sigma: Float[Array, ""] | None  # None if it is known to be 0
    stored: bool  # whether A is a matrix

    def on_atoms(self, A: Dictionary, problem: Problem) -> Penalty:
        """The penalty, with a largest weight of 1."""
        relative = self.costs.weights / jnp.where(
            self.costs.weights.any(), self.costs.weights.max(), 1
        )
        largest = (relative * A.scale).max()
        costs = replace(self.costs, weights=relative)
        return costs.on_atoms(A, jnp.where(largest > 0, largest, 1))

    def bound(self, problem: Problem) -> Float[Array, ""]:
        """sigma, in the problem's scale."""
        return (
            jnp.zeros_like(problem.y_norm) if self.sigma is None else self.sigma / problem.y_scale
        )

    def radius(self) -> Float[Array, ""] | float:
        return 0.0 if self.sigma is None else self.sigma

    def is_valid(self) -> Bool[Array, ""]:
        return super().is_valid() & ex.in_range(self.sigma, zero_allowed=True)

    def if_out_of_reach(self) -> Any:
        """The status where no x meets the constraint. Plain Ax = y then means least squares."""
        plain = (self.sigma is None or self.sigma == 0) & (not self.costs.nonnegative)
        return jnp.where(plain, ex.Status.STATIONARY, ex.Status.INACCURATE)


def with_whole_groups(state: State, costs: Penalty) -> State:
    """With a slot also for an atom that is 0 while its group, or another channel, is not."""
    if costs.nonnegative or not (costs.joint or costs.groups is not None):
        return state
    support = ex.Sparse.in_place(costs.sizes(state.x.values)).indices
    return state._replace(x=ex.Sparse(support, state.x.values))


def is_basic(A: Dictionary, x: Float[Array, " n"]) -> Bool[Array, ""]:
    """Whether x has no more atoms than can be independent, as an active set's answer has."""
    kept = 0 if A.kept is None else (A.kept.spectrum.values > 0).sum()
    return (x != 0).sum() + kept <= A.measurements


def slack(problem: Problem, r: Inexact[Array, " m"]) -> Float[Array, ""]:
    """The rounding in a correlation with r."""
    return _slack(problem, ex.norm(r))


def _slack(problem: Problem, residual_norm: Float[Array, ""]) -> Float[Array, ""]:
    size = jnp.maximum(problem.over_channels(residual_norm), problem.noise_floor)
    return ex.rounding.UNIT_PRODUCT * ex.epsilon(size) * size
