"""A span as an orthonormal basis, grown by Gram–Schmidt. It is accurate on any dictionary."""

from functools import partial

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact, Int

from jaxsparse.basics.linalg import solve_upper
from jaxsparse.basics.numerics import energy, epsilon, matmul, norm, with_entry
from jaxsparse.basics.rare_work import can_defer, defer, rarely
from jaxsparse.basics.rounding import RANK_CUTOFF, UNIT_PRODUCT
from jaxsparse.basics.tangents import without_derivative
from jaxsparse.steps.dictionary import Dictionary
from jaxsparse.steps.problem import Problem
from jaxsparse.steps.spans.span import Span
from jaxsparse.steps.state import State
from jaxsparse.steps.supports import Sparse

_LENIENCE = 3  # which defers an atom only if under a tenth of its energy is outside the span


class Basis(Span):
    """The form of a `Span` that holds its orthonormal vectors, and keeps `state.residual`.

    Attributes:
        vectors: One row for each atom taken, in their order, and then zeros.
        size: How many rows are filled.
    """

    vectors: Inexact[Array, "slots m"]
    coordinates: Inexact[Array, "slots slots"]  # row t is atom t in the basis
    y_coordinates: Inexact[Array, " slots"]
    taken: Bool[Array, " n"] | None = None  # None where each step numbers the atoms anew

    @staticmethod
    def empty(A: Dictionary, problem: Problem) -> "Basis":
        """One with room for `problem.max_k` atoms."""
        zeros, slots = partial(jnp.zeros, dtype=problem.y.dtype), problem.max_k
        arrays = zeros((slots, A.shape[0])), zeros((slots, slots)), zeros(slots)
        taken = None if A.offers_candidates else jnp.zeros(A.shape[1], bool)
        return Basis(jnp.int32(0), *arrays, taken)

    def correlations(self, A: Dictionary, state: State) -> Inexact[Array, " n"]:
        if self.taken is None:
            return super().correlations(A, state)
        return jnp.where(self.taken, 0, A.rmv(state.residual))

    def outside(self, v: Inexact[Array, " m"]) -> Inexact[Array, " m"]:
        """The part of v that is orthogonal to the span."""
        return self._split(v)[1]

    def fitted(self, A: Dictionary, problem: Problem, state: State) -> State:
        used = state.x.indices < A.shape[1]
        if can_defer():
            overlaps = jnp.where(used, jnp.abs(self._split(state.residual)[0]), 0)
            defer((overlaps > UNIT_PRODUCT * problem.noise_floor).any())
        # Unused slots may hold anything.
        triangle = jnp.where(used[:, None] & used[None, :], self.coordinates.T, jnp.diag(~used))
        reason = "this solver fits by a Span but does not set `answer = Answer.FIT`"
        values = solve_upper(
            without_derivative(reason, triangle, self.y_coordinates),
            jnp.where(used, self.y_coordinates, 0),
        )
        fitted = State.at(A, problem, Sparse(state.x.indices, values), state.own)
        return fitted._replace(verdict=state.verdict)

    def _extended(
        self, A: Dictionary, problem: Problem, state: State, atom: Int[Array, ""]
    ) -> tuple[State, Bool[Array, ""]]:
        vector, residual = A.atom(atom), state.residual
        column, fresh = self._split(vector)

        def again() -> tuple[Array, ...]:
            correction, cleaner = self._split(fresh)
            return column + correction, cleaner, norm(cleaner), self.outside(residual)

        first: tuple[Array, ...] = (column, fresh, norm(fresh), residual)
        # A second solve costs more than a second pass, so it waits longer, and `fitted` checks.
        cancelled = mostly_cancels(first[2] * (_LENIENCE if can_defer() else 1), column)
        column, fresh, length, r = rarely(cancelled, again, first)
        independent = length > RANK_CUTOFF * epsilon(vector) * A.atom_lengths(atom)
        q = jnp.where(independent, fresh / jnp.where(independent, length, 1), 0)
        gain = matmul(q.conj(), r)
        column = jnp.where(jnp.arange(column.size) == self.size, length, column)
        basis = Basis(
            self.size + 1,
            with_entry(self.vectors, self.size, q),
            with_entry(self.coordinates, self.size, column),
            with_entry(self.y_coordinates, self.size, gain),
            None if self.taken is None else self.taken | (jnp.arange(A.shape[1]) == atom),
        )
        useful = jnp.abs(problem.over_channels(gain)) > problem.noise_floor
        return State.of(state.x, r - gain * q, basis), useful

    def _split(self, v: Inexact[Array, " m"]) -> tuple[Array, Array]:
        """The coordinates of v in the basis, and the part of v outside it."""
        coordinates = matmul(self.vectors, v.conj()).conj()
        return coordinates, v - matmul(coordinates, self.vectors)


def mostly_cancels(outside: Float[Array, ""], inside: Inexact[Array, " slots"]) -> Bool[Array, ""]:
    """From the length of an atom's part outside a span, and its coordinates inside.

    Only then does Gram–Schmidt lose orthogonality, and a second pass restores it.
    """
    return outside**2 < energy(inside)
