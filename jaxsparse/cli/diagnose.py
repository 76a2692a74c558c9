"""`jaxsparse diagnose`."""

import argparse
import math
import textwrap
from typing import Any

import jaxsparse
from jaxsparse.cli import inputs

__all__: list[str] = []

_LISTED = 8
_WORTH_WHITENING = 1.2  # Gaussian columns pass this from m/n = 1/6 on
_ORTHOGONAL = 1000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.description = "Describe a matrix, and say which solvers are proven to work with it."
    inputs.add_matrix_arguments(parser)
    parser.add_argument(
        "-k", type=int, help="the sparsity to judge; by default the most that coherence allows"
    )


def run(arguments: argparse.Namespace) -> int:
    content, how_read = inputs.read(arguments, "A")
    A = inputs.dense(content.values, arguments.max_size)
    (m, n), k = A.shape, arguments.k
    if k is not None and not 1 <= k <= min(m, n):
        raise ValueError(f"-k must be from 1 to {min(m, n)} for a {m}×{n} matrix, but is {k}")
    import jax
    import numpy as np

    from jaxsparse.basics import checks
    from jaxsparse.operators.norms import column_norms

    with jax.enable_x64(True):
        matrix = checks.matrix(A)
        norms = np.asarray(column_norms(matrix))
        used = np.flatnonzero(norms)
        if not used.size:
            raise ValueError(f"{arguments.A.path}: every entry of A is 0")
        unit, low, high = np.asarray(matrix)[:, used] / norms[used], norms[used].min(), norms.max()
        coherence, least = jaxsparse.theory.coherence(matrix), jaxsparse.theory.welch_bound(m, n)
        facts = {
            "Shape": f"{m}×{n}, {A.dtype}",
            "Rank": f"{np.linalg.matrix_rank(unit)} of {min(m, n)}",
            "Column norms": f"{low:.3g} to {high:.3g}, a spread of {high / low:.3g}",
            "Zero columns": _some([str(j) for j in np.flatnonzero(norms == 0)]),
            "Duplicate columns": _some([f"{used[j]} of {used[i]}" for i, j in _parallel(unit)]),
            "Coherence": f"{coherence:.3g}; the least possible is {least:.3g}",
        }
        print(how_read, *(f"{title + ':':<19}{fact}" for title, fact in facts.items()), sep="\n")
        print("Columns count from 0, and a duplicate may be a multiple.\n", flush=True)
        if advice := _on_whitening(unit):
            print(textwrap.fill(advice, 96), end="\n\n", flush=True)
        if k is None:
            k = max(1, min(m, n, math.ceil((1 + 1 / max(coherence, 1e-9)) / 2) - 1))
        print(jaxsparse.theory.guarantees(matrix, k))
    return 0


def _on_whitening(unit: Any) -> str | None:
    """Advice, if orthonormal rows would leave the columns clearly less alike."""
    import jax.numpy as jnp
    import numpy as np

    from jaxsparse.steps.whitening import RISKY_NOISE_GAIN, Whitening

    def overlap(atoms: np.ndarray) -> float:
        """The sum of the squared inner products between different columns."""
        gram = atoms @ atoms.conj().T if len(atoms) < atoms.shape[1] else atoms.conj().T @ atoms
        return float(np.linalg.norm(gram) ** 2 - atoms.shape[1]) + 1e-6 * atoms.shape[1]

    _, white, noise_gain = map(np.asarray, Whitening.of(jnp.asarray(unit)))
    factor = overlap(unit) / overlap(white / np.linalg.norm(white, axis=0))
    if not factor >= _WORTH_WHITENING:
        return None
    effect = f"lowers the mean squared inner product between columns {factor:.3g} times"
    if factor > _ORTHOGONAL:
        effect = "leaves the columns nearly orthogonal"
    option = "whiten=True, or `--option whiten=true` in `recover`"
    advice = f"{option}: it {effect}, so greedy solvers should recover more."
    if noise_gain < RISKY_NOISE_GAIN:
        return f"Try {advice}"
    gain = 10 * math.log10(noise_gain)
    return (
        f"Whitening would amplify noise by {gain:.0f} dB or more. If there is little, try {advice}"
    )


def _parallel(unit: Any) -> list[tuple[int, int]]:
    """Each column that is a multiple of an earlier one, after it. Such columns project alike."""
    import numpy as np

    slack = 64 * float(np.finfo(unit.dtype).eps)
    shadows = abs(np.random.default_rng(0).standard_normal(len(unit)) @ unit)
    order, pairs = np.argsort(shadows), []
    for run in np.split(order, np.flatnonzero(np.diff(shadows[order]) > 8 * slack) + 1):
        left = np.sort(run)
        while len(left) > 1:
            first, others = unit[:, left[:1]], unit[:, left[1:]]
            same = np.linalg.norm(others - first * (first.conj().T @ others), axis=0) <= slack
            pairs += [(left[0], j) for j in left[1:][same]]
            left = left[1:][~same]
    return sorted(pairs)


def _some(items: list[str]) -> str:
    more = ", …" * (len(items) > _LISTED)
    return f"{len(items)} ({', '.join(items[:_LISTED])}{more})" if items else "none"
