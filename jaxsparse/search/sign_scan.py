"""A scan of the sign bits of A."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, UInt32

from jaxsparse.basics.checks import Data
from jaxsparse.basics.numerics import norm
from jaxsparse.search.base import RealIndex, in_chunks
from jaxsparse.steps.selection import packed_words
from jaxsparse.steps.supports import Support

_ATOMS_AT_ONCE = 2**14
_TELLING = 0.6  # entries of r below this share of their root mean square only add noise


class SignScan(RealIndex):
    """Compare the signs of r with those of every atom, 32 at a time, by Hamming distance.

    It reads a 32nd of the bytes of A, and takes the best atom from each of `candidates` groups
    (2048), with no sort. It suits dense matrices whose entries are of either sign.

    >>> import numpy as np
    >>> A = np.random.default_rng(0).standard_normal((64, 1000))
    >>> SignScan(A, candidates=10).top(-A[:, 7], 1)[0].tolist()
    [7]
    """

    words: UInt32[Array, "words n"]

    reads_every_atom = True

    def __init__(self, A: Data, *, candidates: int | None = None, progress: bool = True) -> None:
        self._copy(A, candidates, progress)

        def part(start: int, size: int) -> Array:
            return jax.jit(packed_words)(lax.dynamic_slice_in_dim(self.atoms, start, size) > 0)

        self.words = in_chunks(part, self.shape[1], _ATOMS_AT_ONCE, "packing signs", progress).T

    def _check_suited(self, A: Array | np.ndarray) -> None:
        super()._check_suited(A)
        if A.min() >= 0 or A.max() <= 0:
            raise ValueError("SignScan needs entries of both signs, but A has one only; use Pool")

    def _near(self, r: Float[Array, " m"]) -> Support:
        (m, n), groups = self.shape, self.candidates
        telling = jnp.abs(r) >= _TELLING * norm(r) / m**0.5
        signs, counted = packed_words(r > 0), packed_words(telling)
        differing = jnp.zeros(n, jnp.int32)
        for i in range(len(signs)):  # unrolled, so that XLA makes one vectorised pass of it
            opposite = (self.words[i] ^ signs[i]) & counted[i]
            differing += lax.population_count(opposite).astype(jnp.int32)
        matches = jnp.abs(2 * differing - telling.sum(dtype=jnp.int32))

        # Neighbouring atoms are often alike, so a group takes every `groups`th one.
        rounds = jnp.pad(matches, (0, -n % groups)).reshape(-1, groups)
        best = lax.argmax(rounds, 0, jnp.int32) if m * len(rounds) >= 2**30 else _argmax(rounds)
        return best * groups + jnp.arange(groups, dtype=jnp.int32)


def _argmax(rounds: Array) -> Array:
    """By `max`, which is much faster, with the row's number in the low bits."""
    last = 2 ** (len(rounds) - 1).bit_length() - 1
    tagged = rounds * (last + 1) + (last - jnp.arange(len(rounds), dtype=jnp.int32))[:, None]
    return last - (tagged.max(axis=0) & last)
