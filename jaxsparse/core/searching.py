"""Running any algorithm with an index.

Each step is the algorithm's own, on a small dictionary: the support and the index's candidates.
So candidates are scored exactly, and the step touches nothing of the size of A.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from jaxsparse._numerics import any_in_batch
from jaxsparse.core.algorithm import Algorithm, State
from jaxsparse.core.dictionary import Dictionary, Gathered
from jaxsparse.core.problem import CHANNELS, Problem
from jaxsparse.core.solution import Status
from jaxsparse.core.supports import Support, largest

_REMEMBERED = 16  # one in this many candidates
_SLOW = 0.9  # a step that leaves more of the residual than this may be missing an atom
_LONGEST_WAIT = 16  # steps, for a pool on which progress is slow


class Subset(NamedTuple):
    """Some atoms of A, in ascending order so that ties fall as they would on A."""

    indices: Support
    dictionary: Gathered

    @staticmethod
    def of(A: Dictionary, *parts: Support) -> "Subset":
        indices = lax.sort(jnp.concatenate(parts), is_stable=False)
        repeats = jnp.pad(indices[1:] == indices[:-1], (1, 0))
        return Subset(indices, Gathered.of(A, jnp.where(repeats, A.shape[1], indices)))

    def best(self, problem: Problem, r: Inexact[Array, " m"], count: int) -> Support:
        _, places = lax.top_k(jnp.abs(problem.over_channels(self.dictionary.rmv(r))), count)
        return self.indices[places]

    def inward(self, state: State, n: int) -> State:
        places = jnp.searchsorted(self.indices, state.x.indices).astype(jnp.int32)
        return _on(state, jnp.where(state.x.indices < n, places, self.indices.size))

    def outward(self, state: State, n: int) -> State:
        return _on(state, jnp.take(self.indices, state.x.indices, mode="fill", fill_value=n))


class _Work(NamedTuple):
    own: Any  # the algorithm's
    candidates: Any


@dataclass(frozen=True)
class Searching:
    """`init`, `step` and `readout` of an algorithm, with a query in each step.

    The residual changes slowly, so the runners-up of one query are candidates in the next.
    """

    algorithm: Algorithm

    def init(self, A: Dictionary, problem: Problem) -> State:
        assert A.index is not None
        state, subset = self._started(A, problem)
        remembered = jnp.full(A.index.candidates // _REMEMBERED + 1, A.shape[1], jnp.int32)
        if self._scans_to_start(problem):
            remembered = subset.best(problem, self.algorithm.residual(state), remembered.size)
        return state._replace(work=_Work(state.work, remembered))

    def step(self, A: Dictionary, problem: Problem, state: State, t: Int[Array, ""]) -> State:
        old, remembered = _own(state), state.work.candidates
        r = self.algorithm.residual(old)
        subset = _subset(A, problem, r, old.x.indices, remembered)
        new = self._stepped(A, problem, subset, old, t)
        return new._replace(work=_Work(new.work, subset.best(problem, r, remembered.size)))

    def readout(self, A: Dictionary, problem: Problem, state: State) -> State:
        return self.algorithm.readout(A, problem, _own(state))

    def _scans_to_start(self, problem: Problem) -> bool:
        return self.algorithm.starts_with_a_scan and problem.x0 is None

    def _started(self, A: Dictionary, problem: Problem) -> tuple[State, Subset]:
        if self._scans_to_start(problem):
            subset = _subset(
                A, problem, problem.y, jnp.full(self.algorithm.max_k, A.shape[1], jnp.int32)
            )
            return subset.outward(
                self.algorithm.init(subset.dictionary, problem), A.shape[1]
            ), subset
        state = self.algorithm.init(A, problem)
        return state, _subset(A, problem, self.algorithm.residual(state), state.x.indices)

    def _stepped(
        self, A: Dictionary, problem: Problem, subset: Subset, state: State, t: Array
    ) -> State:
        n = A.shape[1]
        new = self.algorithm.step(subset.dictionary, problem, subset.inward(state, n), t)
        return subset.outward(new, n)


class _Pool(NamedTuple):
    subset: Subset
    age: Int[Array, ""]  # in steps; 0 if it was filled for the present residual
    wait: Int[Array, ""]
    due: Bool[Array, ""]


class Pooling(Searching):
    """The same with a pool, refilled when progress is slow, and always before a stop."""

    def init(self, A: Dictionary, problem: Problem) -> State:
        (state, subset), age = self._started(A, problem), int(self._scans_to_start(problem))
        pool = _Pool(subset, jnp.int32(age), jnp.int32(2), jnp.array(age > 0))
        return state._replace(work=_Work(state.work, pool))

    def step(self, A: Dictionary, problem: Problem, state: State, t: Int[Array, ""]) -> State:
        old, r = _own(state), self.algorithm.residual(_own(state))

        def refilled(pool: _Pool) -> _Pool:
            subset = _subset(A, problem, r, old.x.indices)
            return _Pool(
                subset, jnp.int32(0), jnp.minimum(2 * pool.wait, _LONGEST_WAIT), jnp.array(False)
            )

        def attempt(carry: tuple[State, _Pool, Array]) -> tuple[State, _Pool, Array]:
            # A loop that runs at most once, since `lax.cond` would copy the pool in each step.
            pool = lax.while_loop(lambda pool: any_in_batch(pool.due), refilled, carry[1])
            new = self._stepped(A, problem, pool.subset, old, t)
            stuck = new.x.same_as(old.x, A.atom_lengths) | (new.verdict == Status.STATIONARY)
            doubted = any_in_batch(stuck & (pool.age > 0))
            return new, pool._replace(due=doubted), doubted

        new, pool, _ = lax.while_loop(
            lambda c: c[2], attempt, (old, state.work.candidates, jnp.array(True))
        )
        slow = _size(problem, new) > _SLOW * _size(problem, old)
        pool = pool._replace(age=pool.age + 1, due=slow & (pool.age + 1 >= pool.wait))
        return new._replace(work=_Work(new.work, pool))


def stepper(algorithm: Algorithm, A: Dictionary) -> Algorithm | Searching:
    """What takes the algorithm's steps on A."""
    form = None if A.index is None else algorithm.for_candidates()
    if A.index is None or form is None:
        return algorithm
    lasting = A.index.is_exact or (A.index.reads_every_atom and algorithm.refines)
    return Pooling(form) if lasting else Searching(form)


def _subset(A: Dictionary, problem: Problem, r: Inexact[Array, " m"], *known: Support) -> Subset:
    assert A.index is not None
    if A.index.is_exact:
        size = A.index.candidates
        return Subset.of(A, *known, largest(problem.over_channels(A.rmv(r)), size, size))
    nominees = A.index.nominees(r)
    if problem.joint:
        nominees = lax.all_gather(nominees, CHANNELS).ravel()
    return Subset.of(A, *known, nominees)


def _on(state: State, indices: Support) -> State:
    return state._replace(x=state.x._replace(indices=indices))


def _own(state: State) -> State:
    return state._replace(work=state.work.own)


def _size(problem: Problem, state: State) -> Float[Array, ""]:
    return problem.over_channels(state.residual_norm)
