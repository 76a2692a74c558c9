"""Operators side by side."""

from itertools import accumulate
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact, Int

from jaxsparse.basics import checks
from jaxsparse.operators.algebra import Operator
from jaxsparse.operators.foreign import as_operator


class Union(Operator):
    """Operators or matrices side by side, so that x holds the coefficients of each in turn.

    >>> from jaxsparse.operators import Identity, PartialDCT
    >>> spikes_and_sines = Union(Identity(64), PartialDCT(64).H)
    >>> spikes_and_sines.shape
    (64, 128)
    """

    parts: tuple[Operator, ...]

    def __init__(self, *parts: Any) -> None:
        for place, part in enumerate(parts):
            if len(getattr(part, "shape", ())) == 1:
                raise ValueError(
                    f"part {place} of a union is a vector; make it a column by [:, None]"
                )
        self.parts = tuple(map(as_operator, parts))
        shapes = [part.shape for part in self.parts]
        if len({m for m, _ in shapes}) != 1:
            raise ValueError(f"a union needs parts with the same number of rows, but got {shapes}")

    @property
    def shape(self) -> tuple[int, int]:
        return self.parts[0].shape[0], self._starts[-1]

    @property
    def dtype(self) -> np.dtype:
        return checks.working_dtype(*self.parts)

    @property
    def has_exact_norms(self) -> bool:
        return all(part.has_exact_norms for part in self.parts)

    def column_norms(self, dtype: Any = None) -> Float[Array, " n"]:
        return jnp.concatenate([part.column_norms(self._precision(dtype)) for part in self.parts])

    @property
    def _starts(self) -> list[int]:
        return [0, *accumulate(part.shape[1] for part in self.parts)]

    @property
    def _stores_columns(self) -> bool:
        return all(part._stores_columns for part in self.parts)

    @property
    def _row_norm(self) -> ArrayLike | None:
        sizes: list[Any] = [part._row_norm for part in self.parts]
        return None if any(s is None for s in sizes) else sum(s**2 for s in sizes) ** 0.5

    def _mv(self, x: Inexact[Array, " n"]) -> Inexact[Array, " m"]:
        pieces = jnp.split(x, self._starts[1:-1])
        return jnp.stack([p.mv(v) for p, v in zip(self.parts, pieces, strict=True)]).sum(axis=0)

    def _rmv(self, y: Inexact[Array, " m"]) -> Inexact[Array, " n"]:
        return jnp.concatenate([part.rmv(y) for part in self.parts])

    def _atoms(self, indices: Int[Array, " count"], dtype: np.dtype) -> Inexact[Array, "count m"]:
        atoms = jnp.zeros((len(indices), self.shape[0]), dtype)
        for part, start in zip(self.parts, self._starts, strict=False):
            own = part._atoms(jnp.clip(indices - start, 0, part.shape[1] - 1), dtype)
            atoms = jnp.where(indices[:, None] >= start, own, atoms)
        return atoms

    def _norms(self, dtype: np.dtype) -> Float[Array, " n"] | None:
        return self.column_norms(dtype) if self.has_exact_norms else None
