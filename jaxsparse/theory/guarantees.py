"""A matrix and a k, held against each recovery condition in our papers."""

import math
import textwrap
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np
from jaxtyping import PRNGKeyArray

from jaxsparse.basics import checks
from jaxsparse.basics.checks import Data
from jaxsparse.theory import supports
from jaxsparse.theory.isometry import MAX_SUPPORTS, Bounds, Survey

Verdict = Literal["holds", "fails", "cannot be certified"]

_CHI = "Chi's lecture (2018)"
_OMPR = "Jain, Tewari and Dhillon (2011)"
_ROMP = "Needell and Vershynin (2009)"
_NORMS = "ε bounds norms, not their squares"
_SIGNS_ONLY = "every non-zero of x is ±1"
_SUSPECTS = 4  # supports whose ERC is tried; each is a pass over A
_ERC_COST = 20  # of trying one support, in eigenvalue problems


@dataclass(frozen=True)
class Condition:
    """A sufficient condition, `quantity` < `limit`, and what is known of the quantity."""

    solver: str
    quantity: str
    limit: float
    value: Bounds
    verdict: Verdict
    source: str
    side_conditions: str

    def __str__(self) -> str:
        lower, upper = (f"{end:.3g}" for end in self.value)
        value = lower if lower == upper else f"between {lower} and {upper}"
        note = f"{self.source}." + (
            f" Given: {self.side_conditions}." if self.side_conditions else ""
        )
        needs = f"Needs {self.quantity} < {self.limit:.3g}; it is {value}."
        headline = f"{self.solver}: {self.verdict}. {needs}"
        return f"{headline}\n{textwrap.indent(textwrap.fill(note, 92), '    ')}"


@dataclass(frozen=True, repr=False)
class Report:
    """Every condition for one matrix and one k. It prints in words."""

    m: int
    n: int
    k: int
    coherence: float
    conditions: tuple[Condition, ...]

    def __repr__(self) -> str:
        return "\n".join(
            [
                f"Recovery of every {self.k}-sparse x without noise, from a {self.m}×{self.n} "
                f"matrix with normalised columns and coherence μ = {self.coherence:.3g}.",
                "These conditions are sufficient only: solvers often succeed where they fail.\n",
                *map(str, self.conditions),
                "\nTo see how far solvers really get, run Monte Carlo trials on this matrix:",
                "    import jax, jaxsparse as js",
                f"    js.montecarlo.success_rate(js.omp, jax.random.key(0), {self.m}, {self.n}, "
                f"{self.k}, matrix=A)",
            ]
        )


def guarantees(
    A: Data,
    k: int,
    key: PRNGKeyArray | None = None,
    *,
    support: Data | None = None,
    l: int = 1,
    max_supports: int = MAX_SUPPORTS,
) -> Report:
    """Which solvers are proven to recover every k-sparse x from the normalised columns of A.

    A condition "holds" if an upper bound meets it, and "fails" if some support breaks it. Where
    neither is shown, or only within rounding, it "cannot be certified". With `support`, the exact
    recovery condition is judged for that support alone. `l` is that of `ompr` and `two_stage`.
    `key` and `max_supports` are as in `rip_constant`.

    >>> import numpy as np
    >>> {condition.verdict for condition in guarantees(np.eye(8), 2).conditions}
    {'holds'}
    """
    survey = Survey(A, k, key, max_supports, reach=4)
    k, l = survey.k, min(checks.static_integer("l", l, 1), survey.k)
    chosen = None if support is None else np.asarray(checks.indices("support", support, survey.n))
    if chosen is not None and len(chosen) != k:
        raise ValueError(f"support has {len(chosen)} atoms, but k = {k}")

    def condition(
        solver: str, quantity: str, limit: float, value: Bounds, source: str, given: str = ""
    ) -> Condition:
        rounding = survey.rounding * (4 * k + limit)
        verdict: Verdict = "cannot be certified"
        if value.upper + rounding < limit:
            verdict = "holds"
        elif value.lower - rounding > limit:
            verdict = "fails"
        return Condition(solver, quantity, limit, value, verdict, source, given)

    conditions = (condition(*row) for row in _table(survey, chosen, l))
    return Report(survey.m, survey.n, k, survey.babel(1), tuple(conditions))


