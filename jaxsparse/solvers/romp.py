"""Regularized orthogonal matching pursuit."""

from typing import Unpack

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxsparse import extend as ex
from jaxsparse.extend import Count, Data, Dictionary, Linear, Options, Problem, State, Status


@ex.with_shared_options(without="x0 groups")
def romp(
    A: Linear, y: Data, k: Count, *, max_support: int | None = None, **options: Unpack[Options]
) -> ex.Solution:
    r"""Regularized orthogonal matching pursuit.

    It adds several columns of comparable strength in each step. Of the k largest correlations u =
    Aᴴr, it takes the subset J of most energy whose sizes are within a factor of 2.

    $$
    \max_{j \in J} |u_j| \le 2 \min_{j \in J} |u_j|, \qquad S \leftarrow S \cup J,
    \qquad x_S = A_S^+ y
    $$

    Use it to compare with its paper. It needs few steps, but recovers less than `subspace_pursuit`.

    Args:
        A: An m×n array or operator.
        y: The measurements, of shape (m,) or (batch, m).
        k: How many non-zeros x is thought to have.
        max_support: It stops once it has this many columns, 2k by default. So it can return up to k
            − 1 more than that.

    >>> import numpy as np, jaxsparse as js
    >>> js.romp(np.eye(4), [4.0, 3.0, 1.0, 0.0], 3, max_steps=1).x.tolist()
    [4.0, 3.0, 0.0, 0.0]

    Reference: Needell and Vershynin (2009).
    """
    if max_support is not None:
        max_support = ex.static_integer("max_support", max_support, 1, 2**31 - 1, "2³¹ − 1")
    return ex.call("romp", ROMP(max_support), A, y, k, options)


class ROMP(ex.GrowingAlgorithm):
    max_support: int | None

    answer = ex.Answer.FIT
    _kernel = "romp"

    def step(self, A: Dictionary, problem: Problem, state: State) -> State:
        n, support = A.shape[1], state.x.indices
        matches = jnp.abs(ex.outside(ex.correlations(A, problem, state), support))
        floor = problem.noise_floor * A.atom_lengths(jnp.arange(n))
        sizes, atoms = ex.ranked(jnp.where(matches > floor, matches, 0), problem.k, problem.max_k)
        regular = jnp.where(_most_energetic_comparable(sizes), atoms, n)
        support = ex.union(support, regular, n)[: support.size]  # no repeats, so no gaps
        full = ex.count_used(support, n) >= (self.max_support or 2 * problem.k)
        return State.fitted(A, problem, support, state.x).stop_if(full, Status.SPARSITY_REACHED)

    def slots(self, max_k: int, n: int) -> int:
        return min((self.max_support or 2 * max_k) + max_k - 1, n)

    @staticmethod
    def default_k(m: int, n: int) -> None:
        return None

    def default_max_steps(self, max_k: int) -> int:
        return min(self.max_support or 2 * max_k, 2**31 - 1)  # each step adds an atom

    def expected_steps(self, max_k: int) -> int:
        return 8

    def lookups(self, A: Dictionary, problem: Problem) -> ex.Lookups:
        return ex.Lookups(per_step=problem.max_k)


def _most_energetic_comparable(sizes: Float[Array, " k"]) -> Bool[Array, " k"]:
    """Of descending sizes, the run within a factor of 2 that has the most energy."""
    ends = jnp.searchsorted(-sizes, -sizes / 2, side="right")
    running = jnp.pad(jnp.cumsum(sizes**2), (1, 0))
    start = jnp.argmax(running[ends] - running[:-1])
    position = jnp.arange(sizes.size)
    return (start <= position) & (position < ends[start])
