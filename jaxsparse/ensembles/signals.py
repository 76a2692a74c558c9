"""The built-in signals. They are drawn in 32 bits, so that x64 mode gets the same ones."""

from collections.abc import Callable
from functools import partial
from numbers import Integral
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact, Int, PRNGKeyArray

from jaxsparse.ensembles.sources import Ensemble, Parameter

DEFAULT_P = 0.5


class Terms(NamedTuple):
    """What the non-zeros are made from. Of all the slots, the first k are used."""

    key: PRNGKeyArray
    normal: Float[Array, " slots"]
    rank: Int[Array, " slots"]  # from 1
    k: Any
    p: Any

    @property
    def signs(self) -> Float[Array, " slots"]:
        return jnp.where(self.normal < 0, -1.0, 1.0)


def _k_sparse(
    values: Callable[..., Array], key: PRNGKeyArray, n: int, slots: int, k: Any, p: Any, **own: Any
) -> Inexact[Array, " n"]:
    support_key, value_key = jax.random.split(key)
    support = lax.top_k(jax.random.uniform(support_key, (n,), jnp.float32), slots)[1]
    normal, rank = jax.random.normal(value_key, (slots,), jnp.float32), jnp.arange(1, slots + 1)
    terms = values(Terms(jax.random.fold_in(value_key, 1), normal, rank, k, p), **own)
    x = jnp.zeros(n, jnp.result_type(terms, jnp.zeros(())))
    return x.at[support].set(jnp.where(rank <= k, terms, 0))


def _complex(terms: Terms) -> Array:
    imaginary = jax.random.normal(terms.key, terms.normal.shape, jnp.float32)
    return lax.complex(terms.normal, imaginary) / 2**0.5


def _dynamic_range(terms: Terms, range_db: float) -> Array:
    """Sizes from 1 down, uniform in dB. The first two are the ends of the range."""
    depths = jax.random.uniform(terms.key, terms.normal.shape, jnp.float32)
    return terms.signs * 10 ** (-range_db / 20 * jnp.where(terms.rank > 2, depths, terms.rank - 1))


def _bernoulli_gaussian(key: PRNGKeyArray, n: int, slots: int, k: Any, p: Any) -> Array:
    """Each entry is non-zero with probability k/n. At least one is, so errors can be relative."""
    support_key, value_key = jax.random.split(key)
    draws = jax.random.uniform(support_key, (n,), jnp.float32)
    used = (draws * n < k) | ((draws == draws.min()) & (k > 0))
    return jnp.where(used, jax.random.normal(value_key, (n,), jnp.float32), 0)


def _blocks(key: PRNGKeyArray, n: int, slots: int, k: Any, p: Any, block_size: int) -> Array:
    """Gaussian values on random blocks of consecutive atoms. The last may be cut short by k."""
    support_key, value_key = jax.random.split(key)
    draws = jax.random.uniform(support_key, (max(n // block_size, 1),), jnp.float32)
    # A shorter block at the end comes last, so that the k atoms lie in as few blocks as they can.
    priorities = jnp.take(draws, jnp.arange(n) // block_size, mode="fill", fill_value=-1)
    values = jax.random.normal(value_key, (slots,), jnp.float32) * (jnp.arange(slots) < k)
    return jnp.zeros(n, values.dtype).at[lax.top_k(priorities, slots)[1]].set(values)


def _with_values(values: Callable[..., Array], parameter: Parameter | None = None) -> Ensemble:
    return Ensemble(partial(_k_sparse, values), parameter)


SIGNALS = {
    "signs": _with_values(lambda terms: terms.signs),
    "flat": _with_values(lambda terms: jnp.ones(terms.rank.shape)),
    "gaussian": _with_values(lambda terms: terms.normal),
    "compressible": _with_values(lambda t: t.signs * t.rank.astype(float) ** (-1 / t.p)),
    "nonnegative": _with_values(lambda terms: jnp.abs(terms.normal)),
    "complex": _with_values(_complex),
    "dynamic_range": _with_values(_dynamic_range, Parameter("range_db", None, 0, 600)),
    "bernoulli_gaussian": Ensemble(_bernoulli_gaussian),
    "blocks": Ensemble(_blocks, Parameter("block_size", None, 1, whole=True)),
}


def k_for_solver(atoms: Any, groups: Any) -> Any:
    """A trial's k counts atoms. A solver whose `groups` is the size of a block counts blocks."""
    is_size = isinstance(groups, Integral) and int(groups) > 0
    return -(-atoms // int(groups)) if is_size else atoms
