"""The atoms in use, with the two moves that keep them at the lasso's optimum on their span.

This is the method of Goldfarb and Idnani (1983) on the lasso's dual. Every update has rank one, so
shapes are fixed and an atom can take any slot. `native/src/active_set.h` mirrors it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxsparse import extend as ex


class Split(NamedTuple):
    """An atom as a combination of those in the set, and the rest."""

    coefficients: Float[Array, " slots"]
    rest: Float[Array, " m"]
    length: Float[Array, ""]  # of the rest
    is_new: Bool[Array, ""]  # whether that is more than rounding, and the set has room


class Candidates(NamedTuple):
    indices: ex.Support
    atoms: Float[Array, "count m"]
    weights: Float[Array, " count"]
    thresholds: Float[Array, " count"]  # that a correlation must pass for its atom to enter
    # What the atoms that were left out promised: their correlation, over their weight and ‖r‖. Once
    # the best candidate promises less, it is time for new ones.
    bar: Float[Array, ""]


class ActiveSet(NamedTuple):
    indices: Int[Array, " slots"]  # −1 in an unused slot, whose other entries are 0
    values: Float[Array, " slots"]
    signs: Float[Array, " slots"]  # that the values must keep; 0 for one that is free
    basis: Float[Array, "slots m"]  # orthonormal rows with the atoms' span
    inverse: Float[Array, "slots slots"]  # from coordinates in the basis to coefficients
    residual: Float[Array, " m"]
    room: Int[Array, ""]  # the most atoms that can be independent

    @staticmethod
    def empty(A: ex.Dictionary, y: Float[Array, " m"]) -> "ActiveSet":
        slots = min(A.shape)
        kept = 0 if A.kept is None else (A.kept.spectrum.values > 0).sum(dtype=jnp.int32)
        zeros, basis = jnp.zeros(slots, y.dtype), jnp.zeros((slots, y.size), y.dtype)
        inverse = jnp.zeros((slots, slots), y.dtype)
        return ActiveSet(
            jnp.full(slots, -1, jnp.int32), zeros, zeros, basis, inverse, y, jnp.int32(slots) - kept
        )

    def support(self, n: int) -> ex.Support:
        return jnp.where(self.indices < 0, n, self.indices)

    def dense(self, n: int) -> Float[Array, " n"]:
        return ex.Sparse(self.support(n), self.values).dense(n)

    def projection(self) -> tuple[Float[Array, " slots"], Float[Array, ""]]:
        """The residual's coordinates in the basis, and the norm of what they leave of it."""
        coordinates = ex.matmul(self.basis, self.residual)
        return coordinates, ex.norm(self.residual - ex.matmul(coordinates, self.basis))

    def split(self, atom: Float[Array, " m"]) -> Split:
        coordinates, rest = jnp.zeros_like(self.values), atom
        for _ in range(2):  # the second pass removes the rounding of the first
            more = ex.matmul(self.basis, rest)
            coordinates, rest = coordinates + more, rest - ex.matmul(more, self.basis)
        length = ex.norm(rest)
        apart = length > ex.rounding.RANK_CUTOFF * ex.epsilon(atom) * ex.norm(atom)
        is_new = apart & ((self.indices >= 0).sum() < self.room)
        return Split(ex.matmul(self.inverse, coordinates), rest, length, is_new)

    def with_atom(self, index: Array, value: Array, sign: Array, split: Split) -> "ActiveSet":
        slot = (self.indices < 0).argmax()
        column = (-split.coefficients).at[slot].set(1) / split.length
        return self._replace(
            indices=self.indices.at[slot].set(index),
            values=self.values.at[slot].set(value),
            signs=self.signs.at[slot].set(sign),
            basis=self.basis.at[slot].set(split.rest / split.length),
            inverse=self.inverse.at[:, slot].set(column),
        )

    def without(self, slot: Array) -> "ActiveSet":
        """A reflection turns the direction that only this atom has into the slot's own row."""
        alone = self.inverse[slot] / ex.norm(self.inverse[slot])
        mirror = alone.at[slot].add(jnp.where(alone[slot] < 0, -1, 1))
        mirror /= jnp.sqrt(1 + jnp.abs(alone[slot]))
        basis = self.basis - jnp.outer(mirror, ex.matmul(mirror, self.basis))
        inverse = self.inverse - jnp.outer(ex.matmul(self.inverse, mirror), mirror)
        return self._replace(
            indices=self.indices.at[slot].set(-1),
            values=self.values.at[slot].set(0),
            signs=self.signs.at[slot].set(0),
            basis=basis.at[slot].set(0),
            inverse=inverse.at[slot].set(0).at[:, slot].set(0),
        )

    def settled(self, errors: Float[Array, " slots"]) -> "ActiveSet":
        """Newton's step that removes these errors in the correlations, less atoms that reach 0."""

        def advance(carry: tuple[ActiveSet, Array, Array]) -> tuple[ActiveSet, Array, Array]:
            active, errors, _ = carry
            coordinates = ex.matmul(errors, active.inverse)
            move = ex.matmul(active.inverse, coordinates)
            reach, slot = active._first_zero(move)
            share, blocked = jnp.minimum(reach, 1), reach < 1
            active = active._moved(share, move, ex.matmul(coordinates, active.basis))
            active = ex.updated_if(blocked, lambda active: active.without(slot), active)
            return active, (1 - share) * errors.at[slot].set(0), blocked

        return lax.while_loop(lambda carry: carry[2], advance, (self, errors, errors.any()))[0]

    def with_best_of(self, candidates: Candidates, nonnegative: bool) -> "ActiveSet":
        """The optimum once candidates have entered, each time the one that is most violated."""
        count, weights = candidates.indices.size, candidates.weights

        def chosen(active: ActiveSet, barred: Array, bar: Array) -> tuple[Array, Array, Array]:
            matches = ex.matmul(candidates.atoms, active.residual)
            excess = (matches if nonnegative else jnp.abs(matches)) - candidates.thresholds
            in_use = (candidates.indices[:, None] == active.indices[None, :]).any(axis=1)
            excess = jnp.where(in_use | barred, 0, excess)
            best = excess.argmax()
            outclassed = jnp.abs(matches[best]) < bar * ex.norm(active.residual) * weights[best]
            return best, jnp.sign(matches[best]), (excess[best] > 0) & ~outclassed

        def admit(carry: tuple) -> tuple:
            active, barred, rounds, (best, sign, _) = carry
            active, entered = active._entered(candidates, best, sign, nonnegative)
            barred = barred.at[best].set(~entered)
            return active, barred, rounds + 1, chosen(active, barred, candidates.bar)

        barred = jnp.zeros(count, bool)
        start = (self, barred, jnp.int32(0), chosen(self, barred, jnp.zeros_like(candidates.bar)))
        return lax.while_loop(lambda c: c[3][2] & (c[2] < 2 * count), admit, start)[0]

    def _entered(
        self, candidates: Candidates, place: Array, sign: Array, nonnegative: bool
    ) -> tuple["ActiveSet", Bool[Array, ""]]:
        """Raise an atom from 0 to its best value, while the others make up for it or drop out."""
        atom, weight = candidates.atoms[place], candidates.weights[place]

        def advance(carry: tuple) -> tuple:
            active, value, _, _ = carry
            split = active.split(atom)
            excess = jnp.maximum(sign * ex.inner(atom, active.residual) - weight, 0)
            best = jnp.where(split.is_new, excess / split.length**2, jnp.inf)
            move = -sign * split.coefficients
            reach, slot = active._first_zero(move)
            share, blocked = jnp.nan_to_num(jnp.minimum(best, reach), posinf=0), reach < best
            active = active._moved(share, move, sign * split.rest)
            active = ex.updated_if(blocked, lambda active: active.without(slot), active)
            return active, value + share * sign, split, blocked

        nothing = Split(self.values, atom, weight, jnp.array(False))
        start = (self, jnp.zeros_like(weight), nothing, jnp.array(True))
        active, value, split, _ = lax.while_loop(lambda carry: carry[3], advance, start)
        kept_sign = jnp.where(nonnegative | (weight > 0), sign, 0)

        def joined(active: ActiveSet) -> ActiveSet:
            return active.with_atom(candidates.indices[place], value, kept_sign, split)

        return ex.updated_if(split.is_new, joined, active), split.is_new

    def _first_zero(self, move: Float[Array, " slots"]) -> tuple[Array, Array]:
        """The share of a move at which a value first reaches 0, and its slot."""
        falling = self.signs * move < 0
        room = jnp.maximum(self.signs * self.values, 0)
        shares = jnp.where(falling, room / jnp.where(falling, jnp.abs(move), 1), jnp.inf)
        return shares.min(), shares.argmin()

    def _moved(self, share: Array, move: Array, image: Array) -> "ActiveSet":
        return self._replace(
            values=self.values + share * move, residual=self.residual - share * image
        )
