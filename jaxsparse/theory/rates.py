"""How fast the papers say that a solver converges, and with which steps."""

import math
from typing import Literal, NamedTuple

from jaxtyping import PRNGKeyArray

from jaxsparse.basics import checks
from jaxsparse.basics.checks import Data
from jaxsparse.theory.isometry import MAX_SUPPORTS, Bounds, Survey

_COSAMP_DELTA, _COSAMP_RATE = 0.05, 0.26
_ERROR = "‖x̂ − x‖, with each entry times its column's norm"


class Convergence(NamedTuple):
    """Without noise, each step multiplies `quantity` by at most `rate`."""

    quantity: str
    rate: float
    exact_after: int | None = None  # steps, where the theorem gives a number

    def steps(self, reduction: float) -> int:
        """How many steps are sure to bring `quantity` down to this share of its first value."""
        share = float(checks.real_number("reduction", reduction, zero_allowed=False))
        if share >= 1 or self.rate == 0:
            return int(share < 1)
        count = math.ceil(math.log(share) / math.log(self.rate))
        return min(count, self.exact_after or count)


def convergence(
    solver: Literal["iht", "cosamp", "ompr", "htp"],
    A: Data,
    k: int,
    key: PRNGKeyArray | None = None,
    *,
    step: float | None = None,
    l: int | None = None,
    max_supports: int = MAX_SUPPORTS,
) -> Convergence | None:
    """The proven rate for every k-sparse x, or None if its condition cannot be certified.

    For `iht` at step 1 and `cosamp` it is that of Theorems 5.5 and 5.6 in Chi's lecture (2018). For
    `ompr` and `htp` it follows from Lemma 6 and inequality (5) of Jain, Tewari and Dhillon (2011),
    for a `step` within `ompr_steps`.

    >>> import numpy as np
    >>> convergence("cosamp", np.eye(8), 2).steps(1e-3)
    6
    """
    solver = checks.choice("solver", solver, ("iht", "cosamp", "ompr", "htp"))
    replaces = solver in ("ompr", "htp")
    if (step is None) == replaces or (l is not None and solver != "ompr"):
        raise TypeError("ompr takes step and l, and htp a step; iht and cosamp take neither")
    survey = Survey(A, k, key, max_supports, reach=3)
    if solver == "iht":
        rate = 2 * _delta(survey, 3 * k)
        return Convergence(_ERROR, rate) if rate < 1 else None
    if solver == "cosamp":
        certified = _delta(survey, 2 * k) <= _COSAMP_DELTA
        return Convergence(_ERROR, _COSAMP_RATE, 6 * (k + 1)) if certified else None

    size = float(checks.real_number("step", step, zero_allowed=False))
    swaps = k if solver == "htp" else _swaps(1 if l is None else l, k)
    allowed = _steps(survey, swaps)
    if allowed is None or not allowed.lower < size < allowed.upper:
        return None
    gain = min(4 * size * (1 - size) ** 2, 2 * (2 * size - 1 / (1 - _delta(survey, 2 * k))))
    return Convergence("‖y − Ax̂‖²", 1 - (1 / size - 1 / allowed.upper) * gain * swaps / k)


def ompr_steps(
    A: Data,
    k: int,
    key: PRNGKeyArray | None = None,
    *,
    l: int = 1,
    hashed: bool = False,
    max_supports: int = MAX_SUPPORTS,
) -> Bounds | None:
    """The open range of `step` in which `ompr` provably recovers, or None if none is certified.

    It is that of Theorems 4 and 5 of Jain, Tewari and Dhillon (2011), without noise and with it;
    l = k gives `htp`. With `hashed` it is that of their Theorem 12, for l = 1 and an LSH index.

    >>> import numpy as np
    >>> [round(end, 3) for end in ompr_steps(np.eye(4), 2)]
    [0.5, 1.0]
    """
    survey = Survey(A, k, key, max_supports, reach=2)
    if not checks.flag("hashed", hashed):
        return _steps(survey, _swaps(l, k))
    if l != 1:
        raise ValueError(f"the theorem for hashing is for l = 1, but l = {l}")
    least = 0.75 + _delta(survey, 2 * k)
    return Bounds(least, 1.0) if least < 1 else None


def _swaps(l: int, k: int) -> int:
    return min(checks.static_integer("l", l, 1), k)


def _delta(survey: Survey, order: int) -> float:
    """An upper bound that allows for rounding."""
    return survey.isometry(order).delta.upper + survey.rounding * order


def _steps(survey: Survey, l: int) -> Bounds | None:
    shortest, longest = 1 - _delta(survey, 2 * survey.k), 1 + _delta(survey, 2 * l)
    return Bounds(0.5 / shortest, 1 / longest) if longest < 2 * shortest else None
