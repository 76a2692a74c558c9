"""Matching pursuit."""

from typing import Unpack

import jax.numpy as jnp

from jaxsparse import extend as ex
from jaxsparse.extend import Count, Data, Dictionary, Linear, Options, Problem, State, Status


@ex.with_shared_options(without="x0 groups")
def mp(A: Linear, y: Data, k: Count | None = None, **options: Unpack[Options]) -> ex.Solution:
    r"""Matching pursuit.

    It subtracts the column that best matches the residual r, again and again, with no joint fit. It
    may take a column again, and stops before it would take a (k + 1)th distinct one.

    $$
    j = \arg\max_i |a_i^H r|, \qquad x_j \leftarrow x_j + a_j^H r
    $$

    Use it as a baseline. `omp` recovers more, and is faster here.

    Args:
        A: An m×n array or operator.
        y: The measurements, of shape (m,) or (batch, m).
        k: How many non-zeros to find. Leave it out to stop by `atol` or `rtol` alone.

    >>> import numpy as np, jaxsparse as js
    >>> js.mp(np.eye(3), [1.0, -5.0, 2.0], 2).x.tolist()
    [0.0, -5.0, 2.0]

    Reference: Mallat and Zhang (1993).
    """
    return ex.call("mp", MP(), A, y, k, options)


class MP(ex.GrowingAlgorithm):
    _kernel = "mp"

    def step(self, A: Dictionary, problem: Problem, state: State) -> State:
        (indices, values), r = state.x, state.residual
        chosen = ex.strongest(A.rmv(r))
        atom = A.atom(chosen)
        match = ex.matmul(atom.conj(), r)
        useless = ex.squared(match) <= problem.noise_floor**2 * ex.energy(atom)
        gain = match / jnp.where(useless, 1, ex.energy(atom))

        known = indices == chosen
        slot = jnp.where(known.any(), known.argmax(), ex.count_used(indices, A.shape[1]))
        full = slot >= problem.k
        x = ex.Sparse(
            indices.at[slot].set(chosen, mode="drop"), values.at[slot].add(gain, mode="drop")
        )
        refused = state.stop_if(full, Status.SPARSITY_REACHED)
        return ex.select(full | useless, refused, State.of(x, r - gain * atom))

    def readout(self, A: Dictionary, problem: Problem, state: State) -> State:
        return State.at(A, problem, state.x)  # with the true residual for the running one

    def default_max_steps(self, max_k: int) -> int:
        return 1000 + 100 * max_k

    def lookups(self, A: Dictionary, problem: Problem) -> ex.Lookups:
        return ex.Lookups(per_step=1)
