"""Pool and verify: OMP's own choices, from far fewer passes over A.

OMP runs ahead on a pool of the most promising atoms. One matrix product then checks all those
steps against the whole of A, and they are kept up to the first that would have gone otherwise.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Inexact, Int

from jaxsparse._numerics import entry, replace_if
from jaxsparse.core.dictionary import Dictionary, Gathered
from jaxsparse.core.gram_schmidt import SignalBasis
from jaxsparse.core.problem import Problem
from jaxsparse.core.supports import Support, largest, outside, strongest

_STEPS_PER_PASS = 4  # that a matrix product checks in the time of one plain step


class Plan(NamedTuple):
    """The atoms that OMP takes in steps `start` to `end`, and where it stands after them."""

    atoms: Int[Array, " steps"]
    start: Int[Array, ""]
    end: Int[Array, ""]
    correlations: Inexact[Array, " n"]
    current: Bool[Array, ""]  # whether `correlations` are those after step `end`
    resume: Int[Array, ""]  # the step from which looking ahead is worth another try

    @staticmethod
    def empty(A: Dictionary, problem: Problem, steps: int) -> "Plan":
        zero, correlations = jnp.int32(0), jnp.zeros(A.shape[1], problem.y.dtype)
        return Plan(jnp.zeros(steps, jnp.int32), zero, zero, correlations, jnp.array(False), zero)

    def reaching(
        self,
        A: Dictionary,
        problem: Problem,
        basis: SignalBasis,
        support: Support,
        t: Array,
        pool: int,
    ) -> "Plan":
        """A plan that covers step t."""

        def renewed() -> Plan:
            z = replace_if(~self.current, lambda: basis.correlations(A, support), self.correlations)
            plain = Plan(
                self.atoms.at[0].set(strongest(z)), t, t + 1, z, jnp.array(False), self.resume
            )
            ahead = (t >= self.resume) & (self._repays(problem.k - t))
            return replace_if(ahead, lambda: plain._ahead(A, problem, basis, support, pool), plain)

        return replace_if(t >= self.end, renewed, self)

    def atom(self, t: Int[Array, ""]) -> Int[Array, ""]:
        return entry(self.atoms, t - self.start)

    def _repays(self, steps: Int[Array, ""]) -> Bool[Array, ""]:
        return steps * _STEPS_PER_PASS > self.atoms.size

    def _ahead(
        self, A: Dictionary, problem: Problem, basis: SignalBasis, support: Support, size: int
    ) -> "Plan":
        t, order = self.start, jnp.arange(self.atoms.size, dtype=jnp.int32)
        pool = largest(self.correlations, size, size)
        few = Gathered.of(A, pool)

        def guess(carry: tuple[SignalBasis, Array], i: Array) -> tuple[tuple, tuple]:
            basis, taken = carry
            best = strongest(jnp.where(taken, 0, few.rmv(basis.residual)))
            place = jnp.where(i == 0, (pool == self.atoms[0]).argmax().astype(jnp.int32), best)
            basis, _ = basis.extended(few, problem, place, t + i)
            return (basis, taken.at[place].set(True)), (entry(pool, place), basis.residual)

        _, (guesses, residuals) = lax.scan(guess, (basis, jnp.zeros(pool.size, bool)), order)
        guesses = guesses.at[0].set(self.atoms[0])

        def free(z: Array, i: Array) -> Array:
            return outside(z, jnp.concatenate([support, jnp.where(order <= i, guesses, z.size)]))

        after = jax.vmap(free)(A.rmv_many(residuals), order)
        right = jax.vmap(strongest)(after[:-1]) == guesses[1:]
        count = 1 + jnp.cumprod(right).sum(dtype=jnp.int32)
        resume = jnp.where(self._repays(count), self.resume, 2 * t + self.atoms.size)
        return Plan(guesses, t, t + count, entry(after, count - 1), jnp.array(True), resume)
