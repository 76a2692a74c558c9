"""From a public call to a solution: the options that all solvers share."""

from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple, TypedDict

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsparse import _checks as checks
from jaxsparse._checks import Data
from jaxsparse._devices import with_own_transfers
from jaxsparse.core.algorithm import Algorithm, Answer
from jaxsparse.core.dispatch import dispatch
from jaxsparse.core.index import Searchable, stands_for
from jaxsparse.core.job import Operands
from jaxsparse.core.loop import CHECKPOINTS, Settings
from jaxsparse.core.problem import Request
from jaxsparse.core.scaling import Source
from jaxsparse.core.solution import Solution
from jaxsparse.operators.base import Operator
from jaxsparse.operators.foreign import structured

Linear = Data | Operator
Count = int | np.integer | Array
Real = float | np.floating | Array

DEFAULT_RTOL_IN_EPSILONS = 32
_MAX_DEFAULT_BYTES = 2**30
_LARGE_BYTES = 2**20


class _LoopOptions(TypedDict, total=False):
    max_steps: Count | None
    x0: Data | None
    keep: Data | None
    history: bool


class ConvexOptions(_LoopOptions, total=False):
    """The keyword options of `lasso` and `basis_pursuit`."""

    gap_tol: Real | None


class OptionsWithoutK(_LoopOptions, total=False):
    """The keyword options of the other solvers that take no k."""

    atol: Real | None
    rtol: Real | None
    normalize: bool


class Options(OptionsWithoutK, total=False):
    """The keyword options of every solver that takes k. `docs/solvers.md` describes them."""

    max_k: int | None
    iterate: Literal["best", "last"]
    search: Searchable | None


class _Input(NamedTuple):
    A: Array | np.ndarray | Operator
    y: Array | np.ndarray
    dtype: np.dtype
    keep: Array | None
    search: Searchable | None

    @property
    def kept(self) -> int:
        return 0 if self.keep is None else len(self.keep)


@with_own_transfers
def call(
    name: str,
    build: Callable[[int], Algorithm],
    A: Linear,
    y: Data,
    k: Count | None,
    options: Options,
    *,
    step: Real | None = None,
    joint: bool = False,
) -> Solution:
    """Check a call to the solver `name`, whose algorithm `build` makes for a capacity; run it."""
    given = _input(name, A, y, options, Options)
    sparsity, capacity = _sparsity(k, options.get("max_k"), min(given.A.shape))
    if (capacity if checks.is_traced(sparsity) else sparsity) < given.kept:
        raise ValueError(
            f"k counts the {given.kept} atoms of keep, so neither it nor max_k can be below that, "
            f"but k = {k!r}"
        )
    algorithm = build(max(capacity - given.kept, 1))
    if k is None and algorithm.needs_k:
        raise TypeError(
            f"{name} needs k, but k = None; omp, ols and mp can stop by atol or rtol alone"
        )
    if joint and given.y.size == 0:
        raise ValueError(f"{name} needs at least one channel, but y has shape {given.y.shape}")
    settings = _settings(algorithm, options, joint and given.y.ndim == 2)
    if k is None and options.get("max_k") is None:
        _check_default_capacity(capacity, given.y.shape, given.dtype, settings)
    numbers = {**_residual_tolerances(options, given.dtype), "step": step}
    return _run(name, algorithm, settings, given, sparsity - given.kept, options, numbers)


@with_own_transfers
def call_without_k(
    name: str, build: Callable[[int, int], Algorithm], A: Linear, y: Data, options: OptionsWithoutK
) -> Solution:
    """The same for a solver whose algorithm `build` makes from m and n."""
    given = _input(name, A, y, options, OptionsWithoutK)
    algorithm = build(*given.A.shape)
    settings = _settings(algorithm, {**options, "iterate": "last"})
    numbers = _residual_tolerances(options, given.dtype)
    return _run(name, algorithm, settings, given, algorithm.max_k, options, numbers)


@with_own_transfers
def call_convex(
    name: str,
    algorithm: Algorithm,
    A: Linear,
    y: Data,
    options: ConvexOptions,
    default_gap_tol: Callable[[float], float],
    *,
    lam: Real | None = None,
) -> Solution:
    """The same for a solver that stops by its duality gap, by default at a function of epsilon.

    The algorithm sees unit columns, and solves the problem as given by weighting its penalty.
    """
    given = _input(name, A, y, options, ConvexOptions)
    # Rescaled columns would lose an operator's orthogonal rows.
    normalize = not (algorithm.needs_spectrum and isinstance(given.A, Operator))
    settings = _settings(algorithm, {**options, "iterate": "last", "normalize": normalize})
    default = default_gap_tol(float(np.finfo(given.dtype).eps))
    numbers = {"gap_tol": _tolerance(options, "gap_tol", default), "lam": lam}
    return _run(name, algorithm, settings, given, 0, options, numbers)


