"""What a solver needs of an index: its atoms, candidates for a residual, and whose it is."""

import abc
import copy
import weakref
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int

from jaxsparse.basics import checks
from jaxsparse.basics.numerics import matmul
from jaxsparse.operators.algebra import Operator
from jaxsparse.steps.supports import Support

_SAMPLED_COLUMNS = 8

# JAX arrays cannot change, so each is compared once with a given index.
_VERIFIED: dict[int, tuple[weakref.ref[Array], weakref.ref[Array]]] = {}


class Searchable(Operator):
    """A copy of A with each atom in one piece of memory. A solver uses it in place of A."""

    atoms: Inexact[Array, "n m"]
    norms: Float[Array, " n"]
    fingerprint: Inexact[Array, " n"]  # `probe(m)` times A
    candidates: int = eqx.field(static=True)

    is_exact: ClassVar[bool] = False
    """Whether candidates come from a full product, and so must last for several steps."""

    reads_every_atom: ClassVar[bool] = False
    """If so, they hold nearly all good atoms, and can last where a poor choice can be undone."""

    @abc.abstractmethod
    def nominees(self, r: Inexact[Array, " m"]) -> Support:
        """Atoms that may match ±r well, in any order, with repeats and unused slots."""

    def with_candidates(self, candidates: int) -> Self:
        """The same index, with another setting of its knob. Nothing is rebuilt or copied."""
        changed, count = copy.copy(self), checks.static_integer("candidates", candidates, 1)
        object.__setattr__(changed, "candidates", min(count, self.shape[1]))
        return changed

    def with_at_least(self, candidates: int) -> Self:
        return self.with_candidates(max(self.candidates, candidates))

    @property
    def shape(self) -> tuple[int, int]:
        n, m = self.atoms.shape[-2:]
        return m, n

    @property
    def dtype(self) -> np.dtype:
        return self.atoms.dtype

    @property
    def _stores_columns(self) -> bool:
        return True

    def _mv(self, x: Inexact[Array, " n"]) -> Inexact[Array, " m"]:
        return matmul(x, self.atoms)

    def _rmv(self, y: Inexact[Array, " m"]) -> Inexact[Array, " n"]:
        return matmul(self.atoms, y.conj()).conj()

    def _atoms(self, indices: Int[Array, " count"], dtype: np.dtype) -> Inexact[Array, "count m"]:
        return jnp.take(self.atoms, indices, axis=0, mode="clip").astype(dtype)

    def _norms(self, dtype: np.dtype) -> Float[Array, " n"]:
        return self.norms.astype(np.finfo(dtype).dtype)


def probe(m: int, dtype: Any) -> np.ndarray:
    """A fixed vector with no structure. Saved indexes depend on it."""
    return np.cos(np.arange(1, m + 1, dtype=float) ** 2).astype(np.finfo(dtype).dtype)


def stands_for(index: Any, A: Array | np.ndarray | Operator) -> Bool[Array, ""] | None:
    """Raise unless `index` was built for A. For traced input, say if a few columns agree."""
    if not isinstance(index, Searchable):
        raise TypeError(
            f"search must be an index such as js.search.Pool(A), but search = {index!r}"
        )
    if isinstance(A, Operator):
        raise TypeError("search needs A as the array that the index was built for, not an operator")
    if index.shape != A.shape:
        raise ValueError(
            f"search was built for a matrix of shape {index.shape}, but A has shape {A.shape}"
        )
    if checks.working_dtype(index, A) != index.dtype:
        raise TypeError(f"search holds A as {index.dtype}, but A is {A.dtype}; build it again")
    if checks.is_traced(A) or checks.is_traced(index.atoms):
        sample = np.linspace(0, A.shape[1] - 1, _SAMPLED_COLUMNS).astype(int)
        gaps = jnp.abs(A[:, sample].T - index.atoms[sample])
        return (gaps <= _slack(A, index.norms[sample])[:, None]).all()
    known = _VERIFIED.get(id(A))
    if known is None or known[0]() is not A or known[1]() is not index.atoms:
        _compare(index, A)
    return None


def _slack(A: Array | np.ndarray, norms: Any) -> Any:
    limits = np.finfo(checks.working_dtype(A))
    return float(limits.eps) ** 0.6 * norms + len(A) * float(limits.tiny)


def _compare(index: Searchable, A: Array | np.ndarray) -> None:
    g = probe(A.shape[0], index.dtype)
    with jax.ensure_compile_time_eval(), np.errstate(all="ignore"):
        product = g @ A if isinstance(A, np.ndarray) else matmul(jnp.asarray(g), A)
        gaps = np.abs(np.asarray(product) - np.asarray(index.fingerprint))
        for column in np.flatnonzero(~(gaps <= _slack(A, np.asarray(index.norms))))[:1]:
            raise ValueError(
                f"search was built for another matrix: column {column} of A differs; build it again"
            )
    if isinstance(A, jax.Array):
        key = id(A)
        _VERIFIED[key] = (
            weakref.ref(A, lambda _: _VERIFIED.pop(key, None)),
            weakref.ref(index.atoms),
        )
