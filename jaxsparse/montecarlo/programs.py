"""The compiled programs that draw and solve a chunk of trials on each device.

Signals have an axis of trials and then one of cells, all of which share the trial's matrix.
"""

import time
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding
from jaxtyping import Array, PRNGKeyArray

from jaxsparse.basics.devices import AXIS, SPLIT, WHOLE, fetched, fetched_from
from jaxsparse.basics.numerics import norm
from jaxsparse.engine.solution import Solution, x_in_numpy
from jaxsparse.ensembles.drawing import applied, draw_matrix, draw_signal
from jaxsparse.ensembles.sources import Source
from jaxsparse.montecarlo.entrants import Entrant, Style, Truth
from jaxsparse.montecarlo.metrics import Answers
from jaxsparse.native import calls, loader
from jaxsparse.native.loader import Kernels
from jaxsparse.operators.algebra import Operator

Program = Callable[..., Any]
Spec = jax.ShapeDtypeStruct


def spec_of(tree: Any, mesh: Mesh, placement: Any) -> Any:
    """Of an array, or of each in an operator."""
    sharding = NamedSharding(mesh, placement)
    return jax.tree.map(lambda array: Spec(array.shape, array.dtype, sharding=sharding), tree)


def _lowered(function: Program, *arguments: Any, needs_axis: bool = True) -> Any:
    """`function` of each device's trials. The first argument with a spec gives the mesh."""
    mesh = next(a for a in arguments if isinstance(a, Spec)).sharding.mesh
    specs = [a if isinstance(a, Spec) else spec_of(a, mesh, WHOLE) for a in arguments]
    if mesh.size == 1 and not needs_axis:  # `shard_map` would take longer than the rest to lower
        return jax.jit(function, out_shardings=NamedSharding(mesh, SPLIT)).lower(*specs)
    placements = tuple(spec.sharding.spec if isinstance(spec, Spec) else WHOLE for spec in specs)
    mapped = jax.shard_map(
        function, mesh=mesh, in_specs=placements, out_specs=SPLIT, check_vma=False
    )
    return jax.jit(mapped).lower(*specs)


def _cached(build: Callable[..., Any]) -> Callable[..., Any]:
    """Keep recent programs. Keeping all would exhaust a process's memory maps in a long study.

    A program serves only under the same settings of JAX. A user's function is traced afresh in
    each run, since what it closes over may have changed.
    """
    recent = lru_cache(maxsize=32)(lambda settings, *arguments: build(*arguments))

    def program(origin: Entrant | Source, *arguments: Any) -> Any:
        is_ours = origin.built_in if isinstance(origin, Entrant) else origin.function is None
        if is_ours and not any(isinstance(argument, Operator) for argument in arguments):
            return recent(repr((jax.config.values, loader.setting())), origin, *arguments)
        return build(origin, *arguments)

    return program


def _own_first(first: Array, share: int) -> Array:
    """The number of this device's first trial."""
    if jax.sharding.get_abstract_mesh().size <= 1:
        return first
    return first + (jax.lax.axis_index(AXIS) * share).astype(jnp.uint32)


def _trial_keys(key: PRNGKeyArray, first: Array, share: int) -> PRNGKeyArray:
    numbers = _own_first(first, share) + jnp.arange(share, dtype=jnp.uint32)
    return jax.vmap(jax.random.fold_in, (None, 0))(key, numbers)


def _matrix_axis(A: Any) -> int | None:
    return 0 if len(A.shape) == 3 else None


@_cached
def matrix_program(
    source: Source, kernels: Kernels | None, m: int, n: int, share: int, key: Spec
) -> Program:
    def draw(key: PRNGKeyArray, first: Array) -> Array:
        if kernels:
            first = _own_first(first, share)
            return calls.draw_matrices(kernels, source.name, key, first, (share, m, n))
        return jax.vmap(lambda key: draw_matrix(source, key, m, n))(_trial_keys(key, first, share))

    return _lowered(draw, key, np.uint32(0), needs_axis=not kernels).compile()


@_cached
def signal_program(
    source: Source,
    kernels: Kernels | None,
    noise: Source,
    static_k: int | None,
    shape: tuple[int, int],
    key: Spec,
    A: Spec,
) -> Program:
    """From each cell's k, p and noise ratio. Without kernels there must be one cell."""
    share, cells = shape

    def draw(key: PRNGKeyArray, first: Array, A: Array, *settings: Array) -> Any:
        if kernels:
            first, stack = _own_first(first, share), A.reshape(-1, *A.shape[-2:])
            return calls.draw_signals(
                kernels, source.name, noise.name, key, first, share, stack, settings
            )
        k, p, ratio = (setting.squeeze() for setting in settings)

        def one(key: PRNGKeyArray, A: Array) -> Any:
            x, y = draw_signal(source, noise, key, A, static_k or k, p, ratio)
            return x[None], y[None]

        return jax.vmap(one, (0, _matrix_axis(A)))(_trial_keys(key, first, share), A)

    settings = (np.zeros(cells, dtype) for dtype in (np.int32, np.float32, np.float32))
    return _lowered(draw, key, np.uint32(0), A, *settings, needs_axis=not kernels).compile()


