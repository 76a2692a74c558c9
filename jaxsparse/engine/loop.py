"""The one loop: it counts, stops, keeps the best iterate and records history."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxsparse.basics import checks
from jaxsparse.basics.checks import Count
from jaxsparse.basics.numerics import any_in_batch, select, with_entry
from jaxsparse.basics.primitives import reads
from jaxsparse.basics.rare_work import batch_loop
from jaxsparse.engine import conformity
from jaxsparse.engine.audit import Outcome, solution_of
from jaxsparse.engine.job import Settings
from jaxsparse.engine.scaling import Scaled, Task
from jaxsparse.engine.searching import Steps, steps_of
from jaxsparse.engine.solution import Solution
from jaxsparse.native.polling import interruptible
from jaxsparse.steps.algorithm import Algorithm, Answer, DenseAlgorithm, GrowingAlgorithm
from jaxsparse.steps.problem import CHANNELS, Problem
from jaxsparse.steps.spans import is_span, without_spans
from jaxsparse.steps.state import State
from jaxsparse.steps.status import RUNNING, Status
from jaxsparse.steps.supports import Sparse

DIVERGENCE_FACTOR = 1e6
"""A residual this many times ‖y‖, or the warm start's residual if that is larger, diverged."""

CHECKPOINTS = 64
"""How many states each level of a differentiated loop keeps."""

Iterate = tuple[Sparse, Float[Array, "..."]]  # x and its residual norm
Test = Callable[[Sparse], Bool[Array, ""]]


class Progress(NamedTuple):
    """What the loop carries."""

    t: Int[Array, ""]  # its rounds, which a batch shares; −1 while a step makes the start
    num_steps: Int[Array, ""]
    state: State
    candidates: Any  # those of an index, if they last from step to step
    first_residual_norm: Float[Array, ""]
    best: Iterate | None
    landmark: State | None  # the state at the last power of two, which a cycle comes back to
    history: Iterate | None


def solve(
    settings: Settings,
    algorithm: Algorithm,
    matrix: Scaled,
    task: Task,
    reversible: bool = False,
    is_met: Test | None = None,
) -> Solution:
    """Solve one problem, and report it in the caller's scale."""
    A, problem = matrix.dictionary, task.problem
    if reversible:  # steps on y = 0 divide 0 by 0
        y = jnp.where(problem.y.any(), problem.y, lax.stop_gradient(problem.y))
        problem = replace(problem, y=y)
    loop = Loop(settings, steps_of(algorithm, A, problem), task.max_steps, is_met)
    return solution_of(algorithm.answer, matrix, task, loop.outcome(loop.run(reversible)))


