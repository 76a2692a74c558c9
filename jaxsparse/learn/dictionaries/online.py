"""Dictionary learning in mini-batches, after Mairal, Bach, Ponce and Sapiro (2010).

Each step codes a batch, and moves every atom down the gradient of the error, divided by a running
sum of its squared coefficients. That sum forgets less and less, so the moves get shorter.
"""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from jaxsparse.basics.numerics import matmul, squared
from jaxsparse.learn.dictionaries.atoms import Coder, Step, renewed, sums_by_atom, with_unit_columns
from jaxsparse.learn.dictionaries.signals import Batch, Signals

DEFAULT_STEPS = 150
_LAST_STEP_SIZE = 0.05  # the first is 1
_STEPS_BETWEEN_RENEWALS = 10
_LEAST_LOAD = 1e-6  # as a share of the median, so that an atom that is hardly used stays finite


def steps_of(
    A: Array, signals: Signals, coder: Coder, steps: int, batch_size: int, rng: np.random.Generator
) -> Iterator[Step]:
    (m, n), real = A.shape, np.finfo(A.dtype).dtype
    loads = np.zeros((1 if signals.observed is None else m, n), real)
    recent = nothing = np.zeros(n, real)
    for step in range(1, steps + 1):
        memory = real.type(1 - _LAST_STEP_SIZE ** ((step - 1) / steps) ** 2)
        batch = signals.drawn(rng, batch_size)
        result, loads, recent, residuals = _step(A, loads, recent, batch, coder, memory)
        if (steps - step) % _STEPS_BETWEEN_RENEWALS == 0 and step >= min(
            steps, _STEPS_BETWEEN_RENEWALS
        ):
            A, replaced = renewed(result.A, recent, residuals, step / steps)
            result, recent = result._replace(A=A, replaced=replaced), nothing
        A = result.A
        yield result


@jax.jit
def _step(
    A: Inexact[Array, "m n"],
    loads: Float[Array, "#m n"],
    recent: Float[Array, " n"],  # the mean loads since the last renewal
    batch: Batch,
    coder: Coder,
    memory: Float[Array, ""],
) -> tuple[Step, Array, Array, Array]:
    codes, residuals = coder(A, batch)
    weights = jnp.asarray(batch.weights)
    rows = weights[:, None] if batch.observed is None else weights[:, None] * batch.observed
    new_loads = sums_by_atom(codes, squared, rows)
    loads = memory * loads + new_loads
    pull = sums_by_atom(codes, jnp.conj, rows * residuals)
    pull -= A * (A.conj() * pull).sum(axis=0, keepdims=True)  # an atom keeps its length
    divisor = loads + _LEAST_LOAD * jnp.median(loads.max(axis=0))
    A = with_unit_columns(A + pull / jnp.where(divisor > 0, divisor, 1))

    recent += new_loads.mean(axis=0) / _STEPS_BETWEEN_RENEWALS
    error = (rows * squared(residuals)).sum() / (rows * squared(jnp.asarray(batch.Y))).sum()
    atoms = matmul(weights, codes.mask.sum(axis=1, dtype=weights.dtype)) / weights.sum()
    return Step(A, error, atoms, 0), loads, recent, residuals * jnp.sqrt(weights)[:, None]
