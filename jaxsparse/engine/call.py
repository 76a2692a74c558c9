"""From a solver's arguments to a checked call, and on to its solution."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsparse.basics import checks
from jaxsparse.basics.checks import Count, Data
from jaxsparse.basics.devices import with_own_settings
from jaxsparse.basics.parameters import sign_constraint
from jaxsparse.engine import fields, grouping, observing, primitive, sparsity, whitened
from jaxsparse.engine import options as shared
from jaxsparse.engine.job import Operands, Request, Settings, Source
from jaxsparse.engine.loop import step_bound
from jaxsparse.engine.solution import Solution
from jaxsparse.operators.algebra import Operator
from jaxsparse.operators.foreign import structured
from jaxsparse.steps.algorithm import Algorithm, Answer, DenseAlgorithm, GrowingAlgorithm
from jaxsparse.steps.index import Searchable, stands_for

Linear = Data | Operator

_MAX_DEFAULT_BYTES = 2**30
_LARGE_BYTES = 2**20


@with_own_settings
def call(
    name: str,
    algorithm: Algorithm,
    A: Linear,
    y: Data,
    k: Count | None,
    options: Mapping[str, Any],
    *,
    takes: type = shared.Options,
    **rules: Any,
) -> Solution:
    """Check the arguments of the solver `name`, and run its algorithm.

    This is for a solver function that you write out yourself. `solver` makes one for you.

    Args:
        k: None for the algorithm's `default_k`.
        options: The shared options that the caller gave.
        takes: The `TypedDict` of those that this solver has.
        **rules: Any of these. `joint=True` reads the rows of y as channels with one support, for
            an algorithm that joins them itself by `problem.over_channels`. `nonnegative=True` sets
            `problem.nonnegative`. `warm_start=False` refuses `x0`. `renormalize=False` leaves the
            atoms' lengths alone when kept atoms are taken out of them. `normalize` gives that
            option's default. `groups` is that option, for a solver that has it as an argument of
            its own. `takes_pool=False` checks a `Pool` and then sets it aside, for an algorithm
            whose every step must see all atoms.
    """
    settings, operands, lent = checked(name, algorithm, A, y, k, options, takes, **rules)
    solution = primitive.solve(settings, operands)
    return jax.block_until_ready(solution) if lent else solution


def checked(
    name: str,
    algorithm: Algorithm,
    A: Linear,
    y: Data,
    k: Count | None,
    options: Mapping[str, Any],
    takes: type = shared.Options,
    *,
    joint: bool = False,
    nonnegative: bool = False,
    warm_start: bool = True,
    renormalize: bool = True,
    normalize: bool = True,
    groups: Any = None,
    takes_pool: bool = True,
) -> tuple[Settings, Operands, bool]:
    """The call's settings and arrays, and whether A is still the caller's own memory."""
    kind = type(algorithm)  # on which methods are looked up, since Equinox is slow to bind one
    if not issubclass(kind, Algorithm):
        raise TypeError(f"{name} needs an instance of an Algorithm, but was given {algorithm!r}")
    shared.check_names(name, options, takes)
    matrix, signals = matrix_and_signals(A, y)
    (m, n), search = matrix.shape, options.get("search")
    by_groups = not joint and grouping.is_joint(
        name, kind.takes_groups, options.get("joint", False)
    )
    joint, nonnegative = joint or by_groups, sign_constraint(nonnegative, matrix, signals)
    if joint and signals.size == 0:
        raise ValueError(f"{name} needs at least one channel, but y has shape {signals.shape}")
    dtype = _working_dtype(matrix, signals, search)
    observed = observing.pattern(options.get("observed"), signals.shape, joint)
    groups = grouping.partition(name, kind.takes_groups, options.get("groups", groups), n)
    whiten = checks.flag("whiten", options.get("whiten", False))
    if search is not None or isinstance(matrix, Searchable):
        _check_suits_an_index(
            whiten=whiten, observed=observed is not None, groups=groups is not None, joint=by_groups
        )
    if whiten and (as_matrix := whitened.matrix_to_whiten(matrix, dtype)) is not None:
        matrix = as_matrix
    else:
        whiten = False
    keep = shared.kept_atoms(options.get("keep"), m, n)
    count, max_k = sparsity.counts(name, kind, (m, n), k, options, keep, groups, observed)
    history = checks.flag("history", options.get("history", False))
    default_cap = kind.default_max_steps(algorithm, max_k)
    cap = shared.step_cap(options.get("max_steps"), default_cap, history)

    growing, loose = isinstance(algorithm, GrowingAlgorithm), _has_tolerance(options)
    dense = isinstance(algorithm, DenseAlgorithm)
    best = "iterate" in takes.__annotations__ and not dense
    atoms_in = int if groups is None else groups.room
    answer = Answer.FIT if whiten and kind.last_fit is Algorithm.last_fit else kind.answer
    outline, parameters = fields.split(algorithm, dtype)
    settings = Settings(
        algorithm=outline,
        answer=answer,
        shape=(m, n),
        max_k=max_k,
        slots=atoms_in(kind.slots(algorithm, max_k, n)),
        widest_support=atoms_in(kind.widest_support(algorithm, max_k, m, n)),
        expected_steps=kind.expected_steps(algorithm, max_k),
        normalize=checks.flag("normalize", options.get("normalize", normalize)),
        renormalize=renormalize,
        even_groups=dense,
        whiten=whiten,
        fits_to_stop=whiten and (loose or (k is None and growing)),
        keep_best=shared.keeps_best(options.get("iterate", "best" if best else "last")),
        history_rows=int(cap) if history else None,
        joint=joint and signals.ndim == 2,
        nonnegative=nonnegative,
        stops_short=answer == Answer.NEARS_FIT and loose,
        step_bound=step_bound(cap) if answer == Answer.STEPS else None,
    )
    unsized = k is None and "max_k" in takes.__annotations__ and options.get("max_k") is None
    if unsized and kind.default_k(m, n) == min(m, n):
        _check_default_capacity(settings, signals.shape, dtype)

    x_shape, may_start = (*signals.shape[:-1], n), warm_start and not growing
    request = Request(
        y=checks.finite_array("y", observing.measured_part(signals, observed), dtype),
        k=_integer(count),
        max_steps=_integer(cap),
        x0=shared.warm_start(name, options.get("x0"), may_start, x_shape, dtype),
        parameters=parameters,
        observed=observed,
        **(shared.tolerances(options, dtype) if "atol" in takes.__annotations__ else {}),
    )
    if isinstance(search, Searchable) and search.is_exact and not takes_pool:
        matches, search = stands_for(search, matrix), None
        if matches is not None:  # a negative cap gives INVALID_INPUT, on a kernel too
            request = request._replace(max_steps=jnp.where(matches, request.max_steps, -1))
    if by_groups and settings.joint:
        groups = grouping.across_channels(groups, n)
    return settings, *_operands(Source(matrix, keep, groups), search, request)


def matrix_and_signals(
    A: Linear, y: Data, on_device: bool = False, observed: Data | None = None
) -> tuple[Any, Any]:
    """A as an array or an operator, and y as an array, with their shapes checked.

    A solver function can then look at them before `call`. With `on_device` they are also checked
    to be finite, and become JAX arrays of the working dtype that it can pass to `jax.jit`. y is
    then 0 where it is not `observed`.
    """
    matrix = structured(A) or (checks.as_array if on_device else checks.borrowed_array)("A", A)
    signals = checks.as_array("y", y)
    checks.check_shapes(matrix.shape, signals.shape)
    if not on_device:
        return matrix, signals
    dtype = _working_dtype(matrix, signals, None)
    if not isinstance(matrix, Operator):
        matrix = checks.finite_array("A", matrix, dtype)
    signals = observing.measured_part(signals, observing.pattern(observed, signals.shape))
    return matrix, checks.finite_array("y", signals, dtype)


def _check_suits_an_index(**given: bool) -> None:
    for option in filter(given.get, given):
        raise ValueError(
            f"{option} changes how atoms rank, so an index cannot find them; drop one of the two"
        )


def _operands(source: Source, search: Any, request: Request) -> tuple[Operands, bool]:
    (A, *others), dtype = source, request.y.dtype
    if search is not None:  # it has its own copy of A, which is then needed for derivatives only
        request = request._replace(valid=stands_for(search, A))
        indexed = jnp.asarray(A, dtype) if checks.is_traced(A) else None
        return Operands(source._replace(A=search), request, indexed), False
    # A large A is not copied if we can instead wait until the solve is done with it.
    lent = isinstance(A, np.ndarray) and A.nbytes >= _LARGE_BYTES and _runs_now((request, others))
    if isinstance(A, np.ndarray) and not lent:
        A = checks.owned(A)
    if not isinstance(A, Operator):
        A = checks.finite_array("A", A, dtype)
    return Operands(source._replace(A=A), request), lent


def _runs_now(arguments: Any) -> bool:
    """Whether a solve on these would run at once, rather than be traced for later."""
    staged = jax.device_put(np.empty(0, np.float32))
    return not any(map(checks.is_traced, jax.tree.leaves((arguments, staged))))


def _working_dtype(A: Any, y: Any, search: Any) -> np.dtype:
    dtype = A._dtype_with(y) if isinstance(A, Operator) else checks.working_dtype(A, y)
    return np.promote_types(dtype, search.dtype) if isinstance(search, Searchable) else dtype


def _integer(number: Count) -> Any:
    return number if checks.is_traced(number) else np.asarray(number, np.int32)


def _has_tolerance(options: Mapping[str, Any]) -> bool:
    return options.get("atol") is not None or options.get("rtol") is not None


def _check_default_capacity(settings: Settings, y_shape: tuple[int, ...], dtype: np.dtype) -> None:
    (*batch, m), capacity = y_shape, min(settings.shape)
    rows = int(np.prod(batch)) * (1 + (settings.history_rows or 0))
    needed = capacity * (m + capacity + 2 * rows) * dtype.itemsize
    if needed > _MAX_DEFAULT_BYTES:
        raise ValueError(
            f"without k, room for min(m, n) = {capacity} atoms needs {needed / 2**30:.1f} GiB; "
            "pass max_k, the most atoms you expect"
        )
