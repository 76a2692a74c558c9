"""The overlapping patches of an image, and a dictionary that suits them."""

import math
from functools import partial, reduce

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Shaped

from jaxsparse.basics import checks
from jaxsparse.basics.checks import Data
from jaxsparse.basics.devices import with_own_settings
from jaxsparse.operators.algebra import Operator
from jaxsparse.operators.base import Shape, signal_shape


class Patches(Operator):
    """Every overlapping patch of an image, one after another. The adjoint adds them back.

    Patches come in row-major order of their corners, and each is flattened in that order too.

    Args:
        shape: That of the image, or the length of a signal.
        size: The side of a patch, or its shape.

    >>> patches = Patches(4, 3)
    >>> patches.extract([1.0, 2.0, 3.0, 4.0]).tolist()
    [[1.0, 2.0, 3.0], [2.0, 3.0, 4.0]]
    >>> patches.average([[1.0, 2.0, 3.0], [4.0, 3.0, 4.0]]).tolist()
    [1.0, 3.0, 3.0, 4.0]
    """

    sizes: tuple[int, ...] = eqx.field(static=True)
    sides: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, shape: Shape, size: Shape) -> None:
        self.sizes, sides = signal_shape("shape", shape), signal_shape("size", size)
        self.sides = sides if isinstance(size, tuple | list) else sides * len(self.sizes)
        if len(self.sides) != len(self.sizes) or min(self._corners) < 1:
            raise ValueError(
                f"a patch of shape {self.sides} must have as many axes as the image, of shape "
                f"{self.sizes}, and fit inside it; for colours, pass a size such as (8, 8, 3)"
            )

    @property
    def shape(self) -> tuple[int, int]:
        return math.prod(self._corners) * math.prod(self.sides), math.prod(self.sizes)

    @with_own_settings
    def extract(self, image: Data) -> Shaped[Array, "patches pixels"]:
        """A row for each patch. It keeps NaN, and takes a boolean mask too."""
        array = _of_shape("image", image, self.sizes)
        return _extracted(
            self, array if array.dtype == bool else array.astype(self._dtype_with(array))
        )

    @with_own_settings
    def average(self, patches: Data) -> Inexact[Array, "*shape"]:
        """The image in which each pixel is the mean of the rows that cover it."""
        array = _of_shape("patches", patches, (math.prod(self._corners), math.prod(self.sides)))
        return _averaged(self, array.astype(self._dtype_with(array)))

    @property
    def _corners(self) -> tuple[int, ...]:
        return tuple(size - side + 1 for size, side in zip(self.sizes, self.sides, strict=True))

    def _mv(self, x: Inexact[Array, " n"]) -> Inexact[Array, " m"]:
        windows = x.reshape(self.sizes)
        for axis, (count, side) in enumerate(zip(self._corners, self.sides, strict=True)):
            places = jnp.arange(count)[:, None] + jnp.arange(side)[None, :]
            windows = jnp.moveaxis(jnp.take(windows, places, axis, mode="clip"), axis + 1, -1)
        return windows.ravel()

    def _norms(self, dtype: np.dtype) -> Float[Array, " n"]:
        return jnp.sqrt(self._covers(dtype)).ravel()

    def _covers(self, dtype: np.dtype) -> Float[Array, "*shape"]:
        """How many patches hold each pixel."""
        pairs = zip(self._corners, self.sides, strict=True)
        counts = [np.convolve(np.ones(count), np.ones(side)) for count, side in pairs]
        real = np.finfo(dtype).dtype
        return reduce(partial(jnp.tensordot, axes=0), [jnp.asarray(c, real) for c in counts])


@jax.jit
def _extracted(patches: Patches, image: Array) -> Array:
    return patches._mv(image).reshape(-1, math.prod(patches.sides))


@jax.jit
def _averaged(patches: Patches, rows: Array) -> Array:
    return patches.rmv(rows.ravel()).reshape(patches.sizes) / patches._covers(rows.dtype)


def _of_shape(name: str, value: Data, shape: tuple[int, ...]) -> Array | np.ndarray:
    array = checks.as_array(name, value)
    if array.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, but has shape {array.shape}")
    return array


def overcomplete_dct(shape: Shape, n: Shape) -> Float[Array, "m n"]:
    """A dictionary of n cosines for patches of this shape, as a matrix with unit columns.

    Along an axis with c frequencies, atom j is cos(πjt/c) less its mean, and atom 0 is constant.
    This is the dictionary of Elad and Aharon (2006).

    Args:
        n: The number of atoms, such as 256 for 16 frequencies along each of two axes; or the
            number of frequencies for each axis.

    >>> overcomplete_dct((8, 8), 256).shape
    (64, 256)
    """
    sides, counts = signal_shape("shape", shape), signal_shape("n", n)
    if not isinstance(n, tuple | list):
        counts = (round(counts[0] ** (1 / len(sides))),) * len(sides)
    if len(counts) != len(sides) or math.prod(counts) != np.prod(n):
        raise ValueError(
            f"n must be a whole number to the power of {len(sides)}, or a count for each axis of "
            f"the shape {sides}, but n = {n!r}"
        )
    if any(side == 1 < count for side, count in zip(sides, counts, strict=True)):
        raise ValueError(f"an axis of length 1 has only the constant, but n = {n!r} asks for more")

    def along_an_axis(side: int, count: int) -> np.ndarray:
        waves = np.cos(np.pi * np.outer(np.arange(side), np.arange(count)) / count)
        waves[:, 1:] -= waves[:, 1:].mean(axis=0)
        waves[abs(waves) < 1e-12] = 0  # `observed` could scale rounding up to an atom
        return waves / np.linalg.norm(waves, axis=0)

    return checks.matrix(reduce(np.kron, map(along_an_axis, sides, counts)))
