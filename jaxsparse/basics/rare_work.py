"""Work that few problems need, and that an accelerator leaves out of a batch's steps.

A branch or an inner loop costs a GPU a round trip to the host, and makes a whole batch wait for one
problem. So inside `deferring` such work is not traced. The problems that needed it are flagged, and
the caller solves those again outside `deferring`.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import reduce
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxsparse.basics.numerics import any_in_batch, replace_if, select
from jaxsparse.basics.primitives import current_trace

T = TypeVar("T")

# Steps after which a second solve is the cheaper way: for a few problems, and for a whole batch.
_LEAST_PATIENCE, _PATIENCE = 500, 10_000


@dataclass
class Deferred:
    """The flags of the work that was left out."""

    impatient: bool = False  # whether the caller solves again what a loop leaves unfinished
    trace: Any = field(default_factory=current_trace)
    flags: list[Bool[Array, ""]] = field(default_factory=list)

    def any(self) -> Bool[Array, ""] | None:
        """Whether this problem needed some, or None if no problem can."""
        return reduce(jnp.logical_or, self.flags) if self.flags else None


_DEFERRED: ContextVar[Deferred | None] = ContextVar("deferred", default=None)


@contextmanager
def deferring(enabled: bool = True, impatient: bool = False) -> Iterator[Deferred]:
    deferred = Deferred(impatient)
    token = _DEFERRED.set(deferred if enabled else None)
    try:
        yield deferred
    finally:
        _DEFERRED.reset(token)


def can_defer() -> bool:
    """No flag can leave a loop, branch or `vmap` that began inside `deferring`."""
    deferred = _DEFERRED.get()
    return deferred is not None and deferred.trace == current_trace()


def defer(flag: Bool[Array, ""]) -> None:
    deferred = _DEFERRED.get()
    assert deferred is not None
    deferred.flags.append(flag)


def rarely(flag: Bool[Array, ""], compute: Callable[[], T], default: T) -> T:
    """`replace_if`, for a flag that most solves never raise.

    On an accelerator a step then holds no branch. A signal that raises the flag leaves its batch,
    and is solved again afterwards.
    """
    if not can_defer():
        return replace_if(flag, compute, default)
    defer(flag)
    return default


def short_loop(
    condition: Callable[[T], Bool[Array, ""]], body: Callable[[T], T], value: T, usually: int = 0
) -> T:
    """`lax.while_loop`, for a loop that seldom runs more than `usually` times.

    On an accelerator a step holds that many copies of `body` in place of the loop. A signal that
    needs more leaves its batch, and is solved again afterwards.
    """
    if not can_defer():
        return lax.while_loop(condition, body, value)
    for _ in range(usually):
        needed = condition(value)
        with deferring() as inner:
            value = select(needed, body(value), value)
        if (flag := inner.any()) is not None:
            defer(needed & flag)
    defer(condition(value))
    return value


def batch_loop(active: Callable[[T], Bool[Array, ""]], advance: Callable[[T], T], value: T) -> T:
    """Advance all problems of a batch until each is inactive, or has needed work that is deferred.

    One predicate for the batch spares `vmap` from copying all the work space in each step to hold
    finished problems still. `advance` must hold what matters.
    """
    defers, has_rare_work, outer = can_defer(), False, _DEFERRED.get()

    def unfinished(carry: tuple[T, Array, Array]) -> Bool[Array, ""]:
        value, flagged, rounds = carry
        running = active(value) & ~flagged
        if not (defers and outer and outer.impatient):
            return any_in_batch(running)
        share = _batch_mean(running.astype(jnp.float32))
        return (share > 0) & (rounds < _LEAST_PATIENCE + _PATIENCE * share)

    def body(carry: tuple[T, Array, Array]) -> tuple[T, Array, Array]:
        nonlocal has_rare_work
        value, flagged, rounds = carry
        with deferring(defers) as deferred:
            new = advance(value)
        if (flag := deferred.any()) is not None:
            has_rare_work, flagged = True, flagged | (flag & active(value))
        return new, flagged, rounds + 1

    value, flag, _ = lax.while_loop(unfinished, body, (value, jnp.array(False), jnp.float32(0)))
    if has_rare_work:  # otherwise nothing need be compiled for a second solve
        defer(flag)
    return value


@jax.custom_batching.custom_vmap
def _batch_mean(value: Float[Array, ""]) -> Float[Array, ""]:
    return value


@_batch_mean.def_vmap
def _mean_over_axis(size: int, batched: Any, values: Array) -> tuple[Array, bool]:
    return _batch_mean(values.mean()), False


def for_flagged(
    flags: Bool[Array, "..."], width: int, update: Callable[[T, tuple[Array, ...]], T], value: T
) -> T:
    """Update `value` for the places of all flags, `width` at a time. Repeats fill up the last."""

    def advance(carry: tuple[T, Array]) -> tuple[T, Array]:
        value, flags = carry
        first = jnp.unravel_index(flags.argmax(), flags.shape)
        places = jnp.nonzero(flags, size=width, fill_value=first)
        return update(value, places), flags.at[places].set(False)

    def updated() -> T:
        return lax.while_loop(lambda carry: carry[1].any(), advance, (value, flags))[0]

    return lax.cond(flags.any(), updated, lambda: value)  # no work is hoisted out of a branch
