"""OMPR, Figure 3: the error and the time of OMPR-Hash on up to a million atoms."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial

import jax
import numpy as np

import jaxsparse as js
from experiments.study import Report, Study, panels, table
from experiments.timing import Curves, draw, gaussian, indexes, timed


def run(study: Study) -> Report:
    m, runs, ks = map(study.settings.__getitem__, ("m", "runs", "k"))
    by_n: Curves = defaultdict(dict)
    by_k: dict[str, list[float]] = {}
    for n in study.settings["n"]:
        A, rng = gaussian(m, n), np.random.default_rng(1)
        supports = [rng.choice(n, m // 10, replace=False) for _ in range(runs)]
        ys = [
            np.asarray(A)[:, s] @ rng.choice([-1, 1], s.size).astype(np.float32) for s in supports
        ]
        for name, solver in _solvers(A, study.settings["htp_steps"]):
            by_n[name][n] = timed(partial(solver, A, k=m // 10), ys)
            if n == study.settings["n_for_k"]:
                by_k[name] = [float(solver(A, np.stack(ys), k).residual_norm.mean()) for k in ks]

    figure, (k_ax, residual_ax, time_ax) = panels(1, 3)
    looks = dict(zip(by_n, js.plot.styles(list(by_n)), strict=True))
    for name, residuals in by_k.items():
        k_ax.plot(ks, residuals, **looks[name])
    k_ax.set(xlabel="k", ylabel="mean residual norm", title=f"n = {study.settings['n_for_k']:,}")
    draw(time_ax, residual_ax, by_n, f"k = {m // 10}", looks)
    lines = [
        [name, *(f"{t.residual:.2f} in {t.milliseconds:.0f}" for t in curve.values())]
        for name, curve in by_n.items()
    ]
    return figure, table(["Residual in ms, by n", *(f"{n:,}" for n in study.settings["n"])], lines)


def _solvers(A: jax.Array, htp_steps: int) -> Iterator[tuple[str, Callable[..., js.Solution]]]:
    yield "OMP", js.omp
    yield "HTP, step 1", partial(js.htp, max_steps=htp_steps, iterate="last")
    yield "HTP, step ½", partial(js.htp, step=0.5)
    names = {"plain": "OMPR", "LSH": "OMPR-Hash", "SignScan": "OMPR with SignScan"}
    for kind, index in indexes(A, ["SignScan", "LSH"]):
        yield names[kind], partial(js.ompr, search=index)
