"""Orthogonal least squares."""

from dataclasses import dataclass
from typing import NamedTuple, Unpack

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxsparse._numerics import energy, entry, epsilon, squared
from jaxsparse.core.algorithm import State
from jaxsparse.core.call import Count, Data, Linear, Options, call
from jaxsparse.core.dictionary import Dictionary
from jaxsparse.core.gram_schmidt import SignalBasis
from jaxsparse.core.problem import Problem
from jaxsparse.core.solution import Solution
from jaxsparse.core.spectrum import RANK_CUTOFF
from jaxsparse.core.supports import Support, ranked, strongest
from jaxsparse.operators.norms import ENERGY_ERROR
from jaxsparse.solvers.omp import Orthogonalising

_ROUNDING = 4  # of a correlation between unit vectors, in epsilons
_MEASURED_AT_ONCE = 32


def ols(A: Linear, y: Data, k: Count | None = None, **options: Unpack[Options]) -> Solution:
    """Orthogonal least squares: add the atom that leaves the least residual after the next fit.

    It is also called forward selection, and order-recursive matching pursuit. Unlike `omp` it
    weighs each |⟨a, r⟩| against the part of a outside the span so far, which is much better on
    coherent atoms. A step costs two products with A, and forms the atoms whose rank is in doubt.

    >>> import jaxsparse as js
    >>> A, y = [[1.0, 1.0, 0.0], [0.0, 0.1, 1.0], [0.0, 0.0, 1.0]], [1.0, -0.1, 0.0]
    >>> js.ols(A, y, 2).indices.tolist(), js.omp(A, y, 2).indices.tolist()
    ([0, 1], [0, 2])
    """
    return call("ols", OLS, A, y, k, options)


class _Fresh(NamedTuple):
    """The energy of each atom outside the span, kept by subtraction, and a bound on its error.

    On coherent atoms the subtraction cancels all digits. Those that could then be the best are
    measured anew.
    """

    energies: Float[Array, " n"]  # infinite for an atom inside the span
    errors: Float[Array, " n"]

    def less(self, A: Dictionary, shadows: Array) -> "_Fresh":
        """After the span gained a direction, along which the atoms have these coordinates."""
        rounding = _ROUNDING * epsilon(shadows) * _lengths(A) * jnp.abs(shadows)
        return _Fresh(self.energies - squared(shadows), self.errors + rounding)

    def best_case(self, A: Dictionary, correlations: Array) -> Float[Array, " n"]:
        least = jnp.maximum(self.energies - self.errors, _cutoff(A))
        return jnp.abs(correlations) * lax.rsqrt(least)

    def unsure(self) -> Bool[Array, " n"]:
        return self.errors > epsilon(self.errors) ** 0.5 * self.energies

    def measured(self, A: Dictionary, basis: SignalBasis, atoms: Support) -> "_Fresh":
        energies = jax.vmap(lambda atom: energy(basis.outside(basis.outside(atom))))(A.atoms(atoms))
        inside = energies <= jnp.take(_cutoff(A), atoms, mode="clip")
        return _Fresh(
            self.energies.at[atoms].set(jnp.where(inside, jnp.inf, energies), mode="drop"),
            self.errors.at[atoms].set(0, mode="drop"),
        )


class _Work(NamedTuple):
    basis: SignalBasis
    fresh: _Fresh | None


@dataclass(frozen=True)
class OLS(Orthogonalising):
    on_candidates: bool = False  # whether each step sees other atoms, and so measures them all

    kernel = "ols"
    typical_steps = 0

    def for_candidates(self) -> "OLS":
        return OLS(self.max_k, on_candidates=True)

    def merits(self, A: Dictionary, problem: Problem, state: State) -> Float[Array, " n"]:
        basis = self.basis(state)
        fresh = _whole(A).less(A, jnp.linalg.norm(A.rmv_many(basis.vectors), axis=0))
        correlations = A.rmv(basis.outside(basis.residual))
        return _settled(A, basis, fresh, correlations)[0].best_case(A, correlations)

    def basis(self, state: State) -> SignalBasis:
        return state.work.basis

    def init(self, A: Dictionary, problem: Problem) -> State:
        state = super().init(A, problem)
        return state._replace(work=_Work(state.work, None if self.on_candidates else _whole(A)))

    def step(self, A: Dictionary, problem: Problem, state: State, t: Int[Array, ""]) -> State:
        basis, fresh = state.work
        # Rounding that lies inside the span would make its nearest atoms look best.
        basis = basis._replace(residual=basis.outside(basis.residual))
        correlations = basis.correlations(A, state.x.indices)
        if fresh is None:
            every_atom = jnp.arange(A.shape[1])
            chosen = strongest(_whole(A).measured(A, basis, every_atom).best_case(A, correlations))
        else:
            fresh, chosen = _settled(A, basis, fresh, correlations)
        new = self.with_atom(A, problem, state, basis, chosen, t)
        if fresh is not None:
            fresh = fresh.less(A, A.rmv(entry(new.work.vectors, t)))
        return new._replace(work=_Work(new.work, fresh))


def _whole(A: Dictionary) -> _Fresh:
    energies = _lengths(A) ** 2
    error = _ROUNDING * epsilon(energies) if A.has_exact_lengths else ENERGY_ERROR
    fresh = _Fresh(jnp.where(A.scale > 0, energies, jnp.inf), error * energies)
    if A.kept is None or A.kept.shadows is None:
        return fresh
    return fresh.less(A, jnp.linalg.norm(A.kept.shadows, axis=0))


def _settled(
    A: Dictionary, basis: SignalBasis, fresh: _Fresh, correlations: Array
) -> tuple[_Fresh, Int[Array, ""]]:
    """Measure atoms until the best one is sure, and name it."""

    def with_best(fresh: _Fresh) -> tuple[_Fresh, Array]:
        return fresh, strongest(fresh.best_case(A, correlations))

    def in_doubt(carry: tuple[_Fresh, Array]) -> Array:
        fresh, best = carry
        return entry(fresh.unsure() & (fresh.best_case(A, correlations) > 0), best)

    def measure(carry: tuple[_Fresh, Array]) -> tuple[_Fresh, Array]:
        fresh, _ = carry
        hopes = jnp.where(fresh.unsure(), fresh.best_case(A, correlations), 0)
        _, atoms = ranked(hopes, _MEASURED_AT_ONCE, _MEASURED_AT_ONCE)
        return with_best(fresh.measured(A, basis, atoms))

    return lax.while_loop(in_doubt, measure, with_best(fresh))


def _lengths(A: Dictionary) -> Float[Array, " n"]:
    return A.atom_lengths(jnp.arange(A.shape[1]))


def _cutoff(A: Dictionary) -> Float[Array, " n"]:
    return (RANK_CUTOFF * epsilon(A.scale) * _lengths(A)) ** 2
