"""Just under the ℓ1 curve: a whitened and tuned `ompr` beside `basis_pursuit`."""

import time
import timeit
from collections.abc import Callable, Iterator
from functools import partial

import jax
import numpy as np

import jaxsparse as js

M, N, K, SIGNALS, TUNED_AT = 200, 400, 72, 200, 78


def table() -> Iterator[str]:
    start = time.perf_counter()
    options = js.learn.tune(
        js.ompr, jax.random.key(100), M, N, TUNED_AT, whiten=True, progress=False
    )
    yield f"\n`tune` took {time.perf_counter() - start:.0f} s, and gave {options}.\n"
    yield "| Matrices | `ompr` (ms) | `basis_pursuit` (ms) | Speed-up | Recovered |"
    yield "|---|---|---|---|---|"
    draw = partial(js.montecarlo.problem, m=M, n=N, k=K)
    A, x, y = jax.vmap(draw)(jax.random.split(jax.random.key(0), SIGNALS))
    solvers = (lambda A, y: js.ompr(A, y, K, **options).x, lambda A, y: js.basis_pursuit(A, y).x)
    for name, axis, problems in [("one", None, (A[0], x @ A[0].T)), ("one each", 0, (A, y))]:
        times, counts = [], []
        for solver in solvers:
            solve = partial(jax.jit(jax.vmap(solver, (axis, 0))), *problems)
            counts.append(int((np.linalg.norm(solve() - x, axis=1) <= 0.01 * K**0.5).sum()))
            runs = timeit.repeat(partial(_finished, solve), number=1)
            times.append(1e3 * min(runs))
        ours, theirs = times
        recovered = " / ".join(map(str, counts))
        yield f"| {name} | {ours:.0f} | {theirs:.0f} | {theirs / ours:.1f}× | {recovered} |"


def _finished(solve: Callable[[], jax.Array]) -> None:
    solve().block_until_ready()
