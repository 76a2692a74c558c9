"""The built-in random matrices, each a function of a key and a shape."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, PRNGKeyArray, UInt32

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
