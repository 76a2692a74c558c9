"""When a solve that finished has explained little of y, or only noise."""

import numpy as np

from jaxsparse.choosing import chance
from jaxsparse.cli import inputs
from jaxsparse.cli.recovery import Recovery

__all__: list[str] = []

_ROUNDING = 1e-12
_POOR = 0.5  # of the norm of y, left in the residual
_MOST_JUDGED_ENTRIES = 2**24


def doubts(found: Recovery) -> list[str]:
    """What a finished solve does not show: that it may have explained little, or only noise."""
    problem, choice, count = found.problem, found.choice, len(found.problem.signals)
    shares, given = residual_shares(found, centred=True), np.asarray(found.solution.ok)
    given = given & (shares > _ROUNDING) | (
        given & (found.solution.mask.sum(axis=1) > (found.intercepts is not None))
    )
    by_chance = given & ~(_beats_chance(found, shares) if choice is None else choice.significant)
    ideas = ["check that A and y belong together, with their rows in one order"]
    ideas += ["try --intercept if y has an offset"] * (problem.column_means is None)
    ideas += ["try --basis dct or db4 if x is smooth"] * (problem.basis is None)
    ideas.append(
        "try another -k or none" if choice is None else "try --solver vamp if x has many non-zeros"
    )
    ideas += [f"pass -k {problem.n} to use every column"] * (
        choice is not None and problem.n <= problem.A.shape[0]
    )
    advice = "; ".join(ideas)
    findings = [
        (~_seen(found).any(axis=1), "nothing was measured, so x is 0"),
        (
            by_chance,
            f"the fit is no better than chance, since noise could be fitted as well: {advice}",
        ),
        (
            given & ~by_chance & (shares > _POOR),
            f"the fit is poor, with over half of y left: {advice}",
        ),
        (
            False if choice is None else choice.at_limit & ~by_chance,
            "the largest k was the best, so x may not be sparse; raise it by --option max_k=K",
        ),
    ]
    return [
        f"Note: {f'for {np.sum(flags)} of {count} signals ' * (count > 1)}{words}."
        for flags, words in findings
        if np.any(flags)
    ]


def _seen(found: Recovery) -> np.ndarray:
    observed = found.problem.observed
    return np.broadcast_to(True if observed is None else observed, found.problem.signals.shape)


def residual_shares(found: Recovery, centred: bool) -> np.ndarray:
    """Each residual over the norm of its y, or of what an intercept alone would leave."""
    signals, seen = found.problem.signals * 1.0, _seen(found)
    if centred and found.intercepts is not None:
        signals = seen * (
            signals - signals.sum(axis=1, keepdims=True) / seen.sum(axis=1, keepdims=True).clip(1)
        )
    sizes = np.hypot.reduce(np.abs(signals), axis=1)
    return np.where(sizes > 0, found.solution.residual_norm / np.where(sizes > 0, sizes, 1), 0)


def _beats_chance(found: Recovery, shares: np.ndarray) -> np.ndarray:
    """Whether the fit does, or failing that the fit on its largest terms."""
    problem, solution, seen = found.problem, found.solution, _seen(found)
    dtype, free = solution.values.dtype, int(problem.column_means is not None)

    def judged(i: int) -> bool:
        atoms = solution.indices[i][solution.mask[i] & (solution.indices[i] < problem.n)]
        m, n = seen[i].sum() - free, problem.n
        if 0 < atoms.size < m:
            energies = np.append(np.ones(atoms.size), shares[i] ** 2)
            if chance.log_chances(energies, m, n, dtype)[-1] < chance.SIGNIFICANT:
                return True
        if atoms.size == n or m * atoms.size > _MOST_JUDGED_ENTRIES:
            return True  # nothing was chosen, or judging would take longer than solving
        values = solution.values[i][solution.mask[i] & (solution.indices[i] < n)]
        chosen = np.append(np.arange(n, n + free), atoms)
        columns = (
            inputs.dense(problem.A.tocsc()[:, chosen], np.inf)
            if hasattr(problem.A, "tocsc")
            else problem.A[:, chosen]
        )
        columns = columns[seen[i]].astype(np.result_type(dtype, float))
        terms = np.abs(values) * np.linalg.norm(columns[:, free:], axis=0)
        order = np.append(np.arange(free), free + np.argsort(-terms)[: max(m - 1, 0)])
        fits = chance.Fits.of(chosen[order], columns[:, order], problem.signals[i][seen[i]], 1e-6)
        return bool(
            chance.log_chances(fits.energies()[free:], m, n, dtype).min() < chance.SIGNIFICANT
        )

    return np.array([bool(solution.ok[i]) and judged(i) for i in range(len(shares))])
