"""From the caller's A to the dictionary that algorithms see."""

from dataclasses import replace
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact

from jaxsparse._numerics import are_distinct, epsilon, power_of_two_near, squared
from jaxsparse._tangents import quotient
from jaxsparse.core.dictionary import Dense, Dictionary, MatrixFree
from jaxsparse.core.kept import Kept
from jaxsparse.core.placement import Axes
from jaxsparse.core.sharded import Sharded
from jaxsparse.core.spectrum import Spectrum
from jaxsparse.core.supports import Support
from jaxsparse.operators.base import Operator
from jaxsparse.operators.norms import ENERGY_ERROR, column_norms

D = TypeVar("D", bound=Dictionary)

_LEAST_REST = 64  # of an atom's energy, in epsilons, that a subtraction can tell


class Source(NamedTuple):
    """All that the problems of a batch share."""

    A: Inexact[Array, "m n"] | Operator
    keep: Support | None = None


class Scaled(NamedTuple):
    """A with columns of norm at most 1, so that nothing computed from it overflows."""

    dictionary: Dictionary
    unit_step: Float[Array, ""]  # what the caller's step of 1 becomes on `dictionary`
    finite: Bool[Array, ""]
    valid: Bool[Array, ""] | bool = True  # whether traced arrays hold what concrete ones must
    whole: Dictionary | None = None  # before the kept atoms were taken out, if there are any


def scaled(
    source: Source, dtype: np.dtype, normalize: bool, anew: bool = False, columns: Axes = ()
) -> Scaled:
    """With `anew`, what the kept atoms leave of the others is normalised again.

    With `columns`, A is this device's part of a matrix that is split over those mesh axes.
    """
    A, keep = source
    norms = A.column_norms(dtype) if isinstance(A, Operator) else column_norms(A)
    longest = jnp.where(jnp.isfinite(norms), lax.stop_gradient(norms), jnp.inf).max()
    if columns:
        longest = lax.pmax(longest, columns)
    if normalize:
        size, lengths = jnp.ones((), norms.dtype), None
        scale = quotient(jnp.ones_like(norms), norms)
    else:
        size = 2 * power_of_two_near(longest)
        scale, lengths = jnp.where(norms > 0, 1 / size, 0), norms / size

    dictionary: Dictionary
    if isinstance(A, Operator):
        dictionary = MatrixFree(A, dtype, scale=scale, lengths=lengths)
    else:
        dense = Dense(A, scale=scale, lengths=lengths)
        dictionary = Sharded.of(dense, columns) if columns else dense
    valid, whole = A._is_valid() if isinstance(A, Operator) else True, None
    if keep is not None:
        valid, whole = valid & are_distinct(keep, dictionary.shape[1]), dictionary
        kept, anew = _kept(dictionary, keep), anew and normalize
        if isinstance(dictionary, Sharded):
            local = _without(dictionary.local, kept, dictionary.own(keep), anew)
            dictionary = Sharded.of(local, columns)
        else:
            dictionary = _without(dictionary, kept, keep, anew)
    # The reciprocal of a longer column would be flushed to 0.
    return Scaled(dictionary, size**2, longest < 0.5 / float(jnp.finfo(dtype).tiny), valid, whole)


def _kept(A: Dictionary, keep: Support) -> Kept:
    lengths = A.atom_lengths(keep)
    spectrum = Spectrum.of((A.atoms(keep) / lengths[:, None]).T)
    return Kept(keep, A.scales(keep) / lengths, spectrum, None)


def _without(A: D, kept: Kept, places: Support, anew: bool) -> D:
    """A with the span of the kept atoms, which stand at `places`, taken out."""
    shadows = A.rmv_many(kept.spectrum.left.T).conj()
    if anew:
        unresolved = _LEAST_REST * epsilon(shadows) if A.has_exact_lengths else ENERGY_ERROR
        gains = lax.rsqrt(jnp.maximum(1 - squared(shadows).sum(axis=0), unresolved))
        A, shadows = replace(A, scale=A.scale * gains, lengths=gains), shadows * gains[None, :]
    kept, scale = kept._replace(shadows=shadows), A.scale.at[places].set(0, mode="drop")
    if not isinstance(A, Dense):
        return replace(A, scale=scale, kept=kept)
    # A matrix is changed once, so that its fast layouts need not know.
    rest = kept.removed_from_atoms(A.matrix.T * scale[:, None])
    scale = jnp.where(rest.any(axis=1), scale, 0)
    matrix = rest.T / jnp.where(scale > 0, scale, 1)[None, :]
    return replace(A, matrix=matrix, scale=scale, kept=kept)
