"""Chosen rows of orthonormal transforms: the DCT, Fourier, Hadamard and the identity."""

import abc
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy  # which loads a submodule on first use
from jaxtyping import Array, Bool, Float, Inexact, Int, PRNGKeyArray

from jaxsparse.basics import checks
from jaxsparse.basics.checks import Data
from jaxsparse.basics.numerics import are_distinct, matmul
from jaxsparse.operators.algebra import Operator
from jaxsparse.operators.base import Shape, signal_shape
from jaxsparse.operators.fourier import dct, dft
from jaxsparse.operators.norms import from_squares

_HADAMARD_RADIX = 32


class _Partial(Operator):
    rows: Int[Array, " m"] | None
    signs: Int[Array, " n"] | None
    sizes: tuple[int, ...] = eqx.field(static=True)

    def __init__(
        self,
        n: Shape,
        rows: Data | None = None,
        signs: Data | None = None,
        *,
        key: PRNGKeyArray | None = None,
    ) -> None:
        self.sizes = signal_shape("n", n)
        length = math.prod(self.sizes)
        self.rows = None if rows is None else checks.indices("rows", rows, length)
        if self.rows is not None and self.rows.size == 0:
            raise ValueError("rows is empty; choose at least one")
        if signs is not None and key is not None:
            raise TypeError("pass signs, or a key to draw them from, but not both")
        if key is not None:
            signs = jax.random.rademacher(checks.random_key(key), (length,))
        self.signs = None if signs is None else _checked_signs(signs, length)

    @property
    def shape(self) -> tuple[int, int]:
        n = math.prod(self.sizes)
        return n if self.rows is None else self.rows.shape[-1], n

    @property
    def _row_norm(self) -> float:
        return 1.0

    @property
    def _unitary(self) -> bool:
        return self.shape[0] == self.shape[1]

    def _is_valid(self) -> Any:
        distinct = self.rows is None or are_distinct(self.rows, self.shape[1])
        return distinct & (self.signs is None or (self.signs != 0).all())

    @abc.abstractmethod
    def _forward(self, signal: Array) -> Array: ...

    def _mv(self, x: Inexact[Array, " n"]) -> Inexact[Array, " m"]:
        spectrum = self._forward(self._signed(x).reshape(self.sizes)).ravel()
        return spectrum if self.rows is None else jnp.take(spectrum, self.rows, mode="clip")

    def _norms(self, dtype: np.dtype) -> Float[Array, " n"]:
        return self._norms_on(jnp.ones(self.shape[0], bool), dtype)

    def _norms_on(self, observed: Bool[Array, " m"], dtype: np.dtype) -> Float[Array, " n"]:
        return self._weighted_norms(observed.astype(np.finfo(dtype).dtype))

    def _weighted_norms(self, weights: Float[Array, " m"]) -> Float[Array, " n"]:
        """For a weight of 0 or 1 on each row. By default all entries have one modulus."""
        return jnp.full(self.shape[1], jnp.sqrt(weights.sum() / self.shape[1]))

    def _signed(self, x: Array) -> Array:
        return x if self.signs is None else x * self.signs.astype(x.real.dtype)

    def _zero_filled(self, y: Array) -> Array:
        if self.rows is not None:
            y = jnp.zeros(self.shape[1], y.dtype).at[self.rows].set(y, unique_indices=True)
        return y.reshape(self.sizes)


class PartialDCT(_Partial):
    """Rows of the orthonormal DCT-II, as `scipy.fft.dctn(signs * x, norm="ortho")` gives them.

    Args:
        n: The length of the signal, or the shape of an image for a transform along each axis.
        rows: Distinct flat indices, or a boolean mask. None keeps all.
        signs: ±1 for each sample, applied first. They make the rows incoherent with any basis.
        key: Draws random signs, in place of `signs`.

    >>> PartialDCT(4, [0]).mv([1.0, 1.0, 1.0, 1.0]).tolist()
    [2.0]
    """

    __init__ = _Partial.__init__  # or type checkers would make one from the fields

    def _forward(self, signal: Array) -> Array:
        return _along_each_axis(dct, signal)

    def _weighted_norms(self, weights: Float[Array, " m"]) -> Float[Array, " n"]:
        chosen = self._zero_filled(weights)
        return from_squares(_along_each_axis(_sum_of_squared_cosines, chosen).ravel())


class PartialFourier(_Partial):
    """Rows of the unitary DFT, as `scipy.fft.fftn(signs * x, norm="ortho")` gives them.

    The arguments are those of `PartialDCT`.

    >>> PartialFourier(4, [1]).mv([0.0, 2.0, 0.0, 0.0]).imag.tolist()
    [-1.0]
    """

    __init__ = _Partial.__init__

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(np.complex64)

    def _forward(self, signal: Array) -> Array:
        return _along_each_axis(dft, signal)


class PartialHadamard(_Partial):
    """Rows of `scipy.linalg.hadamard(n) / √n`, for n a power of two.

    The arguments are those of `PartialDCT`.

    >>> PartialHadamard(4, [1, 2]).mv([0.0, 2.0, 0.0, 0.0]).tolist()
    [-1.0, 1.0]
    """

    __init__ = _Partial.__init__

    def __check_init__(self) -> None:
        n = self.shape[1]
        if n & (n - 1):
            raise ValueError(f"n must be a power of two, but n = {n}; pad to {1 << n.bit_length()}")

    def _forward(self, signal: Array) -> Array:
        x, left = signal, signal.size
        while left > 1:  # a Kronecker product of small factors; each pass turns the axes by one
            size = min(left, _HADAMARD_RADIX)
            x = matmul(jnp.asarray(scipy.linalg.hadamard(size), x.dtype), x.reshape(-1, size).T)
            left //= size
        return x.reshape(signal.shape) * signal.size**-0.5


class Identity(_Partial):
    """The spike basis; or, with `rows`, the samples that were observed, as in inpainting.

    The arguments are those of `PartialDCT`.

    >>> Identity(3, [2, 0]).mv([4.0, 5.0, 6.0]).tolist()
    [6.0, 4.0]
    """

    __init__ = _Partial.__init__

    def _forward(self, signal: Array) -> Array:
        return signal

    def _weighted_norms(self, weights: Float[Array, " m"]) -> Float[Array, " n"]:
        return self._zero_filled(weights).ravel()


def _checked_signs(signs: Data, length: int) -> Int[Array, " n"]:
    array = checks.as_array("signs", signs).ravel()
    if array.size != length or not (checks.is_traced(array) or np.isin(array, (-1, 1)).all()):
        raise ValueError(
            f"signs must be n = {length} entries of ±1, but signs = {signs!r}; pass key= to draw "
            "them, or compose with Diagonal for other weights"
        )
    # A 0 marks a fault in traced signs, which could not be refused.
    return jnp.asarray(array.real * ((array == 1) | (array == -1)), jnp.int8)


def _along_each_axis(function: Any, array: Array) -> Array:
    for _ in range(array.ndim):
        array = jnp.moveaxis(function(array), -1, 0)
    return array


def _sum_of_squared_cosines(weights: Array) -> Array:
    """Σₖ weightsₖ·Cₖⱼ² for the DCT matrix C, by 2cos²θ = 1 + cos 2θ."""
    n = weights.shape[-1]
    turns = np.exp(-1j * np.pi * np.arange(n) / n) * (np.arange(n) > 0)
    turned = weights * jnp.broadcast_to(jnp.asarray(turns, (1j * weights).dtype), weights.shape)
    return (weights.sum(axis=-1, keepdims=True) + jnp.fft.fft(turned).real) / n
