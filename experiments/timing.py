"""What the experiments on indexes share: building them, and timed solves."""

import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter

import jaxsparse as js


class Timed(NamedTuple):
    milliseconds: float  # for each signal
    residual: float  # the mean norm
    solutions: list[js.Solution]


Curves = dict[str, dict[int, Timed]]

_WAYS = ("plain", "DCI", "LSH", "SignScan", "Pool", "Hinge operator")
INDEX_LOOKS = {way: js.plot.style(i) for i, way in enumerate(_WAYS)}


def timed(solve: Callable[[Any], js.Solution], ys: Sequence[Any]) -> Timed:
    """Solve signals one at a time, after one solve that compiles."""
    jax.block_until_ready(solve(ys[0]))
    start = time.perf_counter()
    solutions = [jax.block_until_ready(solve(y)) for y in ys]
    milliseconds = 1e3 * (time.perf_counter() - start) / len(ys)
    return Timed(milliseconds, float(np.mean([s.residual_norm for s in solutions])), solutions)


def gaussian(m: int, n: int) -> jax.Array:
    A = np.random.default_rng(0).standard_normal((m, n), dtype=np.float32)
    A /= np.sqrt(np.einsum("ij,ij->j", A, A))
    return jax.device_put(A)


def indexes(
    A: jax.Array, kinds: Sequence[str], **shared: Any
) -> Iterator[tuple[str, js.search.Index | None]]:
    """No index, and then each kind, built when it is reached."""
    yield "plain", None
    for kind in kinds:
        options = {"key": jax.random.key(0)} if kind in ("LSH", "DCI") else {}
        yield kind, getattr(js.search, kind)(A, **options, **shared)


def draw(
    time_ax: Axes,
    residual_ax: Axes,
    curves: Curves,
    title: str,
    looks: dict[str, Any] = INDEX_LOOKS,
) -> None:
    for name, curve in curves.items():
        look = looks[name] | {"label": name}
        time_ax.loglog(list(curve), [t.milliseconds for t in curve.values()], **look)
        residual_ax.semilogx(list(curve), [t.residual for t in curve.values()], **look)
    for ax, label in ((time_ax, "time for a signal (ms)"), (residual_ax, "mean residual norm")):
        ax.set(xlabel="atoms n", ylabel=label, title=title)
        ax.set_xticks(list(curve), [f"{n:,}" for n in curve], fontsize="small")
        ax.xaxis.set_minor_formatter(NullFormatter())
    low, high = time_ax.get_ylim()
    time_ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 100 * low else (1, 3)))
    time_ax.yaxis.set_major_formatter("{x:g}")
    time_ax.yaxis.set_minor_formatter(NullFormatter())
    js.plot.legend(time_ax)
