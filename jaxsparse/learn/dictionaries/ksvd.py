"""K-SVD (Aharon, Elad and Bruckstein 2006).

Each step codes all signals. Then one atom after another is replaced, together with its
coefficients, by the best rank-one fit to what the other atoms leave of the signals that use it.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Inexact, Int

from jaxsparse.basics.numerics import epsilon, matmul, norm, squared
from jaxsparse.basics.tangents import quotient
from jaxsparse.learn.dictionaries.atoms import Coder, Step, renewed
from jaxsparse.learn.dictionaries.signals import Signals

DEFAULT_STEPS = 40
_SIGNALS_AT_ONCE = 256
_MOST_PASSES = 50  # of the power method, which starts from the atom as it is

_coded = jax.jit(Coder.__call__)


class Terms(NamedTuple):
    """All non-zero coefficients, sorted by atom."""

    starts: Int[Array | np.ndarray, " n+1"]
    signals: Int[Array | np.ndarray, " room"]
    values: Inexact[Array | np.ndarray, " room"]


def steps_of(
    A: Array, signals: Signals, coder: Coder, steps: int, batch_size: int, rng: np.random.Generator
) -> Iterator[Step]:
    whole = float(np.linalg.norm(signals.batch(np.arange(signals.count)).Y)) ** 2
    observed = None if signals.observed is None else jnp.asarray(signals.observed)
    for step in range(1, steps + 1):
        terms, residuals = _all_coded(A, signals, coder, batch_size)
        error, atoms = (
            float(np.linalg.norm(residuals)) ** 2 / whole,
            terms.starts[-1] / signals.count,
        )
        A, rest = updated(A, terms, residuals, observed)
        atom_of_term = np.repeat(np.arange(A.shape[1]), np.diff(terms.starts))
        loads = np.bincount(
            atom_of_term, np.abs(terms.values[: atom_of_term.size]) ** 2, A.shape[1]
        )
        A, replaced = renewed(A, loads, rest, step / steps)
        yield Step(A, error, atoms, replaced)


def _all_coded(A: Array, signals: Signals, coder: Coder, size: int) -> tuple[Terms, np.ndarray]:
    parts, first = [], 0
    for batch in signals.in_order(size):
        codes, residuals = jax.device_get(_coded(coder, A, batch))
        rows, slots = np.nonzero(codes.mask[: signals.count - first])
        parts.append(
            (codes.indices[rows, slots], rows + first, codes.values[rows, slots], residuals)
        )
        first += len(residuals)
    atoms, users, values, residuals = map(np.concatenate, zip(*parts, strict=True))
    order = np.argsort(atoms, kind="stable")
    starts = np.searchsorted(atoms[order], np.arange(A.shape[1] + 1))
    padding = (0, (1 << atoms.size.bit_length()) - atoms.size)  # so that few sizes are compiled
    terms = Terms(starts, np.pad(users[order], padding), np.pad(values[order], padding))
    return terms, residuals[: signals.count]


@jax.jit
def updated(
    A: Inexact[Array, "m n"],
    terms: Terms,
    residuals: Inexact[Array, "signals m"],
    observed: Bool[Array, "signals m"] | None,
) -> tuple[Inexact[Array, "m n"], Inexact[Array, "signals m"]]:
    """The atoms and the residuals after one pass over the atoms."""

    def update(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        atoms, residuals = carry
        atom, residuals = _rank_one(atoms[j], j, terms, residuals, observed)
        return atoms.at[j].set(atom), residuals

    atoms, residuals = lax.fori_loop(0, A.shape[1], update, (A.T, residuals))
    return atoms.T, residuals


def _rank_one(
    old: Array, j: Array, terms: Terms, residuals: Array, observed: Array | None
) -> tuple[Array, Array]:
    starts, signals, values = map(jnp.asarray, terms)
    first, end, (count, m) = starts[j], starts[j + 1], residuals.shape
    parts = -((first - end) // _SIGNALS_AT_ONCE)

    def fitted(part: Array, atom: Array, residuals: Array) -> tuple[Array, ...]:
        """For some users of the atom: their rows, what was observed, the errors and the fit."""
        places = first + part * _SIGNALS_AT_ONCE + jnp.arange(_SIGNALS_AT_ONCE)
        rows = jnp.where(places < end, signals[places], count)
        seen = jnp.broadcast_to((places < end)[:, None], (_SIGNALS_AT_ONCE, m))
        seen = (seen if observed is None else seen & observed[rows]).astype(old.real.dtype)
        errors = seen * (residuals[rows] + jnp.outer(values[places], old))
        x = quotient(matmul(errors, atom.conj()), matmul(seen, squared(atom)))
        return rows, seen, errors, x

    def power_step(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        passes, atom, _ = carry

        def add(part: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            _, seen, errors, x = fitted(part, atom, residuals)
            return sums[0] + matmul(x.conj(), errors), sums[1] + matmul(squared(x), seen)

        pull, loads = lax.fori_loop(0, parts, add, (0 * atom, 0 * atom.real))
        new = jnp.where(loads > 0, quotient(pull, loads), atom)
        new = jnp.where(norm(new) > 0, quotient(new, norm(new)), atom)
        return passes + 1, new, norm(new - atom) > epsilon(atom) ** 0.5

    start = (jnp.int32(0), old, parts > 0)
    atom = lax.while_loop(lambda c: c[2] & (c[0] < _MOST_PASSES), power_step, start)[1]

    def subtract(part: Array, residuals: Array) -> Array:
        rows, seen, errors, x = fitted(part, atom, residuals)
        return residuals.at[rows].set(errors - seen * jnp.outer(x, atom), mode="drop")

    return atom, lax.fori_loop(0, parts, subtract, residuals)
