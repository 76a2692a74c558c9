"""Whole solves of random problems, on which schedules compete."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxsparse.basics.numerics import squared
from jaxsparse.ensembles import drawing
from jaxsparse.ensembles.noises import noise_ratio
from jaxsparse.ensembles.signals import DEFAULT_P, k_for_solver
from jaxsparse.ensembles.sources import Source
from jaxsparse.learn.sensing import column_norms

_MATRICES, _SIGNALS = 2, 32  # so many signals share the work on a matrix
BLOCK = _MATRICES * _SIGNALS


class Ensembles(NamedTuple):
    m: int
    n: int
    matrix: Source
    signal: Source
    snr_db: float | None


class Block(NamedTuple):
    """Problems with an axis of matrices and one of signals. A fixed A has neither."""

    A: Any
    x: Array
    y: Array
    k: np.int32


class Contest:
    def __init__(
        self,
        solver: Callable[..., Any],
        ensembles: Ensembles,
        max_k: int,
        tolerance: float,
        options: Mapping[str, Any],
        key: PRNGKeyArray,
    ) -> None:
        self._ensembles, self._key, self._drawn = ensembles, key, 0
        groups = options.get("groups")
        fixed = {"max_k": k_for_solver(max_k, groups), **options}
        axis = 0 if ensembles.matrix.fixed is None else None

        @jax.jit
        def outcomes(block: Block, keywords: dict[str, Any]) -> tuple[Array, Array]:
            def solve(A: Any, y: Array) -> Any:
                return solver(A, y, k_for_solver(block.k, groups), **fixed | keywords)

            solution = jax.vmap(solve, (axis, 0))(block.A, block.y)
            error, size = (squared(v).sum(axis=-1) for v in (solution.x - block.x, block.x))
            return error <= tolerance**2 * size, solution.num_steps

        self._outcomes = outcomes

    def fresh_blocks(self, count: int, k: int) -> list[Block]:
        """Problems that were never drawn before."""
        m, n, matrix, signal, snr_db = self._ensembles
        numbers, self._drawn = range(self._drawn, self._drawn + count), self._drawn + count
        size = k if signal.function else np.int32(k)  # a user's function is given a static k
        draw = partial(_drawn, matrix.fixed, matrix, signal, m, n, size, noise_ratio(snr_db))
        return [
            Block._make((*draw(jax.random.fold_in(self._key, i)), np.int32(k))) for i in numbers
        ]

    def outcomes(self, blocks: list[Block], keywords: dict[str, Any]) -> tuple[Any, Any]:
        """For each trial, whether it succeeded and how many steps it took."""

        def solved(block: Block) -> Any:
            return jax.device_get(self._outcomes(block, keywords))

        successes, steps = zip(*map(solved, blocks), strict=True)
        return np.ravel(successes), np.ravel(steps)

    def column_energy(self) -> float:
        """The mean squared norm."""
        A = self.fresh_blocks(1, 1)[0].A
        A = A[0] if len(A.shape) == 3 else A
        return float(jnp.mean(column_norms(A, A.dtype) ** 2))


@eqx.filter_jit
def _drawn(
    fixed: Any, matrix: Source, signal: Source, m: int, n: int, k: Any, ratio: float, key: Array
) -> tuple[Any, Array, Array]:
    def on_one_matrix(key: Array) -> tuple[Any, Array, Array]:
        A = drawing.draw_matrix(matrix, key, m, n) if fixed is None else fixed

        def one(key: Array) -> tuple[Array, Array]:
            return drawing.draw_signal(signal, Source("y"), key, A, k, DEFAULT_P, ratio)

        return A if fixed is None else None, *jax.vmap(one)(jax.random.split(key, _SIGNALS))

    A, x, y = jax.vmap(on_one_matrix)(jax.random.split(key, _MATRICES))
    return A if fixed is None else fixed, x, y
