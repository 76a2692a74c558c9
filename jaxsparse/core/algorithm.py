"""What an algorithm must supply to run on the shared loop."""

import abc
import enum
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact, Int

from jaxsparse._numerics import safe_norm
from jaxsparse.core.dictionary import Dictionary
from jaxsparse.core.problem import Problem, residual
from jaxsparse.core.solution import Status
from jaxsparse.core.supports import Sparse, thresholded

RUNNING = Status.MAX_STEPS
"""The verdict of an algorithm that would go on, and so the status if nothing else applies."""


class Answer(enum.Enum):
    """What an algorithm returns, which says what to check and how to differentiate."""

    FIT = enum.auto()  # the least-squares fit on its support, after every step
    NEARS_FIT = enum.auto()  # that fit in the limit only
    OPTIMUM = enum.auto()  # taken to be that fit, or with `lam` the lasso's
    STEPS = enum.auto()  # whatever its steps leave; JAX must be able to differentiate them


class State(NamedTuple):
    """An iterate, and what the algorithm needs to make the next."""

    x: Sparse
    residual_norm: Float[Array, ""]
    verdict: Int[Array, ""]  # the algorithm's own reason to stop here, or RUNNING
    work: Any  # the residual, unless the algorithm keeps something else

    @staticmethod
    def of(x: Sparse, r: Inexact[Array, " m"]) -> "State":
        return State(x, safe_norm(r), jnp.int32(RUNNING), r)

    @staticmethod
    def dense(x: Inexact[Array, " n"], r: Inexact[Array, " m"], work: Any) -> "State":
        return State.of(Sparse.in_place(x), r)._replace(work=work)

    @staticmethod
    def at(A: Dictionary, problem: Problem, x: Sparse) -> "State":
        return State.of(x, residual(A, problem, x))

    def stop_if(self, flag: ArrayLike, verdict: Status) -> "State":
        return self._replace(verdict=jnp.where(flag, jnp.int32(verdict), self.verdict))


class Outcome(NamedTuple):
    """How a loop ended, in the problem's scale."""

    x: Sparse
    residual_norm: Float[Array, ""]
    verdict: Int[Array, ""]
    num_steps: Int[Array, ""]
    history: tuple[Sparse, Float[Array, " max_steps"]] | None
    is_warm_start: Bool[Array, ""]


@dataclass(frozen=True)
class Algorithm(abc.ABC):
    """An `init` and a `step` for one problem. Fields are static: they fix shapes.

    A step that should not be taken returns the iterate it was given, and the loop then stops.
    """

    max_k: int

    refines: ClassVar[bool] = True
    """Whether atoms can leave the support. If so it takes `x0`, and may cycle or get worse."""

    needs_k: ClassVar[bool] = True

    judges_progress: ClassVar[bool] = False
    """Whether it may keep its iterate for a step and go on, and so says itself when it stalls."""

    answer: ClassVar[Answer] = Answer.OPTIMUM
    shortest_cycle: ClassVar[int] = 0
    needs_spectrum: ClassVar[bool] = False
    takes_complex: ClassVar[bool] = True
    renormalizes: ClassVar[bool] = True  # the parts of atoms outside the kept ones' span
    starts_with_a_scan: ClassVar[bool] = False  # unless it is given x0

    kernel: ClassVar[str | None] = None
    """The CPU kernel that takes the same steps, by its name in `native/src/batch.h`."""

    @property
    def own_kernel(self) -> str | None:
        """`kernel`, unless it is inherited: a subclass takes other steps."""
        return vars(type(self)).get("kernel")

    def slots(self, n: int) -> int:
        """The length of the support that `init` makes."""
        return self.max_k

    @property
    def fitted_slots(self) -> int:
        """For `Answer.STEPS`, the most atoms that a step fits by least squares."""
        return 0

    @property
    def default_max_steps(self) -> int:
        return 100 + 10 * self.max_k

    @property
    def typical_steps(self) -> int:
        """A guess that decides whether a batch repays a Gram matrix; 0 if it uses none."""
        return 8

    def init(self, A: Dictionary, problem: Problem) -> State:
        """Start from the k largest terms of `x0`, or from zero."""
        if problem.x0 is not None:
            return State.at(A, problem, thresholded(problem.x0, problem.k, self.max_k))
        return State.of(Sparse.zero(self.max_k, A.shape[1], problem.y), problem.y)

    @abc.abstractmethod
    def step(self, A: Dictionary, problem: Problem, state: State, t: Int[Array, ""]) -> State:
        """The state after step t + 1. All problems of a batch share t."""

    def residual(self, state: State) -> Inexact[Array, " m"]:
        return state.work

    @property
    def lookups(self) -> int:
        """How many atoms from outside the support a step may want."""
        return self.max_k

    def merits(self, A: Dictionary, problem: Problem, state: State) -> Float[Array, " n"]:
        """By which the next step ranks those atoms. A may be a part of the whole."""
        return jnp.abs(problem.over_channels(A.rmv(self.residual(state))))

    def for_candidates(self) -> "Algorithm | None":
        """The form for steps that see only some candidates; None if it needs all of A."""
        return self

    def readout(self, A: Dictionary, problem: Problem, state: State) -> State:
        """The state with its coefficients and true residual norm, if steps put those off."""
        return state

    def solve(
        self, A: Dictionary, problem: Problem, loop: Callable[["Algorithm"], Outcome]
    ) -> Outcome:
        """Run the loop. Overridden by an algorithm that has a fast form and a safe one."""
        return loop(self)


@dataclass(frozen=True)
class DenseAlgorithm(Algorithm):
    """An algorithm that takes no k. It keeps x in n slots, as `state.x.values`."""

    max_k: int = 0

    needs_k = False
    judges_progress = True
    typical_steps = 0

    def slots(self, n: int) -> int:
        return n

    def for_candidates(self) -> None:
        return None

    def start(self, A: Dictionary, problem: Problem) -> Inexact[Array, " n"]:
        return jnp.zeros(A.shape[1], problem.y.dtype) if problem.x0 is None else problem.x0

    def readout(self, A: Dictionary, problem: Problem, state: State) -> State:
        return state._replace(x=state.x.packed(A.shape[1]))
