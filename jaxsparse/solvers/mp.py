"""Matching pursuit."""

from typing import Unpack

import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxsparse._numerics import energy, matmul, select, squared
from jaxsparse.core.algorithm import Algorithm, Answer, State
from jaxsparse.core.call import Count, Data, Linear, Options, call
from jaxsparse.core.dictionary import Dictionary
from jaxsparse.core.problem import Problem
from jaxsparse.core.solution import Solution, Status
from jaxsparse.core.supports import Sparse, strongest


def mp(A: Linear, y: Data, k: Count | None = None, **options: Unpack[Options]) -> Solution:
    """Matching pursuit: subtract the atom that best matches the residual, again and again.

    Each step sets xⱼ ← xⱼ + ⟨aⱼ, r⟩ for the j of largest |⟨aⱼ, r⟩|, with no joint fit. It may take
    an atom again, and stops before it would take a (k + 1)th distinct one.

    >>> import numpy as np, jaxsparse as js
    >>> js.mp(np.eye(3), [1.0, -5.0, 2.0], 2).x.tolist()
    [0.0, -5.0, 2.0]
    """
    return call("mp", MP, A, y, k, options)


class MP(Algorithm):
    answer = Answer.STEPS
    refines = False
    needs_k = False
    lookups = 1
    typical_steps = 0  # its support can be as large as m, where a Gram matrix saves nothing

    @property
    def default_max_steps(self) -> int:
        return 1000 + 100 * self.max_k

    def step(self, A: Dictionary, problem: Problem, state: State, t: Int[Array, ""]) -> State:
        (indices, values), r = state.x, state.work
        chosen = strongest(A.rmv(r))
        atom = A.atom(chosen)
        match = matmul(atom.conj(), r)
        useless = squared(match) <= problem.noise_floor**2 * energy(atom)
        gain = match / jnp.where(useless, 1, energy(atom))

        known = indices == chosen
        slot = jnp.where(known.any(), known.argmax(), (indices < A.shape[1]).sum())
        full = slot >= problem.k
        x = Sparse(
            indices.at[slot].set(chosen, mode="drop"), values.at[slot].add(gain, mode="drop")
        )
        refused = state.stop_if(full, Status.SPARSITY_REACHED)
        return select(full | useless, refused, State.of(x, r - gain * atom))

    def readout(self, A: Dictionary, problem: Problem, state: State) -> State:
        return State.at(A, problem, state.x)._replace(verdict=state.verdict)
