"""What `recover` says of its answer: in words, as JSON, and as a picture."""

import textwrap
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxsparse as js
from jaxsparse.basics.safe_writing import replacing
from jaxsparse.cli import inputs
from jaxsparse.cli.doubts import doubts, residual_shares
from jaxsparse.cli.recovery import Recovery

__all__: list[str] = []

_LISTED_ATOMS = 10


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
    share = f"{'at most ' * (not single)}{residual_shares(found, centred=False).max():.2g}"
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