def _table(
    survey: Survey, support: supports.Supports | None, l: int
) -> Iterator[tuple[str, str, float, Bounds, str, str]]:
    """Solver, quantity, limit, value, source and side conditions."""
    k = survey.k

    def delta(order: int) -> Bounds:
        return survey.isometry(order).delta

    # A zero column hides its coefficient, however incoherent the others are.
    mu = Bounds(math.inf, math.inf) if survey.has_zero_column else Bounds(*[survey.babel(1)] * 2)
    equal_sizes = "the non-zeros are of equal size; otherwise min|xᵢ|/‖x‖₁ > 2μ/(1 + μ)"
    yield "ost", "μ", 1 / (2 * k - 1), mu, f"{_CHI}, Theorem 5.1", equal_sizes
    yield "omp", "μ", 1 / (2 * k - 1), mu, f"Tropp (2004), in {_CHI}, Theorem 5.3", ""
    yield (
        "omp",
        "the ERC of every support" if support is None else "the ERC",
        1,
        _erc(survey, support),
        f"Tropp (2004), in {_CHI}, Theorem 5.2",
        "" if support is None else "x lies on the given support",
    )
    source = f"Davenport and Wakin (2010), in {_CHI}, Theorem 5.4"
    yield "omp", "δ(k + 1)", 1 / (3 * k**0.5), delta(k + 1), source, ""

    alpha, beta = survey.isometry(2 * k)
    yield (
        "romp",
        "ε(2k)",
        0.03 / math.log(max(k, 2)) ** 0.5,
        _in_norms(survey, 2 * k),
        f"{_ROMP}, Theorem 1.3",
        f"{_NORMS}; the limit 0.03/√log k is taken at k ≥ 2",
    )
    source = f"Blumensath and Davies (2009), in {_CHI}, Theorem 5.5"
    yield "iht", "δ(3k)", 0.5, delta(3 * k), source, "step=1"
    yield (
        "iht",
        "β(2k)/α(2k)",
        1.5,
        Bounds(_ratio(beta.lower, alpha.upper), _ratio(beta.upper, alpha.lower)),
        "Blumensath and Davies, in the notes on greedy pursuit",
        "β ≤ 1/step ≤ 1.5α, as `iht_steps` gives",
    )
    source = f"Needell and Tropp (2008), in {_CHI}, Theorem 5.6"
    yield "cosamp", "δ(2k)", 0.05, delta(2 * k), source, ""
    yield "cosamp", "δ(4k)", 0.35, delta(4 * k), f"{_OMPR}, Corollary 9", _SIGNS_ONLY
    yield "subspace_pursuit", "δ(3k)", 0.35, delta(3 * k), f"{_OMPR}, Corollary 10", _SIGNS_ONLY
    steps = "step·(1 + δ(2k)) < 1 and step·(1 − δ(2k)) > ½"
    yield "htp", "δ(2k)", 1 / 3, delta(2 * k), f"{_OMPR}, Corollary 7", steps
    source = f"{_OMPR}, Theorems 4 and 5 at l = {l}"
    if l == 1:
        source += "; Theorems 1 and 2 are their case δ(2k) < 0.499, δ(2) < 0.002"
    yield (
        "ompr",
        f"δ(2k) + δ({2 * l})/2",
        0.5,
        Bounds(
            *(ours + swapped / 2 for ours, swapped in zip(delta(2 * k), delta(2 * l), strict=True))
        ),
        source,
        f"step·(1 + δ({2 * l})) < 1 and step·(1 − δ(2k)) > ½, as `ompr_steps` gives. With noise e, "
        "the residual falls to a multiple of ‖e‖",
    )
    hashing = "l = 1, an LSH index that finds near neighbours, and ¾ + δ(2k) < step < 1"
    yield "ompr with hashing", "δ(2k)", 0.25, delta(2 * k), f"{_OMPR}, Theorem 12", hashing
    source = f"{_OMPR}, Theorem 8 at l = {l}"
    yield "two_stage", f"δ(2k + {l})", 0.35, delta(2 * k + l), source, _SIGNS_ONLY
    source = f"Candès and Tao, in {_ROMP}, Theorem 1.2"
    yield "basis_pursuit", "ε(3k)", 0.2, _in_norms(survey, 3 * k), source, _NORMS
    source = f"Candès (2008), quoted in {_ROMP} after Theorem 1.2"
    yield "basis_pursuit", "δ(2k)", 2**0.5 - 1, delta(2 * k), source, ""


def _in_norms(survey: Survey, order: int) -> Bounds:
    alpha, beta = survey.isometry(order)
    return Bounds(
        max(1 - alpha.upper**0.5, beta.lower**0.5 - 1),
        max(1 - alpha.lower**0.5, beta.upper**0.5 - 1),
    )


def _ratio(beta: float, alpha: float) -> float:
    return beta / alpha if alpha > 0 else math.inf


def _erc(survey: Survey, support: supports.Supports | None) -> Bounds:
    k = survey.k
    if support is not None:
        return Bounds(*supports.erc_bounds(survey.columns, support[None]))
    alpha = survey.isometry(k).alpha
    if alpha.upper <= survey.rounding**2:
        return Bounds(math.inf, math.inf)
    if alpha.lower > 1e-12 and supports.enumerable(survey.n, k, survey.max_supports // _ERC_COST):
        batches = supports.every_support(survey.n, k, k * max(survey.m, survey.n))
        return Bounds(
            *map(max, zip(*(supports.erc_bounds(survey.columns, b) for b in batches), strict=True))
        )
    # Dropping one atom from k + 1 nearly dependent ones leaves a support that nearly spans it.
    near_dependent = survey.worst_supports(min(k + 1, survey.n), 0)[0]
    lower = supports.erc_bounds(survey.columns, near_dependent[:_SUSPECTS, :k])[0]
    lower = max(lower, survey.babel(1)) if k == 1 else lower
    slack = 1 - survey.babel(k - 1)
    return Bounds(lower, max(survey.babel(k) / slack, lower) if slack > 0 else math.inf)
