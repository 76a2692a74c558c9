"""How each library is called. Input is put in the library's own layout before the clock starts."""

import inspect
import os
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np

from benchmarks.problems import Problems

_CORES = os.cpu_count() or 1

Run = Callable[[], Any]  # returns x, a row for each signal


def jaxsparse(problems: Problems, k: int, solver: str, jit: bool = False, **options: Any) -> Run:
    import jax

    import jaxsparse as js

    jax.config.update("jax_enable_x64", problems.A.dtype == np.float64)
    function = getattr(js, solver)
    if "k" in inspect.signature(function).parameters:
        options["k"] = k

    def solve(A: jax.Array, y: jax.Array) -> jax.Array:
        return function(A, y, **options).x

    A, y = jax.device_put((problems.A, problems.y))
    batched = jax.jit(jax.vmap(solve)) if A.ndim == 3 else jax.jit(solve) if jit else solve
    return lambda: batched(A, y).block_until_ready()


def scikit_learn(problems: Problems, k: int, precompute: bool) -> Run:
    from sklearn.linear_model import orthogonal_mp

    solve = partial(orthogonal_mp, n_nonzero_coefs=k, precompute=precompute)
    return _by_columns(problems, solve)


def spams(problems: Problems, k: int) -> Run:
    import spams

    # Unless eps and lambda1 are given, SPAMS can return no atoms for a single signal.
    solve = partial(spams.omp, L=k, eps=0.0, lambda1=0.0, numThreads=_CORES)
    return _by_columns(problems, lambda A, y: solve(y, A).toarray())


def linprog(problems: Problems, k: int) -> Run:
    def solve() -> np.ndarray:
        with ProcessPoolExecutor(_CORES) as pool:
            return np.stack(list(pool.map(partial(_least_l1, problems.A), problems.y)))

    return solve


def _least_l1(A: np.ndarray, y: np.ndarray) -> np.ndarray:
    from scipy import optimize

    parts = optimize.linprog(
        np.ones(2 * A.shape[1]),
        A_eq=np.c_[A, -A],
        b_eq=y,
        method="highs-ipm",
        options={"presolve": False},
    ).x
    return np.subtract(*np.split(parts, 2))


def cr_sparse(problems: Problems, k: int, solver: str, **options: Any) -> Run:
    import importlib

    import jax
    import jax.numpy as jnp

    module = importlib.import_module(f"cr.sparse.pursuit.{solver}")

    def solve(A: jax.Array, y: jax.Array) -> jax.Array:
        solution = module.matrix_solve(A, y, k, res_norm_rtol=1e-4, **options)
        return jnp.zeros(A.shape[1], A.dtype).at[solution.I].set(solution.x_I)

    A, y = jax.device_put((problems.A, problems.y))
    batched = jax.jit(jax.vmap(solve, (None, 0)))
    return lambda: batched(A, y).block_until_ready()


def _by_columns(problems: Problems, solve: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> Run:
    """For peers that want Fortran order, with signals as columns."""
    if problems.A.ndim == 2:
        A, y = np.asfortranarray(problems.A), problems.y.T
        return lambda: solve(A, y).T.reshape(len(problems.y), -1)
    pairs = [
        (np.asfortranarray(A), y[:, None]) for A, y in zip(problems.A, problems.y, strict=True)
    ]
    return lambda: np.stack([solve(A, y).ravel() for A, y in pairs])
