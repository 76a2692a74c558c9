"""What `recover` says of its answer: in words, as JSON, and as a picture."""

import textwrap
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxsparse as js
from jaxsparse.basics.safe_writing import replacing
from jaxsparse.choosing import chance
from jaxsparse.cli import inputs
from jaxsparse.cli.recovery import Recovery

__all__: list[str] = []

_LISTED_ATOMS = 10
_ROUNDING = 1e-12
_POOR = 0.5  # of the norm of y, left in the residual
_MOST_JUDGED_ENTRIES = 2**24


def in_words(found: Recovery) -> str:
    problem, solution = found.problem, found.solution
    single = len(problem.signals) == 1
    shown = jax.tree.map(lambda leaf: leaf[0], solution) if single else solution
    lines = [*problem.notes, f"{found.solver} on a {problem.A.shape[0]}×{problem.n} matrix"]
    if found.choice is not None:
        low, high = (extreme(_chosen(found)) for extreme in (min, max))
        most = np.flatnonzero(np.isfinite(found.choice.scores).any(axis=0))[-1] - (
            found.intercepts is not None
        )
        lines.append(
            f"Chose k = {low}{f' to {high}' * (low < high)} out of 0 to {most}: the size of the "
            "fit that noise alone is least likely to give."
        )
    share = f"{'at most ' * (not single)}{_shares(found, centred=False).max():.2g}"
    lines += [repr(shown), f"The residual is {share} of the norm of y."]
    if single and found.intercepts is not None:
        lines.append(f"The intercept, which counts as the last atom, is {found.intercepts[0]:.6g}.")
    used = solution.mask & (solution.indices < problem.n)
    if single and used.any():
        atoms, values = solution.indices[used], solution.values[used]
        names = problem.atom_names if problem.basis is None else None
        kind = "terms" if problem.basis is None else "coefficients in the basis"
        lines.append(f"The largest {kind}, with atoms counted from 0:")
        for i in np.argsort(-abs(values), kind="stable")[:_LISTED_ATOMS]:
            name = f"  {names[atoms[i]]!r}" if names else ""
            lines.append(f"  {atoms[i]:>{len(str(problem.n))}}  {values[i]: .6g}{name}")
    return "\n".join([*lines, *(textwrap.fill(doubt, 96) for doubt in doubts(found))])


def as_dict(found: Recovery) -> dict[str, Any]:
    problem, solution = found.problem, found.solution
    signals = [
        {
            "status": js.Status(solution.status[i]).name,
            "num_steps": int(solution.num_steps[i]),
            "residual_norm": _number(solution.residual_norm[i]),
            "support": sorted(j for j in solution.indices[i][mask].tolist() if j < problem.n),
        }
        for i, mask in enumerate(solution.mask)
    ]
    for key, values in (("k", _chosen(found)), ("intercept", found.intercepts)):
        for signal, value in zip(signals, [] if values is None else values, strict=False):
            signal[key] = value if key == "k" else _number(value)
    return {
        "solver": found.solver,
        "shape": [int(problem.A.shape[0]), int(problem.n)],
        "dtype": str(solution.values.dtype),
        "ok": bool(solution.ok.all()),
        "signals": signals,
        "read": problem.notes,
        "doubts": doubts(found),
    }


def doubts(found: Recovery) -> list[str]:
    """What a finished solve does not show: that it may have explained little, or only noise."""
    problem, choice, count = found.problem, found.choice, len(found.problem.signals)
    shares, given = _shares(found, centred=True), np.asarray(found.solution.ok)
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


def plot(found: Recovery, path: Path) -> None:
    from matplotlib.figure import Figure

    problem, coefficients = found.problem, found.coefficients[[0]].toarray()[0]
    x, y = inputs.dense(found.x(slice(1)), np.inf)[0], problem.signals[0]
    shown, label = (np.abs, "modulus") if np.iscomplexobj(x) else (np.asarray, "value")
    panels = 2 + (found.choice is not None)
    figure = Figure(figsize=(9, 2.5 * panels), layout="constrained")
    top, middle, *rest = figure.subplots(panels)
    colour, used = js.plot.style(0)["color"], np.flatnonzero(x)
    top.axhline(0, color="0.7", linewidth=1)
    if problem.basis is None:
        top.vlines(used, 0, shown(x[used]), colour, linewidth=1)
        top.plot(used, shown(x[used]), "o", color=colour, markersize=4)
    else:
        top.plot(shown(x), color=colour, linewidth=1)
    top.set(xlabel="entry", ylabel=label, xlim=(-1, x.size), title=f"x from {found.solver}")
    y = y if problem.observed is None else np.where(problem.observed[0], y, np.nan)
    middle.plot(shown(y), color="0.7", linewidth=3, label="y")
    middle.plot(shown(problem.A @ coefficients), color=colour, linewidth=1, label="fit")
    middle.set(xlabel="measurement", ylabel=label)
    js.plot.legend(middle, loc="upper left", bbox_to_anchor=(1, 1))
    for ax in rest:
        scores = found.choice.scores[0, int(found.intercepts is not None) :]
        js.plot.choice(js.Choice(**vars(found.choice) | {"scores": scores}), ax)
    with replacing(path) as draft:
        figure.savefig(draft, format="png", dpi=110)


def _chosen(found: Recovery) -> Any:
    return (
        None if found.choice is None else (found.choice.k - (found.intercepts is not None)).tolist()
    )


def _number(value: Any) -> Any:
    if not np.isfinite(value):
        return None
    return [float(value.real), float(value.imag)] if np.iscomplexobj(value) else float(value)


def _seen(found: Recovery) -> np.ndarray:
    observed = found.problem.observed
    return np.broadcast_to(True if observed is None else observed, found.problem.signals.shape)


def _shares(found: Recovery, centred: bool) -> np.ndarray:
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
