"""An orthonormal basis for a growing set of atoms, with the residual of y against it.

It has two forms with the same methods. `SignalBasis` holds the vectors q and is accurate on any
dictionary. `CorrelationBasis` holds Aᴴq and so never multiplies by A, but has half the digits.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from jaxsparse._linalg import cholesky_solve, solve_upper
from jaxsparse._numerics import (
    energy,
    entry,
    epsilon,
    matmul,
    norm,
    replace_if,
    squared,
    with_entry,
)
from jaxsparse.core.dictionary import Dictionary
from jaxsparse.core.least_squares import refined
from jaxsparse.core.problem import Problem, correlations
from jaxsparse.core.spectrum import RANK_CUTOFF
from jaxsparse.core.supports import Support, outside

_ROWS_AT_ONCE = 8
_MIN_FRESH_ENERGY = 0.05  # the share of an atom outside the span that the Gram form can resolve
_ENERGY_ERROR = 64  # a bound on the rounding in ‖y‖² − Σ|gain|², in epsilons of ‖y‖²
_CORRELATION_ERROR = 16  # and on that in an updated correlation, in epsilons of ‖y‖


class SignalBasis(NamedTuple):
    vectors: Inexact[Array, "slots m"]
    residual: Inexact[Array, " m"]
    coordinates: Inexact[Array, "slots slots"]  # row t is atom t in the basis
    gains: Inexact[Array, " slots"]  # y in the basis

    @staticmethod
    def empty(A: Dictionary, problem: Problem, slots: int) -> "SignalBasis":
        zeros = partial(jnp.zeros, dtype=problem.y.dtype)
        return SignalBasis(
            zeros((slots, A.shape[0])), problem.y, zeros((slots, slots)), zeros(slots)
        )

    def correlations(self, A: Dictionary, support: Support) -> Inexact[Array, " n"]:
        return outside(A.rmv(self.residual), support)

    def residual_norm(self, problem: Problem) -> Float[Array, ""]:
        return norm(self.residual)

    def extended(
        self, A: Dictionary, problem: Problem, chosen: Int[Array, ""], t: Int[Array, ""]
    ) -> tuple["SignalBasis", Bool[Array, ""]]:
        """The basis with an atom as its vector t, and whether that surely lowers the residual."""
        atom = A.atom(chosen)
        column, fresh = self._split(atom)

        def again() -> tuple[Array, Array, Array]:
            correction, cleaner = self._split(fresh)
            return column + correction, cleaner, self.outside(self.residual)

        # One pass loses orthogonality only when most of the atom cancels, and two are enough.
        cancelled = 2 * energy(fresh) < energy(atom)
        column, fresh, r = replace_if(cancelled, again, (column, fresh, self.residual))
        length = norm(fresh)
        independent = length > RANK_CUTOFF * epsilon(atom) * A.atom_lengths(chosen)
        q = jnp.where(independent, fresh / jnp.where(independent, length, 1), 0)
        gain = matmul(q.conj(), r)
        column = jnp.where(jnp.arange(column.size) == t, length, column)
        basis = SignalBasis(
            with_entry(self.vectors, t, q),
            r - gain * q,
            with_entry(self.coordinates, t, column),
            with_entry(self.gains, t, gain),
        )
        return basis, jnp.abs(problem.over_channels(gain)) > problem.noise_floor

    def fit(
        self, A: Dictionary, problem: Problem, support: Support
    ) -> tuple[Array, Bool[Array, ""]]:
        """The coefficients of y on the atoms taken, and whether they can be trusted."""
        used = support < A.shape[1]
        R = _padded_triangle(self.coordinates.T, used)
        return solve_upper(R, jnp.where(used, self.gains, 0)), jnp.array(True)

    def outside(self, v: Inexact[Array, " m"]) -> Inexact[Array, " m"]:
        return self._split(v)[1]

    def _split(self, v: Inexact[Array, " m"]) -> tuple[Array, Array]:
        """The coordinates of v in the basis, and the part of v outside it."""
        coordinates = matmul(self.vectors, v.conj()).conj()
        return coordinates, v - matmul(coordinates, self.vectors)


class CorrelationBasis(NamedTuple):
    vectors: Inexact[Array, "rows n"]
    residual: Inexact[Array, " n"]  # Aᴴr
    energy: Float[Array, ""]  # ‖r‖², as far as subtraction can tell

    @staticmethod
    def empty(A: Dictionary, problem: Problem, slots: int) -> "CorrelationBasis":
        vectors = jnp.zeros((slots + -slots % _ROWS_AT_ONCE, A.shape[1]), problem.y.dtype)
        return CorrelationBasis(vectors, correlations(A, problem), energy(problem.y))

    def correlations(self, A: Dictionary, support: Support) -> Inexact[Array, " n"]:
        return self.residual  # if an atom in use wins, it has no fresh energy and is refused

    def residual_norm(self, problem: Problem) -> Float[Array, ""]:
        """An upper bound, so that the loop never stops too soon."""
        return jnp.sqrt(jnp.maximum(self.energy, 0) + _energy_error(problem))

    def extended(
        self, A: Dictionary, problem: Problem, chosen: Int[Array, ""], t: Int[Array, ""]
    ) -> tuple["CorrelationBasis", Bool[Array, ""]]:
        assert A.gram is not None
        column = entry(self.vectors, chosen, axis=1).conj()

        # Elementwise, so that XLA reads the filled rows in place and skips the empty ones.
        def subtract_rows(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            first, fresh = carry
            for row in range(_ROWS_AT_ONCE):
                fresh -= entry(column, first + row) * entry(self.vectors, first + row)
            return first + _ROWS_AT_ONCE, fresh

        start = (jnp.int32(0), entry(A.gram, chosen))
        _, fresh = lax.while_loop(lambda carry: carry[0] < t, subtract_rows, start)
        fresh_energy = entry(fresh, chosen).real
        resolved = fresh_energy > _MIN_FRESH_ENERGY * entry(entry(A.gram, chosen), chosen).real
        length = jnp.sqrt(jnp.where(resolved, fresh_energy, 1))
        match = entry(self.residual, chosen)
        gain = match / length

        # Take the atom only if the residual before it was surely above the tolerance.
        least_energy = jnp.maximum(squared(gain), self.energy - _energy_error(problem))
        useful = (
            resolved
            & (least_energy > problem.goal**2)
            & (jnp.abs(match) > _CORRELATION_ERROR * problem.noise_floor)
        )
        basis = CorrelationBasis(
            with_entry(self.vectors, t, fresh * (1 / length)),
            self.residual - (gain / length) * fresh,
            self.energy - squared(gain),
        )
        return basis, useful

    def fit(
        self, A: Dictionary, problem: Problem, support: Support
    ) -> tuple[Array, Bool[Array, ""]]:
        coordinates = jnp.take(self.vectors[: support.size], support, axis=1, mode="clip").conj()
        R, atoms = _padded_triangle(coordinates, support < A.shape[1]), A.atoms(support)
        lower = R.conj().T
        return refined(lambda r: cholesky_solve(lower, matmul(atoms.conj(), r)), atoms, problem.y)


def _padded_triangle(R: Inexact[Array, "slots slots"], used: Bool[Array, " slots"]) -> Array:
    """R with the identity in unused slots, which may hold anything."""
    return jnp.where(used[:, None] & used[None, :], R, jnp.diag(~used))


def _energy_error(problem: Problem) -> Float[Array, ""]:
    return _ENERGY_ERROR * problem.noise_floor * problem.y_norm
