"""A span that updates Aᴴr from a Gram matrix, in k·n operations instead of m·n."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Inexact, Int

from jaxsparse.basics.numerics import entry, matmul, reciprocal, replace_if, with_entry
from jaxsparse.steps.dictionary import Dictionary
from jaxsparse.steps.problem import Problem
from jaxsparse.steps.spans.basis import Basis, mostly_cancels
from jaxsparse.steps.spans.span import Span
from jaxsparse.steps.state import State, correlations


class GramSpan(Span):
    """The basis still makes the fit, so the Gram matrix's rounding bears on the ranking alone."""

    basis: Basis
    rows: Inexact[Array, "slots n"]  # Aᴴq for each basis vector q
    residual_correlations: Inexact[Array, " n"]

    @staticmethod
    def empty(A: Dictionary, problem: Problem) -> "GramSpan":
        rows = jnp.zeros((problem.max_k, A.shape[1]), problem.y.dtype)
        return GramSpan(jnp.int32(0), Basis.empty(A, problem), rows, correlations(A, problem))

    def correlations(self, A: Dictionary, state: State) -> Inexact[Array, " n"]:
        assert self.basis.taken is not None
        return jnp.where(self.basis.taken, 0, self.residual_correlations)

    def fitted(self, A: Dictionary, problem: Problem, state: State) -> State:
        return self.basis.fitted(A, problem, state)

    def _extended(
        self, A: Dictionary, problem: Problem, state: State, atom: Int[Array, ""]
    ) -> tuple[State, Bool[Array, ""]]:
        assert A.gram is not None
        new, useful = self.basis._extended(A, problem, state, atom)
        basis, products = new.own, entry(A.gram, atom)
        column, gain = entry(basis.coordinates, self.size), entry(basis.y_coordinates, self.size)
        length = entry(column, self.size).real
        row = (products - matmul(column, self.rows)) * reciprocal(length)
        row, matches = replace_if(
            mostly_cancels(length, jnp.where(jnp.arange(column.size) < self.size, column, 0)),
            lambda: (A.rmv(entry(basis.vectors, self.size)), A.rmv(new.residual)),
            (row, self.residual_correlations - gain * row),
        )
        span = GramSpan(basis.size, basis, with_entry(self.rows, self.size, row), matches)
        return new.with_own(span), useful