def _input(name: str, A: Linear, y: Data, options: Mapping[str, Any], allowed: type) -> _Input:
    known = list(allowed.__annotations__)
    for key in options:
        if key not in known:
            raise TypeError(
                f"{name} has no option {key!r}; {checks.suggestion(key, known)}"
                f"its shared options are {', '.join(known)}"
            )
    matrix, signals = structured(A) or checks.borrowed_array("A", A), checks.as_array("y", y)
    checks.check_shapes(matrix.shape, signals.shape)
    keep = options.get("keep")
    if keep is not None:
        keep = checks.indices("keep", keep, matrix.shape[1])
        if len(keep) > matrix.shape[0]:
            raise ValueError(
                f"keep has {len(keep)} atoms, but may have m = {matrix.shape[0]} at most"
            )
    if isinstance(matrix, Operator):
        dtype = matrix._dtype_with(signals)
    else:
        dtype = checks.working_dtype(matrix, signals)
    search = options.get("search")
    if isinstance(search, Searchable):
        dtype = np.promote_types(dtype, search.dtype)
    keep = None if keep is None or len(keep) == 0 else keep
    return _Input(matrix, signals, dtype, keep, search)


def _tolerance(options: Mapping[str, Any], key: str, default: float) -> Any:
    value = options.get(key)
    return default if value is None else checks.real_number(key, value, zero_allowed=True)


def _residual_tolerances(options: Mapping[str, Any], dtype: np.dtype) -> dict[str, Any]:
    rtol = DEFAULT_RTOL_IN_EPSILONS * float(np.finfo(dtype).eps)
    return {"atol": _tolerance(options, "atol", 0.0), "rtol": _tolerance(options, "rtol", rtol)}


def _run(
    name: str,
    algorithm: Algorithm,
    settings: Settings,
    given: _Input,
    k: Count,
    options: Mapping[str, Any],
    numbers: Mapping[str, Any],
) -> Solution:
    A, y, dtype, keep, search = given
    _check_suited(name, algorithm, settings, given)
    real = np.finfo(dtype).dtype
    request = Request(
        y=checks.finite_array("y", y, dtype),
        k=_scalar(k, np.dtype(np.int32)),
        x0=_warm_start(name, algorithm, options.get("x0"), (*y.shape[:-1], A.shape[1]), dtype),
        max_steps=_scalar(_max_steps(algorithm, options), np.dtype(np.int32)),
        **{key: _scalar(value, real) for key, value in numbers.items() if value is not None},
    )
    if search is not None:  # it has its own copy of A, which is then needed for derivatives only
        request = request._replace(valid=stands_for(search, A))
        indexed = jnp.asarray(A, dtype) if checks.is_traced(A) else None
        return dispatch(algorithm, settings, Operands(Source(search, keep), request, indexed))
    # A large A is not copied if we can instead wait until the solve is done with it.
    lent = isinstance(A, np.ndarray) and A.nbytes >= _LARGE_BYTES and _runs_now((request, keep))
    if isinstance(A, np.ndarray) and not lent:
        A = checks.owned(A)
    if not isinstance(A, Operator):
        A = checks.finite_array("A", A, dtype)
    solution = dispatch(algorithm, settings, Operands(Source(A, keep), request))
    return jax.block_until_ready(solution) if lent else solution


def _runs_now(arguments: Any) -> bool:
    """Whether a solve on these would run at once, rather than be traced for later."""
    staged = jax.device_put(np.empty(0, np.float32))
    return not any(map(checks.is_traced, jax.tree.leaves((arguments, staged))))


def _check_suited(name: str, algorithm: Algorithm, settings: Settings, given: _Input) -> None:
    if given.dtype.kind == "c" and not algorithm.takes_complex:
        raise TypeError(
            f"{name} needs real A and y, but their dtype is {given.dtype}; for a real x, stack "
            "the real parts of both on their imaginary parts"
        )
    if algorithm.needs_spectrum and isinstance(given.A, Operator):
        if given.A._row_norm is None:
            raise TypeError(
                f"{name} needs the SVD of A, so it takes an operator only if its rows are known to "
                "be orthogonal and of one length; pass A.as_matrix(), or use lasso or iht"
            )
        if settings.normalize:
            raise ValueError(
                f"{name} needs the operator's rows to stay orthogonal, so it cannot normalise the "
                "columns; pass normalize=False"
            )


