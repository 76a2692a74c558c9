"""The built-in random matrices, each a function of a key and a shape."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, PRNGKeyArray, UInt32

from jaxsparse.basics.linalg import qr
from jaxsparse.basics.numerics import matmul, norm
from jaxsparse.ensembles.sources import Ensemble, Parameter
from jaxsparse.operators.transforms import PartialDCT

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)


def gaussian(key: PRNGKeyArray, m: int, n: int) -> Float[Array, "m n"]:
    """Independent normal entries of variance ½."""
    levels = (random_bits(key, m, n) >> 9).astype(jnp.int32).astype(jnp.float32)
    return lax.erf_inv((levels + 0.5) * 2.0**-22 - 1)


def bernoulli(key: PRNGKeyArray, m: int, n: int) -> Float[Array, "m n"]:
    return jnp.where(random_bits(key, m, n) >> 31 == 0, jnp.float32(1), jnp.float32(-1))


def fourier(key: PRNGKeyArray, m: int, n: int) -> Complex[Array, "m n"]:
    """Distinct random rows of the n×n discrete Fourier transform."""
    rows = jax.random.permutation(key, n)[:m, None].astype(jnp.uint32)
    columns = jnp.arange(n, dtype=jnp.uint32)[None, :]
    # Row times column modulo n, digit by digit, since the product can overflow.
    turns, digit = jnp.zeros((m, n), jnp.uint32), 31 - n.bit_length()
    for shift in reversed(range(0, n.bit_length(), digit)):
        turns = ((turns << digit) + rows * ((columns >> shift) % 2**digit)) % n
    return jnp.exp(-2j * np.pi / n * turns.astype(float))


def complex_gaussian(key: PRNGKeyArray, m: int, n: int) -> Complex[Array, "m n"]:
    return lax.complex(*(gaussian(part, m, n) for part in jax.random.split(key)))


def dct(key: PRNGKeyArray, m: int, n: int) -> Float[Array, "m n"]:
    """Distinct random rows of the n×n discrete cosine transform."""
    rows = jax.random.permutation(key, n)[:m]
    return PartialDCT(n).rmv(jax.nn.one_hot(rows, n, dtype=float))


def correlated(key: PRNGKeyArray, m: int, n: int, correlation: float) -> Float[Array, "m n"]:
    """Normal entries, whose correlation between columns i and j is `correlation`^|i − j|."""

    def following(before: Array, fresh: Array) -> tuple[Array, Array]:
        return correlation * before + (1 - correlation**2) ** 0.5 * fresh, before

    fresh = gaussian(key, n + 1, m).astype(float)
    return lax.scan(following, fresh[0], fresh[1:])[1].T


def conditioned(key: PRNGKeyArray, m: int, n: int, condition: float) -> Float[Array, "m n"]:
    """Random singular vectors, and values that fall by a constant factor."""
    rank, keys = min(m, n), jax.random.split(key)
    left, right = (
        qr(gaussian(key, size, rank).astype(float))[0]
        for key, size in zip(keys, (m, n), strict=True)
    )
    values = jnp.geomspace(1.0, 1 / condition, rank)
    return matmul(left * (n**0.5 * values / norm(values))[None, :], right.T)


def binary(key: PRNGKeyArray, m: int, n: int, density: float) -> Float[Array, "m n"]:
    return (jax.random.uniform(key, (m, n), jnp.float32) < density).astype(float)


def sparse(key: PRNGKeyArray, m: int, n: int, per_column: int) -> Float[Array, "m n"]:
    """So many entries of ±1 in each column."""
    row_key, sign_key = jax.random.split(key)
    rows = lax.top_k(jax.random.uniform(row_key, (n, m), jnp.float32), per_column)[1]
    signs = bernoulli(sign_key, n, per_column).astype(float)
    return jnp.zeros((m, n)).at[rows, jnp.arange(n)[:, None]].set(signs)


def random_bits(key: PRNGKeyArray, m: int, n: int) -> UInt32[Array, "m n"]:
    """Threefry-2x32 of each entry's row and column.

    This is JAX's own generator. On the CPU `jax.random` runs its rounds as a loop, with a pass
    over memory for each; written out they fuse into one pass, which is three times cheaper.
    """
    first, second = jax.random.bits(key, (2,), jnp.uint32)
    keys = (first, second, first ^ second ^ _PARITY)
    a = lax.broadcasted_iota(jnp.uint32, (m, n), 0) + first
    b = lax.broadcasted_iota(jnp.uint32, (m, n), 1) + second
    for block in range(5):
        for bits in _ROTATIONS[block % 2]:
            a += b
            b = ((b << bits) | (b >> (32 - bits))) ^ a
        a += keys[(block + 1) % 3]
        b += keys[(block + 2) % 3] + np.uint32(block + 1)
    return a ^ b


MATRICES = {
    "gaussian": Ensemble(gaussian),
    "bernoulli": Ensemble(bernoulli),
    "fourier": Ensemble(fourier),
    "complex_gaussian": Ensemble(complex_gaussian),
    "dct": Ensemble(dct),
    "correlated": Ensemble(correlated, Parameter("correlation", None, -1, 1)),
    "conditioned": Ensemble(conditioned, Parameter("condition", None, 1)),
    "binary": Ensemble(binary, Parameter("density", 0.5, 0, 1)),
    "sparse": Ensemble(sparse, Parameter("per_column", 8, 1, whole=True)),
}
UNNORMALISED = ("conditioned", "binary")
"""Unit columns would cost these their point."""