@dataclass(frozen=True, eq=False)
class Loop:
    settings: Settings
    steps: Steps
    max_steps: Int[Array, ""]
    is_met: Test | None = None  # a tolerance on another system than the steps see

    def run(self, reversible: bool) -> Progress:
        if reversible:
            bound = self.settings.step_bound
            return _reversible_loop(bound, self.unfinished, self.advance, self.started())
        return batch_loop(self._active, self.advance, self._initial())

    def started(self) -> Progress:
        """Before the first step that counts."""
        return self.advance(self._initial()) if self._starts_by_a_step else self._initial()

    def _initial(self) -> Progress:
        algorithm, A, rows = self.steps.algorithm, self.steps.A, self.settings.history_rows
        with conformity.explaining_errors():
            state, candidates = self.steps.start()
        state = conformity.first_state(algorithm, state, self.steps.problem, self.settings.slots)
        state = self._tested(state)
        may_worsen = not isinstance(algorithm, GrowingAlgorithm)
        may_cycle = may_worsen and algorithm.repeats(A, state, state) is not False
        blank = partial(jax.tree.map, lambda like: jnp.zeros((rows, *like.shape), like.dtype))
        return Progress(
            t=jnp.int32(-1 if self._starts_by_a_step else 0),
            num_steps=jnp.int32(0),
            state=state,
            candidates=candidates,
            first_residual_norm=state.residual_norm,
            best=_iterate(state) if may_worsen and self.settings.keep_best else None,
            landmark=state if may_cycle else None,
            history=None if rows is None else blank(_iterate(state)),
        )

    def unfinished(self, progress: Progress) -> Bool[Array, ""]:
        return any_in_batch(self._active(progress))

    def advance(self, progress: Progress) -> Progress:
        t, num_steps, old, candidates, first_norm, best, landmark, history = progress
        algorithm, A, problem = self.steps.algorithm, self.steps.A, self.steps.problem
        with conformity.explaining_errors():
            new, candidates = self.steps.step(old, candidates)
        new = self._tested(conformity.next_state(algorithm, old, new))
        new = new._replace(verdict=_of_any_channel(problem, new.verdict))

        stalled = repeats = problem.in_all_channels(algorithm.repeats(A, old, new))
        if landmark is not None:
            period = t + 1 - (1 << 31 - lax.clz(t | 1))
            cycles = problem.in_all_channels(algorithm.repeats(A, landmark, new))
            repeats |= cycles & (period >= self.steps.shortest_cycle)
        size = problem.over_channels(new.residual_norm)
        ceiling = DIVERGENCE_FACTOR * jnp.maximum(problem.y_norm, problem.over_channels(first_norm))
        finite, active = jnp.isfinite(size), self._active(progress)
        taken, diverged = active & ~stalled & finite, ~finite | (size > ceiling)
        counted = taken
        if self._starts_by_a_step:
            taken, repeats, counted = taken | (t < 0), repeats & (t >= 0), taken & (t >= 0)
            first_norm = jnp.where(t < 0, new.residual_norm, first_norm)
        new = new.stop_if(repeats & (new.verdict == RUNNING), Status.STATIONARY)
        new = new.stop_if(diverged, Status.DIVERGED)

        state = self._held(taken, old, new)
        state = state._replace(verdict=jnp.where(active, new.verdict, old.verdict))
        if best is not None:
            better = problem.over_channels(state.residual_norm) < problem.over_channels(best[1])
            if self._starts_by_a_step:
                better |= t < 0
            if self.is_met is not None:
                better |= state.verdict == Status.CONVERGED
            best = select(better, _iterate(state), best)
        if landmark is not None:
            landmark = select((t & (t + 1)) == 0, state, landmark)
        if history is not None and self.settings.history_rows:
            row = _iterate(self._readout(state))
            history = jax.tree.map(lambda past, now: with_entry(past, t, now), history, row)
        t, count = interruptible(t + 1, problem.y), num_steps + counted
        return Progress(t, count, state, candidates, first_norm, best, landmark, history)

    def outcome(self, end: Progress) -> Outcome:
        A, problem = self.steps.A, self.steps.problem
        # A running residual can meet a tolerance that the true one misses by rounding.
        met = (end.state.verdict == RUNNING) & ~self._running(end.state)
        state = end.state.stop_if(met, Status.STATIONARY)
        answer, history = self._readout(state), end.history
        if history is not None:
            written = jnp.arange(self.settings.history_rows) < end.num_steps
            history = jax.vmap(select, (0, 0, None))(written, history, _iterate(answer))
        if end.best is not None:
            best = State.at(A, problem, end.best[0], state.own)
            answer = self._readout(best._replace(residual_norm=end.best[1], verdict=state.verdict))
        if self.steps.algorithm.answer != Answer.OPTIMUM and self.is_met is None:
            # Only the audit may say that the tolerance was met.
            answer = answer.stop_if(answer.verdict == Status.CONVERGED, Status.STATIONARY)
        x, residual_norm = _iterate(answer)
        is_first = problem.in_all_channels(residual_norm == end.first_residual_norm)
        is_warm_start = is_first & (problem.x0 is not None)
        return Outcome(x, residual_norm, answer.verdict, end.num_steps, history, is_warm_start)

    @property
    def _starts_by_a_step(self) -> bool:
        return self.steps.algorithm.starts_by_a_step(self.steps.A, self.steps.problem)

    def _tested(self, state: State) -> State:
        if self.is_met is None:
            return state
        return state.stop_if(self.is_met(self._readout(state).x), Status.CONVERGED)

    def _active(self, progress: Progress) -> Bool[Array, ""]:
        wanted = (progress.t < self.max_steps) & self._running(progress.state)
        return wanted | (progress.t < 0) if self._starts_by_a_step else wanted

    def _running(self, state: State) -> Bool[Array, ""]:
        problem = self.steps.problem
        unmet = problem.over_channels(state.residual_norm) > problem.goal
        return (state.verdict == RUNNING) & unmet

    def _held(self, taken: Bool[Array, ""], old: State, new: State) -> State:
        """`new` if the step is taken. If not, it has all of `old` that can reach the answer."""

        def shown(state: State) -> tuple[Iterate, Iterate, Array]:
            answer = self._readout(state)
            return _iterate(state), _iterate(answer), answer.verdict

        needed = reads(shown, old)  # `own` goes as a whole, so that the next step can rely on it
        needed = needed.with_own(any(jax.tree.leaves(without_spans(needed.own))))
        held = select(taken, *(without_spans(eqx.filter(state, needed)) for state in (new, old)))
        return eqx.combine(held, new, is_leaf=is_span)

    def _readout(self, state: State) -> State:
        algorithm, n = self.steps.algorithm, self.settings.shape[1]
        shown = algorithm.readout(self.steps.A, self.steps.problem, state)
        shown = conformity.reported_state(algorithm, state, shown)
        if isinstance(algorithm, DenseAlgorithm):
            shown = shown._replace(x=shown.x.packed(n))
        elif not self.settings.algorithm.is_built_in:  # those keep their slots tidy themselves
            shown = shown._replace(x=shown.x.without_repeats(n).packed(n))
        # A state that `readout` made anew has no verdict of its own.
        return shown.stop_if(shown.verdict == RUNNING, state.verdict)


def step_bound(max_steps: Count) -> int | None:
    """A static bound on it, in coarse rungs so that another cap seldom compiles again."""
    if checks.is_traced(max_steps):
        return None
    bound = CHECKPOINTS
    while bound < max_steps:
        bound *= CHECKPOINTS
    return bound


def _reversible_loop(bound: Any, unfinished: Callable, advance: Callable, carry: Any) -> Any:
    """A `while_loop` of at most `bound` steps that has a reverse derivative.

    Scans are nested, and each keeps only its own carries and skips what is not needed.
    """
    inner = advance
    if bound > CHECKPOINTS:
        inner = partial(_reversible_loop, bound // CHECKPOINTS, unfinished, advance)

    @partial(jax.checkpoint, prevent_cse=False)
    def part(carry: Any, _: None) -> tuple[Any, None]:
        return lax.cond(unfinished(carry), inner, lambda carry: carry, carry), None

    return lax.scan(part, carry, length=CHECKPOINTS)[0]


def _of_any_channel(problem: Problem, verdict: Int[Array, ""]) -> Int[Array, ""]:
    """Channels stop together."""
    if not problem.joint:
        return verdict
    found = lax.pmax(jnp.where(verdict == RUNNING, -1, verdict), CHANNELS)
    return jnp.where(found < 0, jnp.int32(RUNNING), found)


def _iterate(state: State) -> Iterate:
    return state.x, state.residual_norm
