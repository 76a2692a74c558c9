"""Small array helpers that every layer uses."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact, Int

T = TypeVar("T")

_FEW = 256  # indices, which can be compared pair by pair


def matmul(a: Array, b: Array) -> Array:
    """`a @ b` at full precision, which GPUs and TPUs do not give by default."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def epsilon(like: Array) -> float:
    """The gap between 1 and the next number of this array's dtype."""
    return float(jnp.finfo(like.dtype).eps)


def squared(z: Inexact[Array, "*shape"]) -> Float[Array, "*shape"]:
    """|z|², entry by entry."""
    return z.real**2 + z.imag**2 if jnp.iscomplexobj(z) else z**2


def inner(a: Inexact[Array, " size"], b: Inexact[Array, " size"]) -> Float[Array, ""]:
    """The real part of ⟨a, b⟩."""
    return matmul(a.conj(), b).real


def energy(v: Inexact[Array, " size"]) -> Float[Array, ""]:
    """‖v‖²."""
    return inner(v, v)


def norm(v: Inexact[Array, " size"]) -> Float[Array, ""]:
    """‖v‖."""
    return jnp.sqrt(energy(v))


def safe_root(squares: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The square root, with a derivative of 0 at 0."""
    return jnp.where(squares == 0, 0, jnp.sqrt(jnp.where(squares == 0, 1, squares)))


def safe_norm(v: Inexact[Array, " size"]) -> Float[Array, ""]:
    """`norm`, with a derivative of 0 at 0."""
    return safe_root(energy(v))


def reciprocal(sizes: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """1 / sizes where they are above 0, and else 0."""
    return jnp.where(sizes > 0, 1 / jnp.where(sizes > 0, sizes, 1), 0)


def power_of_two_near(size: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """A scale that divides without rounding. It is 1 where `size` is 0 or subnormal."""

    def by_bits(size: Array) -> Array:
        limits, bits = jnp.finfo(size.dtype), size.view(f"int{8 * size.dtype.itemsize}")
        power = (bits >> limits.nmant << limits.nmant).view(size.dtype)
        return jnp.where(size >= limits.tiny, power, 1)

    def in_float32(size: Array) -> Array:
        return by_bits(size.astype(jnp.float32)).astype(size.dtype)

    if size.dtype.itemsize < 8:
        return by_bits(size)
    # A TPU cannot read its float64 as an integer, and gives it the range of float32.
    return lax.platform_dependent(size, tpu=in_float32, default=by_bits)


def are_distinct(indices: Int[Array, " count"], n: int) -> Bool[Array, ""]:
    """Whether they are distinct positions from 0 to n − 1."""
    inside = ((indices >= 0) & (indices < n)).all()
    if indices.size <= _FEW:
        return inside & ((indices[:, None] == indices[None, :]).sum() == indices.size)
    marked = jnp.zeros(n, jnp.int32).at[indices].set(1, mode="drop")
    return inside & (marked.sum() == indices.size)


def entry(array: Array, index: ArrayLike, axis: int = 0) -> Array:
    """One entry along `axis`, without the arithmetic that a negative index would need."""
    return lax.dynamic_index_in_dim(
        array, jnp.asarray(index), axis, keepdims=False, allow_negative_indices=False
    )


def with_entry(array: Array, index: ArrayLike, value: Array) -> Array:
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)


def select(flag: Bool[Array, ""], if_true: T, if_false: T) -> T:
    """`jnp.where` over two pytrees, such as states. It takes the place of an `if`."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(flag, a, b), if_true, if_false)


@jax.custom_batching.custom_vmap
def any_in_batch(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """Whether `flag` holds for any problem of the enclosing `vmap`s, as one unbatched value."""
    return flag


@any_in_batch.def_vmap
def _any_over_axis(size: int, batched: Any, flags: Array) -> tuple[Array, bool]:
    return any_in_batch(jnp.any(flags)), False


def replace_if(flag: Bool[Array, ""], compute: Callable[[], T], default: T) -> T:
    """`compute()` where `flag` holds, else `default`.

    Under `vmap` a plain `lax.cond` always runs both branches. This one skips `compute` unless
    some problem of the batch needs it.
    """
    return lax.cond(any_in_batch(flag), lambda: select(flag, compute(), default), lambda: default)


def updated_if(flag: Bool[Array, ""], update: Callable[[T], T], value: T) -> T:
    """`update(value)` where `flag` holds, else `value`, which `lax.cond` would copy."""
    return lax.while_loop(
        lambda carry: carry[0], lambda carry: (jnp.array(False), update(carry[1])), (flag, value)
    )[1]
