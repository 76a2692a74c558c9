"""What an algorithm supplies to run on the shared loop."""

import abc
import enum
import inspect
from functools import reduce
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxsparse.basics import rounding
from jaxsparse.basics.numerics import epsilon
from jaxsparse.steps.dictionary import Dictionary
from jaxsparse.steps.least_squares import feasible_fit
from jaxsparse.steps.penalty import Penalty
from jaxsparse.steps.problem import Problem
from jaxsparse.steps.spans import without_spans
from jaxsparse.steps.state import State
from jaxsparse.steps.supports import Sparse, thresholded


class Answer(enum.Enum):
    """What an algorithm returns. It decides what is checked, and how it is differentiated.

    Attributes:
        STEPS: Whatever the steps leave. A derivative goes through them, so JAX must be able to
            differentiate a step.
        FIT: The least-squares fit on its support, after every step. That is checked, and the
            derivative is the fit's, at a cost that does not depend on the number of steps.
        NEARS_FIT: That fit, but only in the limit.
        OPTIMUM: Taken to be that fit, or with a `penalty` that problem's optimum, and not checked.
    """

    STEPS = enum.auto()
    FIT = enum.auto()
    NEARS_FIT = enum.auto()
    OPTIMUM = enum.auto()


class Lookups(NamedTuple):
    """How many atoms from outside the support an algorithm may take, at most."""

    per_step: int
    at_start: int = 0


class Algorithm(eqx.Module):
    """An `init` and a `step` for one problem, whose iterate holds up to k atoms.

    Fields that are arrays are data: they can be traced, mapped over and learned, and a new value
    compiles nothing. All other fields are fixed when compiling, so they can set shapes.

    Only `step` is required. Every other method has a safe default.
    """

    answer: ClassVar[Answer] = Answer.STEPS
    takes_groups: ClassVar[bool] = False
    """Whether its steps heed `A.groups`. Then k and `max_k` count groups, and it takes `joint`."""

    # The CPU kernel that takes the same steps, by its name in `native/coverage.py`. A subclass
    # takes other steps, so it does not inherit one.
    _kernel: ClassVar[str | None] = None

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for name in inspect.get_annotations(cls):
            if not name.startswith("_") and callable(getattr(Algorithm, name, None)):
                raise TypeError(
                    f"{cls.__name__} has a field {name!r}, which is a method of every algorithm; "
                    "rename it, as in `step_size`"
                )

    def init(self, A: Dictionary, problem: Problem) -> State:
        """The first state. By default the k largest terms of `x0`, or else zero."""
        slots, n = self.slots(problem.max_k, A.shape[1]), A.shape[1]
        if problem.x0 is None:
            atoms = slots if A.groups is None else A.groups.room(slots)
            return State.of(Sparse.zero(atoms, n, problem.y), problem.y)
        return State.at(A, problem, thresholded(problem.x0, problem.k, slots, A.groups))

    @abc.abstractmethod
    def step(self, A: Dictionary, problem: Problem, state: State) -> State:
        """The next state, with the same shapes and dtypes as this one."""

    def starts_by_a_step(self, A: Dictionary, problem: Problem) -> bool:
        """Whether the start is one step from `init`. That step is always taken, and not counted.

        It spares compiling the same work for `init` too.
        """
        return False

    def readout(self, A: Dictionary, problem: Problem, state: State) -> State:
        """The state to report, for work that is needed only at the end, such as a last fit."""
        return state

    def last_fit(self, A: Dictionary, problem: Problem, x: Sparse) -> Sparse:
        """With `whiten`, the answer on A and y as given, from the x that the steps found.

        By default it is the least-squares fit on the support, and in a `DenseAlgorithm` x itself.
        """
        return feasible_fit(A, problem, x.indices, x)

    def prepare(self, A: Dictionary) -> Any:
        """Arrays that depend on A alone. They are made once for a batch, as `A.prepared`."""
        return None

    def repeats(self, A: Dictionary, old: State, new: State) -> Bool[ArrayLike, ""]:
        """Whether `new` is `old` again, so that further steps would bring nothing.

        By default both x and `own` must agree to rounding. Return False to judge for yourself.
        """
        arrays = (jax.tree.leaves(without_spans(state.own)) for state in (old, new))
        return reduce(jnp.logical_and, map(_agree, *arrays), new.x.same_as(old.x, A.atom_lengths))

    def is_valid(self) -> Bool[ArrayLike, ""]:
        """Whether the array fields are in range. If not, the status is `INVALID_INPUT`."""
        return True

    @staticmethod
    def default_k(m: int, n: int) -> int | None:
        """The k for a call that gives none: None if it must be given, and 0 if it has no use."""
        return None

    def default_max_steps(self, max_k: int) -> int:
        """The cap on the loop for a call that gives none."""
        return 100 + 10 * max_k

    def slots(self, max_k: int, n: int) -> int:
        """How many atoms the iterate has room for."""
        return max_k

    def widest_support(self, max_k: int, m: int, n: int) -> int:
        """About how many atoms a step holds at once. It sets how many signals run side by side."""
        return max_k

    def penalty(self) -> Penalty | None:
        """For `Answer.OPTIMUM`, what is added to ½‖Ax − y‖², on x as the caller sees it."""
        return None

    def radius(self) -> Float[Array, ""] | float | None:
        """A number if instead the penalty alone is minimised, with ‖Ax − y‖ at most that.

        A Python 0.0 says that Ax = y.
        """
        return None

    def expected_steps(self, max_k: int) -> int:
        """How often a solve may call `correlations`. A CPU may then form a Gram matrix."""
        return 0

    def for_accelerators(self) -> "Algorithm | None":
        """Another method for the same answer, if a step of this one has long loops of its own.

        A GPU or TPU tries it first, and leaves to this one the signals on which it does not report
        `CONVERGED`. A CPU runs only this one, on a signal at a time.
        """
        return None

    def lookups(self, A: Dictionary, problem: Problem) -> Lookups | None:
        """Allow steps on a few candidates, where there is an index or A is split over devices.

        A step then gets a small dictionary whose atoms are numbered anew. So only the numbers in
        `state.x` may refer to atoms, and nothing may depend on n.
        """
        return None

    def merits(self, A: Dictionary, problem: Problem, state: State) -> Float[Array, " n"]:
        """With `lookups`, how the next step ranks the atoms. By default it is by |Aᴴr|."""
        return jnp.abs(problem.over_channels(problem.projected(A.rmv(state.residual))))


