"""What takes an algorithm's steps: itself, or a form that needs only some of the atoms.

With an index, or on columns that are spread over devices, an algorithm that has `lookups` takes its
own step on a small dictionary: the support and some candidates. So candidates are scored exactly,
and the step touches nothing of the size of A.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from jaxsparse.basics.numerics import updated_if
from jaxsparse.engine import conformity
from jaxsparse.steps.algorithm import Algorithm, DenseAlgorithm, GrowingAlgorithm, Lookups
from jaxsparse.steps.candidates import Screened, Subset, nominees
from jaxsparse.steps.dictionary import Dictionary
from jaxsparse.steps.problem import Problem
from jaxsparse.steps.sharded import Sharded
from jaxsparse.steps.state import State
from jaxsparse.steps.status import Status
from jaxsparse.steps.supports import Support, largest, outside

_REMEMBERED = 16  # one in this many candidates
_SLOW = 0.9  # a step that leaves more of the residual than this may be missing an atom
_LONGEST_WAIT = 16  # steps, for a pool on which progress is slow


@dataclass(frozen=True, eq=False)
class Steps:
    """The algorithm's own steps on the whole of A. Each comes with the candidates for the next."""

    algorithm: Algorithm
    A: Dictionary
    problem: Problem

    shortest_cycle: ClassVar[int] = 0
    """After how many steps a return to an earlier state shows that nothing better will come."""

    def start(self) -> tuple[State, Any]:
        return self.algorithm.init(self.A, self.problem), None

    def step(self, state: State, candidates: Any) -> tuple[State, Any]:
        return self.algorithm.step(self.A, self.problem, state), None


def steps_of(algorithm: Algorithm, A: Dictionary, problem: Problem) -> Steps:
    lookups, index = algorithm.lookups(A, problem), A.index
    if lookups is not None and isinstance(A, Sharded):
        return _OnSubsets(algorithm, A, problem, lookups)
    if index is None or isinstance(algorithm, DenseAlgorithm):
        return Steps(algorithm, A, problem)
    if lookups is None:
        return (Steps if index.is_exact else _Screening)(algorithm, A, problem)
    can_undo = not isinstance(algorithm, GrowingAlgorithm)
    lasting = index.is_exact or (index.reads_every_atom and can_undo)
    return (_Pooling if lasting else _Remembering)(algorithm, A, problem, lookups)


class _Screening(Steps):
    """For any algorithm: A keeps its shape, but Aᴴr is 0 away from the candidates."""

    def step(self, state: State, candidates: None) -> tuple[State, None]:
        A = Screened.of(self.A, state.x.indices, self.problem.joint)
        return self.algorithm.step(A, self.problem, state), None


@dataclass(frozen=True, eq=False)
class _OnSubsets(Steps):
    """Each step sees the support and the best atoms for it."""

    lookups: Lookups

    def start(self) -> tuple[State, Any]:
        return self._started()[0], None

    def step(self, state: State, candidates: Any) -> tuple[State, Any]:
        return self._stepped(self._subset(state), state), None

    @property
    def _scans_to_start(self) -> bool:
        return self.lookups.at_start > 0 and self.problem.x0 is None

    def _started(self) -> tuple[State, Subset]:
        algorithm, A, problem = self.algorithm, self.A, self.problem
        if not self._scans_to_start:
            state = algorithm.init(A, problem)
            return state, self._subset(state)
        subset = self._subset(Algorithm.init(algorithm, A, problem), wanted=self.lookups.at_start)
        return subset.outward(algorithm.init(subset.dictionary, problem), A.shape[1]), subset

    def _stepped(self, subset: Subset, state: State) -> State:
        n = self.A.shape[1]
        new = self.algorithm.step(subset.dictionary, self.problem, subset.inward(state, n))
        return subset.outward(new, n)

    def _subset(self, state: State, *known: Support, wanted: int = 0) -> Subset:
        algorithm, A, problem, support = self.algorithm, self.A, self.problem, state.x.indices
        if isinstance(A, Sharded):
            merits = algorithm.merits(A.local, problem, state)
            return Subset.of(A, support, A.best(merits, support, wanted or self.lookups.per_step))
        assert A.index is not None
        index = A.index.with_at_least(2 * max(self.lookups))
        if index.is_exact:
            merits = outside(algorithm.merits(A, problem, state), support)
            return Subset.of(A, support, largest(merits, index.candidates, index.candidates))
        return Subset.of(A, support, *known, nominees(index, state.residual, problem.joint))


class _Remembering(_OnSubsets):
    """The residual changes slowly, so the runners-up of one query are candidates in the next."""

    def start(self) -> tuple[State, Support]:
        assert self.A.index is not None
        (state, subset), count = self._started(), self.A.index.candidates // _REMEMBERED + 1
        if self._scans_to_start:
            return state, self._best(subset, state, count)
        return state, jnp.full(count, self.A.shape[1], jnp.int32)

    def step(self, state: State, remembered: Support) -> tuple[State, Support]:
        subset = self._subset(state, remembered)
        return self._stepped(subset, state), self._best(subset, state, remembered.size)

    def _best(self, subset: Subset, state: State, count: int) -> Support:
        merits = self.algorithm.merits(subset.dictionary, self.problem, state)
        return subset.indices[lax.top_k(merits, count)[1]]


class _Pool(NamedTuple):
    subset: Subset
    age: Int[Array, ""]  # in steps; 0 if it was filled for the present residual
    wait: Int[Array, ""]
    due: Bool[Array, ""]


class _Pooling(_OnSubsets):
    """A pool lasts until progress is slow, and is always refilled before a stop."""

    shortest_cycle = 2 * _LONGEST_WAIT

    def start(self) -> tuple[State, _Pool]:
        (state, subset), age = self._started(), int(self._scans_to_start)
        return state, _Pool(subset, jnp.int32(age), jnp.int32(2), jnp.array(age > 0))

    def step(self, old: State, pool: _Pool) -> tuple[State, _Pool]:
        over_channels = self.problem.over_channels

        def refilled(pool: _Pool) -> _Pool:
            wait = jnp.minimum(2 * pool.wait, _LONGEST_WAIT)
            return _Pool(self._subset(old), jnp.int32(0), wait, jnp.array(False))

        def attempt(carry: tuple[State, _Pool, Array]) -> tuple[State, _Pool, Array]:
            pool = updated_if(carry[1].due, refilled, carry[1])
            new = conformity.next_state(self.algorithm, old, self._stepped(pool.subset, old))
            stuck = new.x.same_as(old.x, self.A.atom_lengths) | (new.verdict == Status.STATIONARY)
            doubted = (over_channels(stuck.astype(jnp.float32)) > 0) & (pool.age > 0)
            return new, pool._replace(due=doubted), doubted

        new, pool, _ = lax.while_loop(lambda carry: carry[2], attempt, (old, pool, jnp.array(True)))
        slow = over_channels(new.residual_norm) > _SLOW * over_channels(old.residual_norm)
        return new, pool._replace(age=pool.age + 1, due=slow & (pool.age + 1 >= pool.wait))
