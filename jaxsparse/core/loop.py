"""The one loop: it counts, stops, keeps the best iterate and records history."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxsparse._numerics import any_in_batch, select, with_entry
from jaxsparse.core.algorithm import RUNNING, Algorithm, Outcome, State
from jaxsparse.core.audit import solution_of
from jaxsparse.core.dictionary import Dictionary
from jaxsparse.core.problem import Problem
from jaxsparse.core.scaling import Scaled
from jaxsparse.core.searching import stepper
from jaxsparse.core.solution import Solution, Status
from jaxsparse.core.supports import Sparse

DIVERGENCE_FACTOR = 1e6
"""A residual this many times ‖y‖, or the warm start's residual if that is larger, diverged."""

CHECKPOINTS = 64
"""How many states each level of a differentiated loop keeps."""


@dataclass(frozen=True)
class Settings:
    """The shared options that are fixed when compiling."""

    normalize: bool
    keep_best: bool
    history_rows: int | None  # None if no history is kept
    joint: bool  # whether the rows of y are channels with one support
    stops_short: bool = False  # whether a tolerance may end it before the limit that it nears
    step_bound: int | None = None  # on `max_steps`, where the steps may have to be differentiated
    reversible: bool = False  # whether they are being differentiated


class _Carry(NamedTuple):
    t: Int[Array, ""]
    num_steps: Int[Array, ""]
    state: State
    best: tuple[Sparse, Float[Array, ""]] | None
    landmark: Sparse | None  # the iterate at the last power of two, which a cycle comes back to
    history: tuple[Sparse, Float[Array, " max_steps"]] | None


def solve(algorithm: Algorithm, settings: Settings, matrix: Scaled, problem: Problem) -> Solution:
    """Solve one problem, and report it in the caller's scale."""
    A = matrix.dictionary
    outcome = algorithm.solve(A, problem, lambda form: _loop(form, settings, A, problem))
    return solution_of(algorithm, matrix, problem, outcome)


def _loop(algorithm: Algorithm, settings: Settings, A: Dictionary, problem: Problem) -> Outcome:
    steps, rows = stepper(algorithm, A), settings.history_rows
    start = steps.init(A, problem)
    ceiling = DIVERGENCE_FACTOR * jnp.maximum(problem.y_norm, start.residual_norm)

    def running(state: State) -> Bool[Array, ""]:
        unmet = problem.over_channels(state.residual_norm) > problem.goal
        return (state.verdict == RUNNING) & unmet

    # One predicate for a whole batch keeps t unbatched, and spares `vmap` from copying the work
    # space at each step to hold finished problems still. Only their iterates are held.
    def unfinished(carry: _Carry) -> Bool[Array, ""]:
        return any_in_batch((carry.t < problem.max_steps) & running(carry.state))

    def advance(carry: _Carry) -> _Carry:
        t, num_steps, old, best, landmark, history = carry
        active = (t < problem.max_steps) & running(old)
        new = steps.step(A, problem, old, t)
        same = partial(new.x.same_as, lengths=A.atom_lengths)
        moved = jnp.array(True) if algorithm.judges_progress else ~same(old.x)
        repeats, finite = ~moved, jnp.isfinite(new.residual_norm)
        if landmark is not None:
            steps_since_landmark = t + 1 - (1 << 31 - lax.clz(t | 1))
            repeats |= same(landmark) & (steps_since_landmark >= steps.shortest_cycle)
        new = new.stop_if(repeats & (new.verdict == RUNNING), Status.STATIONARY)
        new = new.stop_if(~finite | (new.residual_norm > ceiling), Status.DIVERGED)

        taken = active & moved & finite
        iterate = select(taken, _iterate(new), _iterate(old))
        state = State(*iterate, jnp.where(active, new.verdict, old.verdict), new.work)
        if best is not None:
            best = select(state.residual_norm < best[1], iterate, best)
        if landmark is not None:
            landmark = select((t & (t + 1)) == 0, state.x, landmark)
        if history is not None:
            row = _iterate(steps.readout(A, problem, state))
            history = jax.tree.map(lambda past, new: with_entry(past, t, new), history, row)
        return _Carry(t + 1, num_steps + taken, state, best, landmark, history)

    def blank_rows(like: Array) -> Array:
        return jnp.zeros((rows, *like.shape), like.dtype)

    end = _Carry(
        t=jnp.int32(0),
        num_steps=jnp.int32(0),
        state=start,
        best=_iterate(start) if algorithm.refines and settings.keep_best else None,
        landmark=start.x if algorithm.refines and not algorithm.judges_progress else None,
        history=jax.tree.map(blank_rows, _iterate(start)) if rows is not None else None,
    )
    if rows != 0:
        bounded = partial(_reversible_loop, settings.step_bound)
        end = (bounded if settings.reversible else lax.while_loop)(unfinished, advance, end)

    # A running residual can meet a tolerance that the true one misses by rounding.
    stalled = (end.state.verdict == RUNNING) & ~running(end.state)
    last = steps.readout(A, problem, end.state.stop_if(stalled, Status.STATIONARY))
    history = end.history
    if history is not None:
        written = jnp.arange(rows) < end.num_steps
        history = jax.vmap(select, (0, 0, None))(written, history, _iterate(last))
    x, residual_norm = end.best or _iterate(last)
    is_warm_start = (residual_norm == start.residual_norm) & (problem.x0 is not None)
    return Outcome(x, residual_norm, last.verdict, end.num_steps, history, is_warm_start)


def _reversible_loop(bound: Any, unfinished: Callable, advance: Callable, carry: _Carry) -> _Carry:
    """A `while_loop` of at most `bound` steps that has a reverse derivative.

    Scans are nested, and each keeps only its own carries and skips what is not needed.
    """
    length = min(bound, CHECKPOINTS)
    inner = (
        advance
        if bound <= CHECKPOINTS
        else partial(_reversible_loop, -(-bound // length), unfinished, advance)
    )

    @partial(jax.checkpoint, prevent_cse=False)
    def part(carry: _Carry, _: None) -> tuple[_Carry, None]:
        return lax.cond(unfinished(carry), inner, lambda carry: carry, carry), None

    return lax.scan(part, carry, length=length)[0]


def _iterate(state: State) -> tuple[Sparse, Float[Array, ""]]:
    return state.x, state.residual_norm
