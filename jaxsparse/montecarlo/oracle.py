"""The entrant that is told the true support."""

import jax.numpy as jnp
from jaxtyping import Array

from jaxsparse import extend as ex


def oracle(A: ex.Linear, y: Array, *, truth: Array) -> ex.Solution:
    """The least-squares fit on the support of `truth`."""
    start = jnp.where(truth != 0, jnp.abs(y).max(), 0)  # in a scale where none of it is lost
    return ex.call(
        "oracle", _FitOnTheStart(), A, y, min(jnp.shape(y)[-1], truth.size), {"x0": start}
    )


class _FitOnTheStart(ex.Algorithm):
    answer = ex.Answer.FIT

    def init(self, A: ex.Dictionary, problem: ex.Problem) -> ex.State:
        return ex.State.fitted(A, problem, super().init(A, problem).x.indices)

    def step(self, A: ex.Dictionary, problem: ex.Problem, state: ex.State) -> ex.State:
        return state
