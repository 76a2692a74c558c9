"""The compiled programs that draw, solve and score a chunk of trials on each device."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding
from jaxtyping import Array, PRNGKeyArray

from jaxsparse._devices import AXIS, SPLIT, WHOLE, fetched
from jaxsparse._numerics import matmul, norm
from jaxsparse.core.solution import Status
from jaxsparse.montecarlo.entrants import Entrant, Style
from jaxsparse.montecarlo.problems import Source, draw_matrix, draw_signal

Program = Callable[..., Any]
Spec = jax.ShapeDtypeStruct


class Scores(NamedTuple):
    error: Array
    exact_support: Array
    residual: Array
    steps: Array
    invalid_k: Array


def spec_of(array: Any, mesh: Mesh, placement: Any) -> Spec:
    return Spec(array.shape, array.dtype, sharding=NamedSharding(mesh, placement))


def _lowered(function: Program, *arguments: Any) -> Any:
    """`function` of each device's trials. The first argument's spec gives the mesh."""
    mesh = arguments[0].sharding.mesh
    specs = [a if isinstance(a, Spec) else spec_of(a, mesh, WHOLE) for a in arguments]
    placements = tuple(spec.sharding.spec for spec in specs)
    mapped = jax.shard_map(
        function, mesh=mesh, in_specs=placements, out_specs=SPLIT, check_vma=False
    )
    return jax.jit(mapped).lower(*specs)


def _cached(build: Callable[..., Any]) -> Callable[..., Any]:
    """Keep recent programs. Keeping all would exhaust a process's memory maps in a long study.

    A user's function is traced afresh in each run, since what it closes over may have changed.
    """
    recent = lru_cache(maxsize=32)(lambda x64, *arguments: build(*arguments))

    def program(origin: Entrant | Source, *arguments: Any) -> Any:
        if origin.built_in if isinstance(origin, Entrant) else origin.function is None:
            return recent(jnp.zeros(()).dtype, origin, *arguments)
        return build(origin, *arguments)

    return program


def _trial_keys(key: PRNGKeyArray, first: Array, share: int) -> PRNGKeyArray:
    numbers = first + (jax.lax.axis_index(AXIS) * share + jnp.arange(share)).astype(jnp.uint32)
    return jax.vmap(jax.random.fold_in, (None, 0))(key, numbers)


def _matrix_axis(A: Any) -> int | None:
    return 0 if A.ndim == 3 else None


@_cached
def matrix_program(source: Source, m: int, n: int, share: int, key: Spec) -> Program:
    def draw(key: PRNGKeyArray, first: Array) -> Array:
        return jax.vmap(lambda key: draw_matrix(source, key, m, n))(_trial_keys(key, first, share))

    return _lowered(draw, key, np.uint32(0)).compile()


@_cached
def signal_program(
    source: Source, noise: str, static_k: int | None, share: int, key: Spec, A: Spec
) -> Program:
    def draw(key: PRNGKeyArray, first: Array, A: Array, k: Array, settings: Array) -> Any:
        def one(key: PRNGKeyArray, A: Array) -> Any:
            return draw_signal(source, noise, key, A, static_k or k, settings[0], settings[1])

        return jax.vmap(one, (0, _matrix_axis(A)))(_trial_keys(key, first, share), A)

    return _lowered(draw, key, np.uint32(0), A, np.int32(0), np.zeros(2, np.float32)).compile()


@_cached
def solver_program(
    entrant: Entrant, style: Style, size: int, A: Spec, x: Spec, y: Spec
) -> Program | None:
    """A chunk's scores, or None if the solver cannot be traced in this style."""

    def trial(A: Array, x: Array, y: Array, k: Array) -> Scores:
        return _score(A, x, y, entrant(style, A, y, size if style == Style.STATIC else k, size))

    try:
        lowered = _lowered(jax.vmap(trial, (_matrix_axis(A), 0, 0, None)), A, x, y, np.int32(0))
    except Exception:
        if entrant.built_in:
            raise
        return None  # a real fault is raised again by the last resort, on concrete arrays
    return lowered.compile()


def solve_on_devices(program: Program, mesh: Mesh, *arguments: Any) -> Scores:
    return fetched(program(*arguments), mesh)


def solve_on_host(entrant: Entrant, mesh: Mesh, A: Any, x: Any, y: Any, k: np.int32) -> Scores:
    A, x, y = fetched((A, x, y), mesh)

    def trial(i: int) -> Scores:
        matrix = A[i] if A.ndim == 3 else A
        answer = entrant(entrant.styles()[-1], np.array(matrix), np.array(y[i]), int(k), int(k))
        return _score(matrix, x[i], y[i], answer)

    return jax.tree.map(lambda *scores: np.stack(scores), *map(trial, range(len(y))))


def _score(A: Array, x: Array, y: Array, answer: Any) -> Scores:
    found = getattr(answer, "x", answer)
    if getattr(found, "shape", None) != x.shape:
        raise TypeError(
            f"a solver must return a Solution or an x of shape {x.shape}, but gave "
            f"{getattr(found, 'shape', type(found).__name__)}"
        )
    found = jnp.asarray(found)
    return Scores(
        error=norm(found - x) / norm(x),
        exact_support=((found != 0) == (x != 0)).all(),
        residual=norm(y - matmul(A, found)),
        steps=jnp.asarray(getattr(answer, "num_steps", jnp.nan)),
        invalid_k=jnp.asarray(hasattr(answer, "ok") and answer.status == Status.INVALID_K),
    )
