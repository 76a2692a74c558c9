"""Running any algorithm with an index, or on columns that are spread over devices.

Each step is the algorithm's own, on a small dictionary: the support and some candidates.
So candidates are scored exactly, and the step touches nothing of the size of A.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxsparse.core.algorithm import Algorithm, State
from jaxsparse.core.dictionary import Dictionary, Gathered
from jaxsparse.core.problem import CHANNELS, Problem
from jaxsparse.core.sharded import Sharded
from jaxsparse.core.solution import Status
from jaxsparse.core.supports import Support, largest, outside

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

    def inward(self, state: State, n: int) -> State:
        places = jnp.searchsorted(self.indices, state.x.indices).astype(jnp.int32)
        return _on(state, jnp.where(state.x.indices < n, places, self.indices.size))

    def outward(self, state: State, n: int) -> State:
        return _on(state, jnp.take(self.indices, state.x.indices, mode="fill", fill_value=n))


class _Work(NamedTuple):
    own: Any  # the algorithm's
    candidates: Any


@dataclass(frozen=True)
class OnSubsets:
    """`init`, `step` and `readout` of an algorithm that sees only the best atoms for each step."""

    algorithm: Algorithm

    shortest_cycle: ClassVar[int] = 0
    """After how many steps a return to an earlier iterate shows that nothing better will come."""

    def init(self, A: Dictionary, problem: Problem) -> State:
        return self._started(A, problem)[0]

    def step(self, A: Dictionary, problem: Problem, state: State, t: Int[Array, ""]) -> State:
        return self._stepped(A, problem, self._subset(A, problem, state), state, t)

    def readout(self, A: Dictionary, problem: Problem, state: State) -> State:
        return self.algorithm.readout(A, problem, state)

    def _scans_to_start(self, problem: Problem) -> bool:
        return self.algorithm.starts_with_a_scan and problem.x0 is None

    def _started(self, A: Dictionary, problem: Problem) -> tuple[State, Subset]:
        if not self._scans_to_start(problem):
            state = self.algorithm.init(A, problem)
            return state, self._subset(A, problem, state)
        nothing = Algorithm.init(self.algorithm, A, problem)
        subset = self._subset(A, problem, nothing, wanted=self.algorithm.max_k)
        state = self.algorithm.init(subset.dictionary, problem)
        return subset.outward(state, A.shape[1]), subset

    def _stepped(
        self, A: Dictionary, problem: Problem, subset: Subset, state: State, t: Array
    ) -> State:
        n = A.shape[1]
        new = self.algorithm.step(subset.dictionary, problem, subset.inward(state, n), t)
        return subset.outward(new, n)

    def _subset(
        self, A: Dictionary, problem: Problem, state: State, *known: Support, wanted: int = 0
    ) -> Subset:
        algorithm, support = self.algorithm, state.x.indices
        if isinstance(A, Sharded):
            merits = algorithm.merits(A.local, problem, state)
            return Subset.of(A, support, A.best(merits, support, wanted or algorithm.lookups))
        assert A.index is not None
        least = 2 * max(algorithm.lookups, algorithm.max_k * algorithm.starts_with_a_scan)
        index = A.index.with_candidates(max(A.index.candidates, least))
        if index.is_exact:
            merits = outside(algorithm.merits(A, problem, state), support)
            return Subset.of(A, support, largest(merits, index.candidates, index.candidates))
        nominees = index.nominees(algorithm.residual(state))
        if problem.joint:
            nominees = lax.all_gather(nominees, CHANNELS).ravel()
        return Subset.of(A, support, *known, nominees)


class _Remembering(OnSubsets):
    """The residual changes slowly, so the runners-up of one query are candidates in the next."""

    def init(self, A: Dictionary, problem: Problem) -> State:
        assert A.index is not None
        state, subset = self._started(A, problem)
        remembered = jnp.full(A.index.candidates // _REMEMBERED + 1, A.shape[1], jnp.int32)
        if self._scans_to_start(problem):
            remembered = self._best(problem, subset, state, remembered.size)
        return state._replace(work=_Work(state.work, remembered))

    def step(self, A: Dictionary, problem: Problem, state: State, t: Int[Array, ""]) -> State:
        old, remembered = _own(state), state.work.candidates
        subset = self._subset(A, problem, old, remembered)
        new = self._stepped(A, problem, subset, old, t)
        return new._replace(work=_Work(new.work, self._best(problem, subset, old, remembered.size)))

    def readout(self, A: Dictionary, problem: Problem, state: State) -> State:
        return super().readout(A, problem, _own(state))

    def _best(self, problem: Problem, subset: Subset, state: State, count: int) -> Support:
        merits = self.algorithm.merits(subset.dictionary, problem, state)
        return subset.indices[lax.top_k(merits, count)[1]]


class _Pool(NamedTuple):
    subset: Subset
    age: Int[Array, ""]  # in steps; 0 if it was filled for the present residual
    wait: Int[Array, ""]
    due: Bool[Array, ""]


class _Pooling(OnSubsets):
    """A pool lasts until progress is slow, and is always refilled before a stop."""

    shortest_cycle = 2 * _LONGEST_WAIT

    def init(self, A: Dictionary, problem: Problem) -> State:
        (state, subset), age = self._started(A, problem), int(self._scans_to_start(problem))
        pool = _Pool(subset, jnp.int32(age), jnp.int32(2), jnp.array(age > 0))
        return state._replace(work=_Work(state.work, pool))

    def step(self, A: Dictionary, problem: Problem, state: State, t: Int[Array, ""]) -> State:
        old = _own(state)

        def refilled(pool: _Pool) -> _Pool:
            wait = jnp.minimum(2 * pool.wait, _LONGEST_WAIT)
            return _Pool(self._subset(A, problem, old), jnp.int32(0), wait, jnp.array(False))

        def attempt(carry: tuple[State, _Pool, Array]) -> tuple[State, _Pool, Array]:
            # A loop that runs at most once, since `lax.cond` would copy the pool in each step.
            pool = lax.while_loop(lambda pool: pool.due, refilled, carry[1])
            new = self._stepped(A, problem, pool.subset, old, t)
            stuck = new.x.same_as(old.x, A.atom_lengths) | (new.verdict == Status.STATIONARY)
            doubted = (problem.over_channels(stuck.astype(jnp.float32)) > 0) & (pool.age > 0)
            return new, pool._replace(due=doubted), doubted

        first = (old, state.work.candidates, jnp.array(True))
        new, pool, _ = lax.while_loop(lambda carry: carry[2], attempt, first)
        slow = _size(problem, new) > _SLOW * _size(problem, old)
        pool = pool._replace(age=pool.age + 1, due=slow & (pool.age + 1 >= pool.wait))
        return new._replace(work=_Work(new.work, pool))

    def readout(self, A: Dictionary, problem: Problem, state: State) -> State:
        return super().readout(A, problem, _own(state))


def stepper(algorithm: Algorithm, A: Dictionary) -> Algorithm | OnSubsets:
    """What takes the algorithm's steps on A."""
    form = algorithm.for_candidates()
    if form is not None and isinstance(A, Sharded):
        return OnSubsets(form)
    if form is None or A.index is None:
        return algorithm
    lasting = A.index.is_exact or (A.index.reads_every_atom and algorithm.refines)
    return _Pooling(form) if lasting else _Remembering(form)


def _on(state: State, indices: Support) -> State:
    return state._replace(x=state.x._replace(indices=indices))


def _own(state: State) -> State:
    return state._replace(work=state.work.own)


def _size(problem: Problem, state: State) -> Float[Array, ""]:
    return problem.over_channels(state.residual_norm)
