"""`choose_k`."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from jaxsparse import extend as ex
from jaxsparse.basics import checks
from jaxsparse.basics.devices import with_own_settings
from jaxsparse.choosing import chance
from jaxsparse.choosing.judge import Judge
from jaxsparse.engine import observing
from jaxsparse.extend import Data, Linear
from jaxsparse.operators import Operator, as_operator
from jaxsparse.solvers.basis_pursuit import basis_pursuit
from jaxsparse.solvers.omp import omp
from jaxsparse.solvers.two_stage import subspace_pursuit

_SHARE_OF_ROWS = 0.8
_MOST_ATOMS, _MOST_ENTRIES = 512, 2**25  # by default, and in their columns


@dataclass(frozen=True)
class Choice:
    """What `choose_k` found. For a batch, each field has a leading axis of signals.

    Attributes:
        k: The number of atoms. It counts any kept ones, as a solver's k does.
        solution: The `Solution` with that many.
        scores: For k = 0, 1, 2, …, the criterion whose least value is the choice. It is NaN where
            no fit was tried. `js.plot.choice` draws it.
        significant: Whether noise alone would be fitted as well in under one case of 20.
        at_limit: Whether k is the largest that was tried, so that a larger one may be better.
    """

    k: NDArray[np.integer]
    solution: ex.Solution
    scores: NDArray[np.floating]
    significant: NDArray[np.bool_]
    at_limit: NDArray[np.bool_]


@with_own_settings
def choose_k(
    A: Linear,
    y: Data,
    *,
    max_k: int | None = None,
    keep: Data | None = None,
    observed: Data | None = None,
) -> Choice:
    r"""Find a sparse x without being told k or the noise level.

    It ranks atoms by `omp`, and on a real matrix with up to 512 rows by `basis_pursuit` too. Then
    it drops atoms that later ones have made needless. For each k that gives a fit, which is scored
    by how many supports of that size would fit pure noise as well:

    $$
    \text{score}(k) = k + \log \binom{n}{k} + \log I_{\|r\|^2 / \|y\|^2}
    \left(\frac{m - k}{2}, \frac{k}{2}\right)
    $$

    Here I is the beta distribution function. Unlike AIC and BIC, this stays sound when n is far
    above m. It takes the noise to be white. It runs on the host, so not under `jit` or `grad`.

    Args:
        max_k: The largest k to try. The default is 0.8·m, and at most 512.
        keep: Atoms that are always in use, as for the solvers.
        observed: Which entries of y were measured, as for the solvers.

    >>> import jax, jaxsparse as js
    >>> A, x, y = js.montecarlo.problem(jax.random.key(0), 100, 400, 10, snr_db=30)
    >>> choice = js.choose_k(A, y)
    >>> int(choice.k), bool((choice.solution.support == (x != 0)).all())
    (10, True)
    """
    if any(map(checks.is_traced, jax.tree.leaves((A, y, keep, observed)))):
        raise TypeError("choose_k runs on the host, so call it outside jit, vmap and grad")
    A, y = ex.matrix_and_signals(A, y, on_device=True, observed=observed)
    (m, n), observed = A.shape, observing.pattern(observed, y.shape)
    kept = np.asarray(ex.positions("keep", [] if keep is None else keep, n))
    if max_k is None:
        useful = min(int(_SHARE_OF_ROWS * (m - kept.size)), _MOST_ATOMS, _MOST_ENTRIES // m)
        max_k = min(kept.size + max(useful, 1), m, n)
    max_k = checks.static_integer("max_k", max_k, max(kept.size, 1), min(m, n), "min(m, n)")

    signals, shared = np.asarray(y).reshape(-1, m), {"keep": kept, "observed": observed}
    rows = np.broadcast_to(True if observed is None else np.asarray(observed), signals.shape)
    rankings = list(_rankings(A, y, max_k, **shared))
    stored = None if isinstance(A, Operator) else np.asarray(A)
    x0, scores = np.zeros((len(signals), n), y.dtype), np.full((len(signals), max_k + 1), np.nan)
    with threadpool_limits(1):  # the factors are small, and BLAS's threads would fight XLA's
        for i, (signal, seen) in enumerate(zip(signals, rows, strict=True)):
            judge = Judge(A if stored is None else stored, signal, seen, kept, max_k)
            for ranking in rankings:
                judge.consider(ranking[i])
            scores[i, kept.size : kept.size + judge.scores.size] = judge.scores
            x0[i, judge.support] = judge.values

    k = np.nanargmin(scores, axis=1) if len(signals) else np.zeros(0, int)
    tried = np.isfinite(scores).sum(axis=1) + kept.size - 1
    room = np.minimum(min(max_k, n - 1), rows.sum(axis=1) - 1)
    significant = scores[np.arange(len(k)), k] - (k - kept.size) < chance.SIGNIFICANT
    solution = _polished(A, y, k, x0, kept, observed)
    at_limit = (
        (k == tried) & (k == room) & (np.asarray(solution.status).ravel() != ex.Status.CONVERGED)
    )
    fields = (v.reshape(y.shape[:-1] + v.shape[1:])[()] for v in (k, scores, significant, at_limit))
    return Choice(next(fields), solution, *fields)


def _rankings(A: Any, y: Any, most: int, keep: np.ndarray, observed: Any) -> Iterator[np.ndarray]:
    """For each signal, atoms from the most promising down, and then n."""
    (m, n), greedy = A.shape, omp(A, y, most, keep=keep, observed=observed)
    yield np.where(greedy.mask, greedy.indices, n).reshape(-1, greedy.mask.shape[-1])
    if isinstance(A, Operator) or y.dtype.kind == "c" or not m <= min(_MOST_ATOMS, n):
        return
    norms = np.array(as_operator(A).column_norms(y.dtype))
    norms[keep] = 0
    terms = (
        np.abs(basis_pursuit(A, y, weights=norms, observed=observed).x).reshape(-1, n) * norms[None]
    )
    order = np.argsort(-terms, axis=1, kind="stable")[:, :most]
    yield np.where(np.take_along_axis(terms, order, 1) > 0, order, n)


def _polished(
    A: Any, y: Any, k: np.ndarray, x0: np.ndarray, kept: np.ndarray, observed: Any
) -> Any:
    """Subspace pursuit can only lower the residual, and gives an answer that is checked."""

    def solve(y: Any, k: Any, x0: Any, observed: Any, **options: Any) -> Any:
        return subspace_pursuit(A, y, k, x0=x0, keep=kept, observed=observed, **options)

    if y.ndim == 1:
        return solve(y, int(k[0]), x0[0], observed)
    capacity, own_rows = int(k.max(initial=1)), 0 if np.ndim(observed) == 2 else None
    return jax.vmap(lambda *each: solve(*each, max_k=capacity), (0, 0, 0, own_rows))(
        y, k, x0, observed
    )
