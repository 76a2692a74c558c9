"""Monte Carlo trials, in which drawing, solving and judging are all timed."""

import tempfile
from functools import partial

import numpy as np

from benchmarks.problems import Shape, Workload


def jaxsparse(shape: Shape) -> Workload:
    import jax

    import jaxsparse as js

    m, n, k, trials, *_ = shape
    run = partial(js.montecarlo.success_rate, js.omp, jax.random.key(0), m, n, k, trials)
    return Workload(lambda: run(signal="gaussian").successes, int)


def scikit_learn(shape: Shape) -> Workload:
    from sklearn.linear_model import orthogonal_mp

    m, n, k, trials, *_ = shape

    def trial(rng: np.random.Generator) -> bool:
        A = rng.standard_normal((n, m), dtype=np.float32).T  # its own layout, at no cost
        A /= np.sqrt(np.einsum("ij,ij->j", A, A))
        x = np.zeros(n, np.float32)
        x[rng.choice(n, k, replace=False)] = rng.standard_normal(k)
        found = orthogonal_mp(A, A @ x, n_nonzero_coefs=k, copy_X=False)
        return bool(np.linalg.norm(found - x) <= 0.01 * np.linalg.norm(x))

    return Workload(lambda: [trial(np.random.default_rng(seed)) for seed in range(trials)], sum)


def sweep(shape: Shape, devices: int) -> Workload:
    """Three solvers at five values of k, into a new folder; the score is all their successes."""
    import jax

    import jaxsparse as js

    jax.config.update("jax_num_cpu_devices", devices)
    m, n, k, trials, *_ = shape
    config = {"solvers": ["omp", "htp", "ompr"], "m": m, "n": n, "trials": trials}

    def run() -> int:
        with tempfile.TemporaryDirectory() as folder:
            grid = config | {"k": list(range(k, k + 20, 4))}
            rows = js.montecarlo.sweep(grid, folder, progress=False, devices=jax.devices("cpu"))
        return sum(row.successes for row in rows)

    return Workload(run, int)
