"""`dictionary`, and what it reports."""

from dataclasses import dataclass
from typing import Literal

import jax
import numpy as np
from jaxtyping import Array, Inexact, PRNGKeyArray
from numpy.typing import NDArray
from tqdm import tqdm

from jaxsparse.basics import checks
from jaxsparse.basics.checks import Data, Real
from jaxsparse.basics.devices import with_own_settings
from jaxsparse.learn.dictionaries import ksvd, online
from jaxsparse.learn.dictionaries.atoms import Coder, first_atoms
from jaxsparse.learn.dictionaries.signals import Signals

_METHODS = {"online": online, "ksvd": ksvd}
_LEAST_BATCH, _SIGNALS_PER_ATOM = 1024, 4


@dataclass(frozen=True)
class DictionaryLog:
    """How learning a dictionary went. `js.plot.training` draws it.

    Attributes:
        loss: For each step, the squared error of its codes over the signals' energy, in dB.
        atoms_per_signal: For each step, the mean number of non-zeros in a code.
        replaced: For each step, how many atoms it replaced.
    """

    loss: NDArray[np.floating]
    atoms_per_signal: NDArray[np.floating]
    replaced: NDArray[np.integer]

    def __str__(self) -> str:
        return (
            f"Error {self.loss[0]:.1f} dB at the start, and {self.loss[-1]:.1f} dB in step "
            f"{len(self.loss)} with {self.atoms_per_signal[-1]:.3g} atoms for each signal; "
            f"{self.replaced.sum()} atoms replaced"
        )


@with_own_settings
def dictionary(
    Y: Data,
    n: int,
    k: int | None = None,
    *,
    key: PRNGKeyArray,
    atol: Real | None = None,
    lam: Real | None = None,
    method: Literal["online", "ksvd"] = "online",
    start: Data | None = None,
    observed: Data | None = None,
    steps: int | None = None,
    batch_size: int | None = None,
    progress: bool = True,
) -> tuple[Inexact[Array, "m n"], DictionaryLog]:
    """Learn n atoms, of which a few make up each row of Y.

    It alternates between coding signals and improving the atoms for those codes. An atom that no
    signal uses, or that has become a copy of another, is replaced by a large residual. Early on,
    so is the least used one if a residual promises more.

    Args:
        Y: A signal of length m in each row. It may be a memory-mapped array.
        k: Code each signal by `omp` with so many atoms.
        key: The same key gives the same dictionary.
        atol: Code by `omp` to this norm of the residual. With k too, whichever is met first.
        lam: Code by `lasso` with this penalty, in place of k and `atol`.
        method: "online" codes one batch in each step (after Mairal et al. 2010). "ksvd" codes all
            signals in each step (Aharon, Elad and Bruckstein 2006), and holds their residuals.
        start: An m×n dictionary to begin with. The default is made from random signals.
        observed: Which entries of Y were measured, as for the solvers.
        steps: The default is 150, or 40 for "ksvd".
        batch_size: How many signals are coded at once. The default is 1024, or 4n if that is more.

    Returns:
        An m×n matrix with unit columns, and a `DictionaryLog`.

    >>> import jax, numpy as np, jaxsparse as js
    >>> Y = np.outer([1.0, -2.0, 3.0], [0.6, 0.8])
    >>> A, log = js.learn.dictionary(Y, 1, k=1, key=jax.random.key(0), progress=False)
    >>> np.allclose(abs(A[:, 0]), [0.6, 0.8], atol=1e-4)
    True
    """
    chosen = _METHODS[checks.choice("method", method, _METHODS)]
    floor = 0.0 if atol is None else float(checks.real_number("atol", atol, zero_allowed=False))
    signals, n = Signals(Y, observed, floor), checks.static_integer("n", n, 1)
    coder = Coder.of(k, atol, lam, signals, n)
    steps = checks.static_integer("steps", chosen.DEFAULT_STEPS if steps is None else steps, 1)
    if batch_size is None:
        batch_size = max(_LEAST_BATCH, _SIGNALS_PER_ATOM * n)
    batch_size = checks.static_integer("batch_size", batch_size, 1)
    rng = np.random.default_rng(np.asarray(jax.random.key_data(checks.random_key(key))))

    A, rows = first_atoms(start, signals, n, rng), []
    taken = chosen.steps_of(A, signals, coder, steps, batch_size, rng)
    for step in tqdm(taken, total=steps, unit="step", delay=1, disable=not progress):
        jax.block_until_ready(A)  # the step before, so that one runs while the next batch is read
        A = step.A
        rows.append(step[1:])
    errors, atoms, replaced = map(np.array, zip(*jax.device_get(rows), strict=True))
    if not atoms.any():
        raise ValueError(f"{'lam' if lam else 'atol'} is so large that every code is 0; lower it")
    return A, DictionaryLog(10 * np.log10(np.maximum(errors, 1e-35)), atoms, replaced)
