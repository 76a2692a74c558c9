"""Orthogonal least squares."""

from typing import NamedTuple, Unpack

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxsparse import extend as ex
from jaxsparse.extend import (
    Count,
    Data,
    Dictionary,
    Linear,
    Options,
    Problem,
    State,
    Status,
)

_MEASURED_AT_ONCE = 32


@ex.with_shared_options(without="x0 groups")
def ols(A: Linear, y: Data, k: Count | None = None, **options: Unpack[Options]) -> ex.Solution:
    r"""Orthogonal least squares, also called forward selection.

    It adds the column that leaves the least residual after the next fit. So unlike `omp`, it weighs
    each correlation against the part of that column outside the span so far, onto which P projects.

    $$
    S \leftarrow S \cup \left\{\arg\max_j \frac{|a_j^H r|}{\|(I - P) a_j\|}\right\},
    \qquad x_S = A_S^+ y
    $$

    Use it on columns that are much alike, as in regression or trend fitting. A step costs two
    products with A, where `omp` needs one.

    Args:
        A: An m×n array or operator.
        y: The measurements, of shape (m,) or (batch, m).
        k: How many non-zeros to find. Leave it out to stop by `atol` or `rtol` alone.

    >>> import jaxsparse as js
    >>> A, y = [[1.0, 1.0, 0.0], [0.0, 0.1, 1.0], [0.0, 0.0, 1.0]], [1.0, -0.1, 0.0]
    >>> js.ols(A, y, 2).indices.tolist(), js.omp(A, y, 2).indices.tolist()
    ([0, 1], [0, 2])

    Reference: Chen, Billings and Luo (1989).
    """
    return ex.call("ols", OLS(), A, y, k, options, renormalize=False)


class _Fresh(NamedTuple):
    """The energy of each atom outside the span, kept by subtraction, and a bound on its error.

    On coherent atoms the subtraction cancels all digits. Those that could then be the best are
    measured anew.
    """

    energies: Float[Array, " n"]  # infinite for an atom inside the span
    errors: Float[Array, " n"]

    def less(self, A: Dictionary, shadows: Array) -> "_Fresh":
        """After the span gained a direction, along which the atoms have these coordinates."""
        error = ex.rounding.UNIT_PRODUCT * ex.epsilon(shadows) * _lengths(A) * jnp.abs(shadows)
        return _Fresh(self.energies - ex.squared(shadows), self.errors + error)

    def best_case(self, A: Dictionary, correlations: Array) -> Float[Array, " n"]:
        least = jnp.maximum(self.energies - self.errors, _cutoff(A))
        return jnp.abs(correlations) * lax.rsqrt(least)

    def unsure(self) -> Bool[Array, " n"]:
        return self.errors > ex.epsilon(self.errors) ** 0.5 * self.energies

    def measured(self, A: Dictionary, basis: ex.Basis, atoms: ex.Support) -> "_Fresh":
        energies = jax.vmap(lambda atom: ex.energy(basis.outside(basis.outside(atom))))(
            A.atoms(atoms)
        )
        inside = energies <= jnp.take(_cutoff(A), atoms, mode="clip")
        return _Fresh(
            self.energies.at[atoms].set(jnp.where(inside, jnp.inf, energies), mode="drop"),
            self.errors.at[atoms].set(0, mode="drop"),
        )


class _Own(NamedTuple):
    basis: ex.Basis
    fresh: _Fresh | None  # None where each step sees other candidates, and so measures them all


class OLS(ex.GrowingAlgorithm):
    answer = ex.Answer.FIT
    _kernel = "ols"

    def init(self, A: Dictionary, problem: Problem) -> State:
        own = _Own(ex.Basis.empty(A, problem), None if A.offers_candidates else _whole(A))
        start = super().init(A, problem).with_own(own)
        return start.stop_if(problem.k == 0, Status.SPARSITY_REACHED)

    def step(self, A: Dictionary, problem: Problem, state: State) -> State:
        basis, fresh = state.own
        # Rounding that lies inside the span would make its nearest atoms look best.
        state = state._replace(residual=basis.outside(state.residual))
        correlations = basis.correlations(A, state)
        if fresh is None:
            measured = _whole(A).measured(A, basis, jnp.arange(A.shape[1]))
            best = ex.strongest(measured.best_case(A, correlations))
        else:
            fresh, best = _settled(A, basis, fresh, correlations)
        new = basis.with_atom(A, problem, state, best)
        if fresh is not None:
            fresh = fresh.less(A, A.rmv(ex.entry(new.own.vectors, basis.size)))
        return new.with_own(_Own(new.own, fresh))

    def readout(self, A: Dictionary, problem: Problem, state: State) -> State:
        return state.own.basis.fitted(A, problem, state)

    def repeats(self, A: Dictionary, old: State, new: State) -> Bool[Array, ""]:
        return (old.x.indices == new.x.indices).all()

    def default_max_steps(self, max_k: int) -> int:
        return max_k

    def lookups(self, A: Dictionary, problem: Problem) -> ex.Lookups:
        return ex.Lookups(per_step=1)

    def merits(self, A: Dictionary, problem: Problem, state: State) -> Float[Array, " n"]:
        basis = state.own.basis
        fresh = _whole(A).less(A, jnp.linalg.norm(A.rmv_many(basis.vectors), axis=0))
        correlations = A.rmv(basis.outside(state.residual))
        return _settled(A, basis, fresh, correlations)[0].best_case(A, correlations)


def _whole(A: Dictionary) -> _Fresh:
    energies = _lengths(A) ** 2
    error = A.energy_error(ex.rounding.UNIT_PRODUCT)
    fresh = _Fresh(jnp.where(A.scale > 0, energies, jnp.inf), error * energies)
    if A.kept is None or A.kept.shadows is None:
        return fresh
    return fresh.less(A, jnp.linalg.norm(A.kept.shadows, axis=0))


def _settled(
    A: Dictionary, basis: ex.Basis, fresh: _Fresh, correlations: Array
) -> tuple[_Fresh, Int[Array, ""]]:
    """Measure atoms until the best one is sure, and name it."""

    def with_best(fresh: _Fresh) -> tuple[_Fresh, Array]:
        return fresh, ex.strongest(fresh.best_case(A, correlations))

    def in_doubt(carry: tuple[_Fresh, Array]) -> Array:
        fresh, best = carry
        return ex.entry(fresh.unsure() & (fresh.best_case(A, correlations) > 0), best)

    def measure(carry: tuple[_Fresh, Array]) -> tuple[_Fresh, Array]:
        fresh, _ = carry
        hopes = jnp.where(fresh.unsure(), fresh.best_case(A, correlations), 0)
        _, atoms = ex.ranked(hopes, _MEASURED_AT_ONCE, _MEASURED_AT_ONCE)
        return with_best(fresh.measured(A, basis, atoms))

    return ex.short_loop(in_doubt, measure, with_best(fresh))


def _lengths(A: Dictionary) -> Float[Array, " n"]:
    return A.atom_lengths(jnp.arange(A.shape[1]))


def _cutoff(A: Dictionary) -> Float[Array, " n"]:
    return (ex.rounding.RANK_CUTOFF * ex.epsilon(A.scale) * _lengths(A)) ** 2
