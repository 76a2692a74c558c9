"""Any function with a solver's signature, and the way it wants to be given k."""

import enum
import inspect
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np

from jaxsparse import _checks as checks
from jaxsparse import solvers
from jaxsparse.core.algorithm import Algorithm
from jaxsparse.core.primitive import job_in
from jaxsparse.montecarlo.problems import digest, function_source
from jaxsparse.native import loader

_MIN_CAPACITY = 16


class Style(enum.Enum):
    TRACED_WITH_CAPACITY = enum.auto()
    TRACED = enum.auto()
    STATIC = enum.auto()
    ABSENT = enum.auto()


@dataclass(frozen=True)
class Entrant:
    """A solver with its options."""

    function: Callable[..., Any]
    options: tuple[tuple[str, Any], ...]
    given: frozenset[str]  # the options' names, also of those bound into `function`
    built_in: bool
    label: str = field(compare=False)
    identity: str = field(compare=False)

    @cached_property
    def _parameters(self) -> dict[str, inspect.Parameter]:
        try:
            return dict(inspect.signature(self.function).parameters)
        except (TypeError, ValueError):
            return {"args": inspect.Parameter("args", inspect.Parameter.VAR_POSITIONAL)}

    def styles(self) -> list[Style]:
        """How to try passing k, the way that compiles least often first."""
        parameters = list(self._parameters.values())
        if not _takes_k(parameters, self.given):
            return [Style.ABSENT]
        open_ended = any(p.name == "max_k" or p.kind == p.VAR_KEYWORD for p in parameters)
        first = [Style.TRACED_WITH_CAPACITY] if open_ended and "max_k" not in self.given else []
        return [*first, Style.TRACED, Style.STATIC]

    def __call__(self, style: Style, A: Any, y: Any, k: Any, capacity: int, **more: Any) -> Any:
        options = dict(self.options) | more
        if style == Style.ABSENT:
            return self.function(A, y, **options)
        named = "max_k" in self._parameters and "max_k" not in self.given
        if style == Style.TRACED_WITH_CAPACITY or (style == Style.STATIC and named):
            options["max_k"] = capacity
        if (
            "k" in self._parameters
            and self._parameters["k"].kind != inspect.Parameter.POSITIONAL_ONLY
        ):
            return self.function(A, y, k=k, **options)
        return self.function(A, y, k, **options)

    def kernel_algorithm(self, m: int, n: int, dtype: np.dtype) -> Algorithm | None:
        """The algorithm, if a CPU kernel runs it on such a matrix."""
        if not self.built_in:
            return None
        specs = [((m, n), dtype), ((m,), dtype), ((), np.int32)]
        solve = partial(self, self.styles()[0], capacity=min(m, n))
        job = job_in(solve, *(jax.ShapeDtypeStruct(*spec) for spec in specs))
        return job.algorithm if loader.kernels(job.native) else None

    def max_steps(self, algorithm: Algorithm, k: int, limit: int) -> int:
        """The cap for this k, which on any path is the one for its rung of the ladder."""
        bound = self.function.keywords if isinstance(self.function, partial) else {}
        given = (bound | dict(self.options)).get("max_steps")
        if self.styles()[0] == Style.TRACED_WITH_CAPACITY:
            algorithm = replace(algorithm, max_k=capacity_for(k, limit))
        return algorithm.default_max_steps if given is None else given

    def check(self, m: int, n: int, k: int) -> None:
        """Raise now what a built-in solver would raise about its options."""
        if self.built_in:
            A, y = (jax.ShapeDtypeStruct(shape, np.float32) for shape in [(m, n), (m,)])
            jax.eval_shape(lambda A, y: self(self.styles()[-1], A, y, k, k), A, y)


def entrant(solver: Any, options: Mapping[str, Any], label: str | None = None) -> Entrant:
    if isinstance(solver, partial) and not solver.args:
        return entrant(solver.func, {**solver.keywords, **options}, label)
    if not callable(solver):
        solver = solvers.named(checks.choice("solver", solver, solvers.NAMES))
    source = function_source(solver)
    built_in = source.name in solvers.NAMES and solvers.named(source.name) is solver
    if built_in:
        for option in options:
            checks.choice(f"an option of {source.name}", option, solvers.option_names(source.name))
    described = ", ".join(f"{name}={_shown(value)}" for name, value in options.items())
    call = f"{source.name}({described})" if options else source.name
    plain = built_in and all(np.isscalar(value) or value is None for value in options.values())
    identity = (
        call if plain else f"{call} #{digest([source.name if built_in else solver, dict(options)])}"
    )
    given = frozenset(options)
    if label is not None:
        identity = f"{label}: {identity}"
    if not all(_hashable(part) for part in (solver, *options.values())):
        solver, options = partial(solver, **options), {}
    return Entrant(solver, tuple(options.items()), given, built_in, label or call, identity)


def capacity_for(k: int, limit: int) -> int:
    """Room for k atoms, from a short ladder, so that many k share one compiled program.

    It depends on k alone, so a cell's result does not depend on the rest of the grid.
    """
    capacity = max(_MIN_CAPACITY, 1 << (k - 1).bit_length())
    # A fit costs the cube of the capacity, so the upper rungs stand closer.
    if capacity > 64 and k <= 3 * capacity // 4:
        capacity = 3 * capacity // 4
    return min(capacity, limit)


def _takes_k(parameters: list[inspect.Parameter], given: frozenset[str]) -> bool:
    if any(parameter.name == "k" for parameter in parameters):
        return "k" not in given
    for position, parameter in enumerate(parameters[:3]):
        if parameter.kind == parameter.VAR_POSITIONAL:
            return "k" not in given
        positional = parameter.kind in (parameter.POSITIONAL_ONLY, parameter.POSITIONAL_OR_KEYWORD)
        if position == 2 and positional and parameter.name not in (*given, "lam"):
            return parameter.default is parameter.empty
    return False


def _shown(value: Any) -> str:
    if callable(value):
        return function_source(value).name
    return f"<array {value.shape}>" if getattr(value, "ndim", 0) else str(value)


def _hashable(value: Hashable) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return True
