"""What every form of a span can do, and the form that keeps nothing."""

import abc

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Inexact, Int

from jaxsparse.basics.numerics import matmul, select
from jaxsparse.steps.dictionary import Dictionary
from jaxsparse.steps.problem import Problem
from jaxsparse.steps.state import State
from jaxsparse.steps.status import Status
from jaxsparse.steps.supports import Sparse, Support, outside


class Span(eqx.Module):
    """The span of the atoms taken so far, for an algorithm that adds one in each step.

    It updates the projection of y rather than fitting anew. So the coefficients in `state.x` mean
    nothing until `fitted` fills them in, and `correlations` stands in for `state.residual`.
    """

    # The slot that the next atom gets. It counts refused atoms too, which end the solve, so it is
    # the same for a whole batch and `vmap` writes one row in place.
    size: Int[Array, ""]

    def correlations(self, A: Dictionary, state: State) -> Inexact[Array, " n"]:
        """Aᴴr, in which an atom in use cannot win."""
        return outside(A.rmv(state.residual), state.x.indices)

    def with_atom(
        self, A: Dictionary, problem: Problem, state: State, atom: Int[Array, ""]
    ) -> State:
        """The state with one more atom, and with the larger span as its `own`.

        It ends the solve at k atoms, or at an atom that would not lower the residual.
        """
        x = Sparse(self._support_with(A, state.x.indices, atom), state.x.values)
        new, useful = self._extended(A, problem, state._replace(x=x), atom)
        useful &= self.size < problem.k
        iterate = select(useful, (new.x, new.residual_norm), (state.x, state.residual_norm))
        new = new._replace(x=iterate[0], residual_norm=iterate[1])
        full = self.size + useful >= problem.k
        return new.stop_if(~useful, Status.STATIONARY).stop_if(full, Status.SPARSITY_REACHED)

    @abc.abstractmethod
    def fitted(self, A: Dictionary, problem: Problem, state: State) -> State:
        """The state with the least-squares coefficients of y on its atoms."""

    def _support_with(self, A: Dictionary, support: Support, atom: Int[Array, ""]) -> Support:
        return jnp.where(jnp.arange(support.size) == self.size, atom, support).astype(jnp.int32)

    @abc.abstractmethod
    def _extended(
        self, A: Dictionary, problem: Problem, state: State, atom: Int[Array, ""]
    ) -> tuple[State, Bool[Array, ""]]:
        """The state whose support has just gained `atom`, and whether that surely helps."""


class Refitting(Span):
    """A whole fit in each step, for an operator whose basis would not fit in memory."""

    def fitted(self, A: Dictionary, problem: Problem, state: State) -> State:
        return state

    def _extended(
        self, A: Dictionary, problem: Problem, state: State, atom: Int[Array, ""]
    ) -> tuple[State, Bool[Array, ""]]:
        match = problem.over_channels(matmul(A.atom(atom).conj(), state.residual))
        is_new = (state.x.indices == atom).sum() == 1
        useful = is_new & (jnp.abs(match) > problem.noise_floor * A.atom_lengths(atom))
        return State.fitted(A, problem, state.x.indices, state.x, Refitting(self.size + 1)), useful
