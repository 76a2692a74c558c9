"""A span that grows by a whole group of atoms, which makes OMP the block OMP of Eldar et al."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxsparse.basics.numerics import norm
from jaxsparse.steps.dictionary import Dictionary
from jaxsparse.steps.problem import Problem
from jaxsparse.steps.spans.span import Refitting
from jaxsparse.steps.state import State
from jaxsparse.steps.supports import Support, count_used


class Grouped(Refitting):
    """Its `size` counts groups."""

    def correlations(self, A: Dictionary, state: State) -> Float[Array, " n"]:
        """For each atom, the norm of Aᴴr on its group."""
        assert A.groups is not None
        return A.groups.spread(A.groups.norms(super().correlations(A, state)))

    def _support_with(self, A: Dictionary, support: Support, atom: Int[Array, ""]) -> Support:
        group = _group_of(A, atom)
        slots = count_used(support, A.shape[1]) + jnp.arange(group.size)
        return support.at[slots].set(group, mode="drop")

    def _extended(
        self, A: Dictionary, problem: Problem, state: State, atom: Int[Array, ""]
    ) -> tuple[State, Bool[Array, ""]]:
        group, support = _group_of(A, atom), state.x.indices
        match = problem.over_channels(norm(A.rmv_on(group, state.residual) / A.atom_lengths(group)))
        useful = ((support == atom).sum() == 1) & (match > problem.noise_floor)
        return State.fitted(A, problem, support, state.x, Grouped(self.size + 1)), useful


def _group_of(A: Dictionary, atom: Int[Array, ""]) -> Support:
    assert A.groups is not None
    return A.groups.atoms_of(A.groups.labels[atom][None])
