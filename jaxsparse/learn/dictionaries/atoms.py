"""What both methods do with the atoms: start them, code with them, and replace useless ones."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from jaxsparse.basics import checks, rounding
from jaxsparse.basics.numerics import epsilon, matmul, squared
from jaxsparse.engine.solution import Solution
from jaxsparse.learn.dictionaries.signals import Batch, Signals
from jaxsparse.operators.norms import column_norms
from jaxsparse.solvers.lasso import lasso
from jaxsparse.solvers.omp import omp

_MOST_OVERLAP = 0.99  # of two atoms that are not duplicates, as in the K-SVD paper's code
_IDLE_LOAD = 0.4  # as a share of the median
_BENEFIT_OF_DOUBT = 3  # for a new atom, which explains more once it has been improved
_EXPLORING = 0.75  # the share of the steps in which the idlest atom is replaced too
_GATHERS_UP_TO = 1 / 8  # of n, in slots; beyond it products with a dense x are faster


class Coder(eqx.Module):
    """How signals are coded. Its numbers are for the scale of a `Batch`."""

    k: int | None = eqx.field(static=True)
    atol: Float[Array, ""] | None
    lam: Float[Array, ""] | None

    @staticmethod
    def of(k: Any, atol: Any, lam: Any, signals: Signals, n: int) -> "Coder":
        if (k is None and atol is None) == (lam is None):
            raise TypeError("dictionary needs k, atol or both to code by omp, or else lam alone")
        if k is not None:
            k = checks.static_integer("k", k, 1, min(signals.m, n), "min(m, n)")

        def scaled(name: str, value: Any) -> Any:
            if value is None:
                return None
            number = checks.real_number(name, value, zero_allowed=False) / signals.unit
            return jnp.asarray(number, np.finfo(signals.dtype).dtype)

        return Coder(k, scaled("atol", atol), scaled("lam", lam))

    def __call__(self, A: Inexact[Array, "m n"], batch: Batch) -> tuple[Solution, Array]:
        """The codes and their residuals."""
        if self.lam is None:
            codes = omp(A, batch.Y, self.k, atol=self.atol, observed=batch.observed)
        else:
            codes = lasso(A, batch.Y, self.lam, observed=batch.observed)
        residuals = batch.Y - _combined(codes, A)
        return codes, residuals if batch.observed is None else residuals * batch.observed


def _combined(codes: Solution, A: Inexact[Array, "m n"]) -> Inexact[Array, "batch m"]:
    if codes.values.shape[1] > _GATHERS_UP_TO * codes.n:
        return matmul(codes.x, A.T)
    return matmul(codes.values[:, None, :], A.T[codes.indices])[:, 0]


def sums_by_atom(
    codes: Solution, size: Callable[[Array], Array], rows: Inexact[Array, "batch width"]
) -> Inexact[Array, "width n"]:
    """For each atom, the sum of the rows, each times `size` of the atom's coefficient there."""
    if codes.values.shape[1] > _GATHERS_UP_TO * codes.n:
        return matmul(rows.T, size(codes.x))
    terms = size(codes.values)[:, :, None] * rows[:, None, :]
    return jnp.zeros((codes.n, rows.shape[1]), terms.dtype).at[codes.indices].add(terms).T


class Step(NamedTuple):
    """The dictionary after a step, and how the one before it coded that step's signals."""

    A: Inexact[Array, "m n"]
    error: Any  # ‖residuals‖² over ‖signals‖²
    atoms_per_signal: Any
    replaced: Any


def first_atoms(start: Any, signals: Signals, n: int, rng: np.random.Generator) -> Array:
    """The caller's, or else signals blurred by noise, so that no two are alike."""
    if start is None:
        chosen = signals.batch(signals.drawn_rows(rng, n)).Y.T
        noise = rng.standard_normal(chosen.shape) / signals.m**0.5
        lengths = np.linalg.norm(chosen, axis=0)
        start = chosen / np.where(lengths > 0, lengths, 1) + noise
    A = checks.as_array("start", start)
    if A.shape != (signals.m, n):
        raise ValueError(f"start must have shape (m, n) = {signals.m, n}, but has shape {A.shape}")
    if A.dtype.kind == "c" and signals.dtype.kind != "c":
        raise TypeError("start is complex but Y is real; pass start.real, or a complex Y")
    A = checks.finite_array("start", A, signals.dtype)
    for column in np.flatnonzero(~np.asarray(A).any(axis=0))[:1]:
        raise ValueError(f"start[:, {column}] is 0, and so cannot be an atom")
    return with_unit_columns(A)


@jax.jit
def with_unit_columns(A: Inexact[Array, "m n"]) -> Inexact[Array, "m n"]:
    norms = column_norms(A)
    return A / jnp.where(norms > 0, norms, 1)[None, :]


@jax.jit
def renewed(
    A: Inexact[Array, "m n"],
    loads: Float[Array, " n"],
    residuals: Inexact[Array, "signals m"],
    progress: float,
) -> tuple[Inexact[Array, "m n"], Int[Array, ""]]:
    """A with the largest residuals in place of its useless atoms, and how many those were.

    Args:
        loads: The sum of each atom's squared coefficients, over as many signals as `residuals`.
        progress: The share of the steps that have been taken.
    """
    sizes, rows = jax.lax.top_k(squared(residuals).sum(axis=1), min(A.shape[1], len(residuals)))
    # Equal sizes come from one signal that was drawn twice.
    fresh = (jnp.diff(sizes, prepend=-1) != 0) & (sizes > (rounding.DRIFT * epsilon(A)) ** 2)
    used, overlaps = loads > 0, jnp.triu(jnp.abs(matmul(A.conj().T, A)), 1)
    useless = ~used | ((overlaps > _MOST_OVERLAP) & used[:, None]).any(axis=0)

    # In a local minimum one atom does the work of two, and another has next to none.
    promise = squared(matmul(residuals, residuals[rows[0]].conj())).sum() / sizes[0]
    idle = loads < jnp.minimum(_IDLE_LOAD * jnp.median(loads), _BENEFIT_OF_DOUBT * promise)
    useless |= idle & (loads == loads.min()) & (progress < _EXPLORING)
    turn = jnp.cumsum(useless) - 1
    replaced = useless & (turn < fresh.sum())
    offers = rows[jnp.nonzero(fresh, size=A.shape[1])[0]]
    return with_unit_columns(
        jnp.where(replaced[None, :], residuals[offers[turn]].T, A)
    ), replaced.sum()
