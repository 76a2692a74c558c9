"""Any function with a solver's signature, and the way it wants to be given k."""

import enum
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsparse import solvers
from jaxsparse.basics import checks
from jaxsparse.basics.numerics import norm
from jaxsparse.engine import primitive
from jaxsparse.engine.job import Settings
from jaxsparse.ensembles.drawing import applied
from jaxsparse.ensembles.signals import k_for_solver
from jaxsparse.ensembles.sources import digest, function_source
from jaxsparse.montecarlo.oracle import oracle
from jaxsparse.montecarlo.signatures import Signature
from jaxsparse.native import loader

_MIN_CAPACITY = 16
_NOISE_OPTIONS = ("atol", "sigma")


class Style(enum.Enum):
    TRACED_WITH_CAPACITY = enum.auto()
    TRACED = enum.auto()
    STATIC = enum.auto()
    ABSENT = enum.auto()


class Truth(NamedTuple):
    """What a trial knows, and tells a solver only if it asks."""

    x: Any
    noise_norm: Any


@dataclass(frozen=True)
class Entrant:
    """A solver with its options."""

    function: Callable[..., Any]
    options: tuple[tuple[str, Any], ...]
    given: frozenset[str]  # the options' names, also of those bound into `function`
    built_in: bool
    label: str = field(compare=False)
    identity: str = field(compare=False)
    signature: Signature = field(compare=False)
    from_noise: tuple[str, ...] = ()  # the options that get the norm of each trial's noise
    sees_truth: bool = False
    code: Any = field(default=None, compare=False)  # the user's, whose change a sweep must notice
    trained_on: Any = field(default=None, compare=False)  # the only matrix that it suits

    def styles(self) -> list[Style]:
        """How to try passing k, the way that compiles least often first."""
        if self.signature.k is None:
            return [Style.ABSENT]
        parameters = self.signature.parameters.values()
        open_ended = any(p.name == "max_k" or p.kind == p.VAR_KEYWORD for p in parameters)
        first = [Style.TRACED_WITH_CAPACITY] if open_ended and "max_k" not in self.given else []
        return [*first, Style.TRACED, Style.STATIC]

    def __call__(
        self, style: Style, A: Any, y: Any, k: Any, capacity: int, truth: Truth, **more: Any
    ) -> Any:
        groups = dict(self.options).get("groups")
        k, capacity = k_for_solver(k, groups), k_for_solver(capacity, groups)
        positional, named = self.signature.arguments(k, truth.noise_norm)
        named |= dict.fromkeys(self.from_noise, truth.noise_norm)
        named |= {"truth": truth.x} if self.sees_truth else {}
        needs_room = "max_k" in self.signature.parameters and "max_k" not in self.given
        if style == Style.TRACED_WITH_CAPACITY or (style == Style.STATIC and needs_room):
            named["max_k"] = capacity
        return self.function(A, y, *positional, **dict(self.options) | named | more)

    def told(self, A: Any, x: Any, y: Any) -> Truth:
        asks = self.from_noise or self.signature.takes_sigma
        return Truth(x, norm(y - applied(A, x)) if asks else None)

    def kernel_settings(self, m: int, n: int, dtype: np.dtype) -> Settings | None:
        """Those of its call, if a CPU kernel runs it on such a matrix."""
        if not self.built_in:
            return None

        def solve(A: Any, x: Any, y: Any, k: Any) -> Any:
            return self(self.styles()[0], A, y, k, min(m, n), self.told(A, x, y))

        specs = [((m, n), dtype), ((n,), dtype), ((m,), dtype), ((), np.int32)]
        types = (jax.ShapeDtypeStruct(*spec) for spec in specs)
        job, _ = next(iter(primitive.SOLVE.calls_in(solve, *types, nested=False)), (None, None))
        return job.settings if job and loader.kernels(job.native) else None

    def max_steps(self, settings: Settings, k: int, limit: int) -> int:
        """The cap for this k, which on any path is the one for its rung of the ladder."""
        bound = self.function.keywords if isinstance(self.function, partial) else {}
        given = (bound | dict(self.options)).get("max_steps")
        on_ladder = self.styles()[0] == Style.TRACED_WITH_CAPACITY
        max_k = capacity_for(k, limit) if on_ladder else settings.max_k
        return settings.algorithm.filled().default_max_steps(max_k) if given is None else given

    def check(self, m: int, n: int, k: int) -> None:
        """Raise now what a built-in solver would raise about its options."""
        if self.built_in:
            specs = (jax.ShapeDtypeStruct(shape, np.float32) for shape in [(m, n), (n,), (m,)])
            style = self.styles()[-1]
            jax.eval_shape(lambda A, x, y: self(style, A, y, k, k, self.told(A, x, y)), *specs)


def entrant(solver: Any, options: Mapping[str, Any], label: str | None = None) -> Entrant:
    if isinstance(solver, partial) and not solver.args:
        return entrant(solver.func, {**solver.keywords, **options}, label)
    if not callable(solver):
        checks.choice("solver", solver, (*solvers.NAMES, "oracle"))
        if solver == "oracle":
            return _oracle(options, label)
        return entrant(solvers.named(solver), options, label)
    source = function_source(solver)
    built_in = source.name in solvers.NAMES and solvers.named(source.name) is solver
    if built_in:
        for option in options:
            checks.choice(f"an option of {source.name}", option, solvers.option_names(source.name))
    from_noise = tuple(name for name in _NOISE_OPTIONS if _is_word(options.get(name), "noise"))
    described = ", ".join(f"{name}={_shown(value)}" for name, value in options.items())
    call = f"{source.name}({described})" if options else source.name
    plain = built_in and all(np.isscalar(value) or value is None for value in options.values())
    identity = (
        call if plain else f"{call} #{digest([source.name if built_in else solver, dict(options)])}"
    )
    given = frozenset(options)
    signature = Signature.of(solver, source.name, given)
    if signature.takes_sigma:  # which sets it apart from stored runs that were given k instead
        identity += " with sigma"
    if label is not None:
        identity = f"{label}: {identity}"
    if _is_word(options.get("k"), "unknown"):  # since TOML has no None
        options = {**options, "k": None}
    if not all(_hashable(part) for part in (solver, *options.values())):
        solver, options = partial(solver, **options), {}
    pairs = tuple(options.items())
    code = None if plain else (solver, pairs)
    return Entrant(
        solver, pairs, given, built_in, label or call, identity, signature, from_noise, code=code
    )


def _oracle(options: Mapping[str, Any], label: str | None) -> Entrant:
    if options:
        raise ValueError(f"the oracle takes no options, but was given {', '.join(options)}")
    identity, signature = f"{label}: oracle" if label else "oracle", Signature({}, None, False)
    return Entrant(
        oracle, (), frozenset(), True, label or "oracle", identity, signature, sees_truth=True
    )


def capacity_for(k: int, limit: int) -> int:
    """Room for k atoms, from a short ladder, so that many k share one compiled program.

    It depends on k alone, so a cell's result does not depend on the rest of the grid.
    """
    capacity = max(_MIN_CAPACITY, 1 << (k - 1).bit_length())
    # A fit costs the cube of the capacity, so the upper rungs stand closer.
    if capacity > 64 and k <= 3 * capacity // 4:
        capacity = 3 * capacity // 4
    return min(capacity, limit)


def _is_word(value: Any, word: str) -> bool:
    return isinstance(value, str) and value == word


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