class GrowingAlgorithm(Algorithm):
    """One that builds its support from nothing, and never raises the residual.

    It takes no `x0` and returns its last iterate. Without k it runs until a tolerance is met.
    """

    @staticmethod
    def default_k(m: int, n: int) -> int | None:
        return min(m, n)


class DenseAlgorithm(Algorithm):
    """One that takes no k, and whose iterate is a vector of length n, as `state.x.values`.

    By default it returns its last iterate.
    """

    @staticmethod
    def default_k(m: int, n: int) -> int | None:
        return 0

    def init(self, A: Dictionary, problem: Problem) -> State:
        """The first state. By default `x0`, or else zero."""
        if problem.x0 is None:
            return State.of(jnp.zeros(A.shape[1], problem.y.dtype), problem.y)
        return State.at(A, problem, problem.x0)

    def last_fit(self, A: Dictionary, problem: Problem, x: Sparse) -> Sparse:
        return x

    def default_max_steps(self, max_k: int) -> int:
        return 2000

    def slots(self, max_k: int, n: int) -> int:
        return n


def _agree(old: Array, new: Array) -> Bool[Array, ""]:
    if not jnp.issubdtype(old.dtype, jnp.inexact):
        return (old == new).all()
    size = jnp.where(jnp.isfinite(old), jnp.abs(old), 0).max(initial=0)
    return ((old == new) | (jnp.abs(new - old) <= rounding.STEP * epsilon(old) * size)).all()