def _scalar(value: Any, dtype: np.dtype) -> Any:
    if checks.is_traced(value):
        return jnp.asarray(value, dtype)
    if dtype.kind == "f" and value > 0:  # it has been checked, so the cast must not spoil it
        value = min(max(value, float(np.finfo(dtype).tiny)), float(np.finfo(dtype).max))
    return np.asarray(value, dtype)


def _sparsity(k: Any, max_k: Any, limit: int) -> tuple[Count, int]:
    """k as data, and the static number of atoms to make room for."""
    if max_k is not None:
        max_k = checks.static_integer("max_k", max_k, 1, limit, "min(m, n)")
    if k is None:
        return max_k or limit, max_k or limit
    if checks.is_traced(k):
        if max_k is None:
            raise ValueError(
                f"k is traced, so it cannot fix shapes; pass max_k, at most min(m, n) = {limit}, "
                "or make k a static argument"
            )
        return checks.traced_integer("k", k), max_k
    k = checks.static_integer("k", k, 0, max_k or limit, "max_k" if max_k else "min(m, n)")
    return k, max_k or k


def _max_steps(algorithm: Algorithm, options: Mapping[str, Any]) -> Count:
    max_steps = options.get("max_steps")
    if max_steps is None:
        return algorithm.default_max_steps
    if checks.is_traced(max_steps) and not options.get("history"):
        return checks.traced_integer("max_steps", max_steps)
    return checks.static_integer("max_steps", max_steps, 0, 2**31 - 1, "2³¹ − 1")


def _settings(algorithm: Algorithm, options: Mapping[str, Any], joint: bool = False) -> Settings:
    iterate = options.get("iterate", "best")
    if iterate not in ("best", "last"):
        raise ValueError(f"iterate must be 'best' or 'last', but iterate = {iterate!r}")
    history = checks.flag("history", options.get("history", False))
    max_steps, step_bound = _max_steps(algorithm, options), None
    if algorithm.answer == Answer.STEPS and not checks.is_traced(max_steps):
        step_bound = CHECKPOINTS  # in coarse rungs, so that another cap seldom compiles again
        while step_bound < max_steps:
            step_bound *= CHECKPOINTS
    loose = any(options.get(key) is not None for key in ("atol", "rtol"))
    return Settings(
        normalize=checks.flag("normalize", options.get("normalize", True)),
        keep_best=iterate == "best",
        history_rows=int(max_steps) if history else None,
        joint=joint,
        stops_short=algorithm.answer == Answer.NEARS_FIT and loose,
        step_bound=step_bound,
    )


def _check_default_capacity(
    capacity: int, y_shape: tuple[int, ...], dtype: np.dtype, settings: Settings
) -> None:
    *batch, m = y_shape
    rows = int(np.prod(batch)) * (1 + (settings.history_rows or 0))
    needed = capacity * (m + capacity + 2 * rows) * dtype.itemsize
    if needed > _MAX_DEFAULT_BYTES:
        raise ValueError(
            f"without k, room for min(m, n) = {capacity} atoms needs {needed / 2**30:.1f} GiB; "
            "pass max_k, the most atoms you expect"
        )


def _warm_start(
    name: str, algorithm: Algorithm, x0: Any, shape: tuple[int, ...], dtype: np.dtype
) -> Array | None:
    if x0 is None:
        return None
    if not algorithm.refines:
        raise TypeError(
            f"{name} builds its support from nothing, so it takes no x0; "
            "iht, htp, ompr, cosamp, two_stage and lasso refine an estimate"
        )
    x0 = checks.as_array("x0", x0)
    if x0.shape not in (shape, shape[-1:]):
        allowed = " or ".join(map(str, dict.fromkeys([shape[-1:], shape])))
        raise ValueError(f"x0 must have shape {allowed}, but has shape {x0.shape}")
    if x0.dtype.kind == "c" and dtype.kind != "c":
        raise TypeError(f"x0 is {x0.dtype} but A and y are real; pass x0.real, or a complex y")
    return checks.finite_array("x0", x0, dtype)
