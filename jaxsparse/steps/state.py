"""What one step hands to the next."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Inexact, Int

from jaxsparse.basics.numerics import entry, safe_norm
from jaxsparse.steps.dictionary import Dictionary
from jaxsparse.steps.least_squares import feasible_fit
from jaxsparse.steps.problem import Problem
from jaxsparse.steps.status import RUNNING, Status
from jaxsparse.steps.supports import Sparse, Support


class State(NamedTuple):
    """An iterate, and what the algorithm needs to make the next.

    Make one with `State.at`, `State.fitted` or `State.of`. The first and last take x as a `Sparse`,
    or in a `DenseAlgorithm` as a vector of length n.

    Attributes:
        x: The iterate.
        residual: y − Ax.
        residual_norm: Its norm, which the loop compares with the tolerance.
        verdict: The algorithm's own reason to stop, which `stop_if` sets.
        own: Whatever else the algorithm carries from step to step: a pytree of arrays, or None.
    """

    x: Sparse
    residual: Inexact[Array, " m"]
    residual_norm: Float[Array, ""]
    verdict: Int[Array, ""]
    own: Any = None

    @staticmethod
    def at(A: Dictionary, problem: Problem, x: Sparse | Array, own: Any = None) -> "State":
        """The state at x. It computes the residual."""
        return State.of(x, problem.y - (A.combined(x) if isinstance(x, Sparse) else A.mv(x)), own)

    @staticmethod
    def fitted(
        A: Dictionary,
        problem: Problem,
        support: Support,
        near: Sparse | None = None,
        own: Any = None,
    ) -> "State":
        """The state at the least-squares fit of y on `support`. `near` is as in `fit`.

        With `problem.nonnegative` it is the best fit with x ≥ 0, from which atoms may drop out.
        """
        return State.at(A, problem, feasible_fit(A, problem, support, near), own)

    @staticmethod
    def of(x: Sparse | Array, residual: Inexact[Array, " m"], own: Any = None) -> "State":
        """The state at x, for a step that already has the residual."""
        indices, values = x if isinstance(x, Sparse) else Sparse.in_place(x)
        x = Sparse(indices.astype(jnp.int32), values)
        return State(x, residual, safe_norm(residual), jnp.int32(RUNNING), own)

    def with_own(self, own: Any) -> "State":
        """The same state, with this as `own`."""
        return self._replace(own=own)

    def stop_if(self, flag: ArrayLike, status: Status | Int[Array, ""]) -> "State":
        """The same state, which ends the solve with `status` if `flag` holds."""
        return self._replace(verdict=jnp.where(flag, jnp.int32(status), self.verdict))


def correlations(
    A: Dictionary, problem: Problem, state: State | None = None
) -> Inexact[Array, " n"]:
    """Aᴴr for the residual r of `state`, or Aᴴy without one.

    Where a batch on a CPU shares a Gram matrix, this takes k·n operations instead of m·n.
    """
    if A.gram is None or problem.y_correlations is None:
        return A.rmv(problem.y if state is None else state.residual)
    if state is None:
        return problem.y_correlations
    gram = A.gram

    def less_one_term(c: Array, term: Sparse) -> tuple[Array, None]:  # a gather would copy the rows
        return c - term.values * entry(gram, term.indices), None

    return lax.scan(less_one_term, problem.y_correlations, state.x, unroll=8)[0]
