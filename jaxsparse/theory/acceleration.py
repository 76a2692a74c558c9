"""When `iht` takes the same steps with an index as without."""

import math
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxsparse.basics import checks
from jaxsparse.basics.checks import Data
from jaxsparse.basics.estimates import Estimate, wilson_interval
from jaxsparse.search import Index

_QUERIES = 200


class Agreement(NamedTuple):
    """A bound on the chance that an index changes no iterate.

    Attributes:
        epsilon: The share of the queries for which it missed one of the best k atoms.
        steps: After so many the support has settled, and a miss does no harm.
        probability: 1 − ε·steps, with the upper end of ε's interval, and at least 0.
    """

    epsilon: Estimate
    steps: int
    probability: float


def index_agreement(
    index: Index,
    x: Data,
    rate: float,
    key: PRNGKeyArray | None = None,
    *,
    queries: Data | None = None,
) -> Agreement:
    """Theorem 1 of the paper on accelerated recovery, with its ε measured for `index`.

    The theorem needs an ε that holds for every vector, so this is evidence and no proof.

    Args:
        x: The true signal. `iht` starts from 0.
        rate: That at which `iht` converges without an index, as `convergence` gives it.
        queries: Vectors like the residuals of a solve, as rows. By default 200 Gaussian ones.
    """
    if not isinstance(index, Index):
        raise TypeError(f"index must be one such as js.search.DCI(A), but is {index!r}")
    (m, n), signal = index.shape, np.asarray(checks.filled_array("x", x))
    if signal.shape != (n,) or not signal.any():
        raise ValueError(f"x must be {n} numbers that are not all 0, but has shape {signal.shape}")
    if not checks.real_number("rate", rate, zero_allowed=True) < 1:
        raise ValueError(f"rate must be below 1, but rate = {rate}")
    if queries is None:
        key = jax.random.key(0) if key is None else checks.random_key(key)
        queries = jax.random.normal(key, (_QUERIES, m), index.dtype)

    terms = np.abs(signal * np.asarray(index.norms))[signal != 0]  # on unit columns, as `iht` runs
    rows = np.atleast_2d(checks.as_array("queries", queries))
    misses = sum(index.recall(row, len(terms)) < 1 for row in rows)
    epsilon = Estimate(misses / len(rows), *wilson_interval(misses, len(rows)))
    fall = terms.min() / np.linalg.norm(terms)
    steps = 1 + (math.floor(math.log(fall) / math.log(rate)) if rate and fall else 0)
    return Agreement(epsilon, steps, max(1 - epsilon.high * steps, 0.0))