@_cached
def kernel_program(entrant: Entrant, A: Spec, x: Spec, y: Spec) -> Program:
    """The solutions of all cells. A kernel's cost follows k, so one capacity serves every k."""

    def solve(A: Array, x: Array, y: Array, k: Array, max_steps: Array) -> Any:
        style, truth = entrant.styles()[0], entrant.told(A, x, y)
        return entrant(style, A, y, k, min(A.shape), truth, max_steps=max_steps)

    trials = jax.vmap(jax.vmap(solve, (None, 0, 0, 0, 0)), (_matrix_axis(A), 0, 0, None, None))
    counts = np.zeros(y.shape[1], np.int32)
    return _lowered(trials, A, x, y, counts, counts, needs_axis=False).compile()


@_cached
def solver_program(
    entrant: Entrant, style: Style, size: int, with_x: bool, A: Any, x: Spec, y: Spec
) -> Program | None:
    """One cell's answers, or None if the solver cannot be traced in this style."""

    def trial(A: Any, x: Array, y: Array, cell: Array, k: Array) -> Answers:
        k = size if style == Style.STATIC else k  # type: ignore[assignment]
        x, y = x[cell], y[cell]
        return _answer(A, x, y, entrant(style, A, y, k, size, entrant.told(A, x, y)), with_x)

    try:
        trials = jax.vmap(trial, (_matrix_axis(A), 0, 0, None, None))
        lowered = _lowered(trials, A, x, y, np.int32(0), np.int32(0))
    except Exception:
        if entrant.built_in:
            raise
        return None  # a real fault is raised again by the last resort, on concrete arrays
    return lowered.compile()


def solve_by_kernel(
    program: Program, mesh: Mesh, with_x: bool, A: Array, x: Array, *arguments: Any
) -> Answers:
    """Those of all cells. Kernels run on a CPU, where NumPy scores them with no compiling."""

    def scored(solution: Solution, x: np.ndarray) -> Answers:
        fields = solution.residual_norm, solution.num_steps, solution.status
        return Answers.of(x_in_numpy(solution), x, *fields, with_x)

    solved, seconds = _timed(program, A, x, *arguments)
    return _with_seconds(fetched_from(scored, (solved, x), mesh), seconds * mesh.size)


def solve_on_devices(program: Program, mesh: Mesh, trials: int, *arguments: Any) -> Answers:
    solved, seconds = _timed(program, *arguments)
    return _with_seconds(fetched(solved, mesh), seconds * mesh.size)


def _with_seconds(answers: Answers, total: float) -> Answers:
    return answers._replace(seconds=np.full(answers.status.shape, total / answers.status.size))


def solve_on_host(
    entrant: Entrant, mesh: Mesh, trials: int, A: Any, x: Any, y: Any, cell: Any, k: Any
) -> Answers:
    A, (x, y) = on_host(A, mesh), fetched((x, y), mesh)

    def trial(i: int) -> Answers:
        matrix, signal = A[i] if _matrix_axis(A) == 0 else A, y[i, cell]
        truth = Truth(x[i, cell], float(np.linalg.norm(signal - matrix @ x[i, cell])))
        copies = matrix if isinstance(A, Operator) else np.array(matrix), np.array(signal)
        answer, seconds = _timed(entrant, entrant.styles()[-1], *copies, int(k), int(k), truth)
        return _answer(matrix, x[i, cell], signal, answer, with_x=True)._replace(seconds=seconds)

    return jax.tree.map(lambda *answers: np.stack(answers), *map(trial, range(trials)))


def on_host(A: Any, mesh: Mesh) -> Any:
    """A stack of matrices is split over the devices, and a fixed one lies whole on each."""
    if _matrix_axis(A) == 0:
        return fetched(A, mesh)
    return jax.tree.map(lambda array: np.asarray(array.addressable_data(0)), A)


def _timed(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    jax.block_until_ready(arguments)
    start = time.perf_counter()
    result = jax.block_until_ready(function(*arguments))
    return result, time.perf_counter() - start


def _answer(A: Any, x: Array, y: Array, answer: Any, with_x: bool) -> Answers:
    found, shape = getattr(answer, "x", answer), A.shape[1:]
    if getattr(found, "shape", None) != shape:
        raise TypeError(
            f"a solver must return a Solution or an x of shape {shape}, but gave "
            f"{getattr(found, 'shape', type(found).__name__)}"
        )
    found = jnp.asarray(found)
    return Answers.of(
        found,
        x,
        residual=norm(y - applied(A, found)),
        steps=jnp.asarray(getattr(answer, "num_steps", jnp.nan)),
        status=jnp.asarray(answer.status if isinstance(answer, Solution) else -1),
        with_x=with_x,
    )
