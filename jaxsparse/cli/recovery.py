"""A solve for the command line, and the x that it gives."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy.sparse
from tqdm import tqdm

import jaxsparse as js
from jaxsparse import solvers
from jaxsparse.basics import checks
from jaxsparse.cli import inputs
from jaxsparse.cli.problem import Problem
from jaxsparse.files.writing import DELIMITERS

__all__: list[str] = []

_BATCH = 512  # signals between two updates of the progress bar


@dataclass(frozen=True)
class Recovery:
    solver: str
    problem: Problem
    solution: Any  # a `Solution` of NumPy arrays
    choice: Any  # a `Choice`, if k was chosen

    @staticmethod
    def of(
        solver: str,
        problem: Problem,
        options: dict[str, Any],
        chooses: bool,
        max_size: float,
        progress: bool,
    ) -> "Recovery":
        _check_options(solver, options)
        A, signals, observed = problem.A, problem.signals, problem.observed
        if solver == "vamp":
            A = inputs.dense(A, max_size)
        if problem.column_means is not None:
            options = _with_intercept(options, problem.n)
        joint = solver == "somp" or options.get("joint")
        if observed is not None and (observed == observed[0]).all():
            options, observed = options | {"observed": observed[0]}, None
        count = 1 if joint else -(-len(signals) // _BATCH)
        size = -(-len(signals) // count)  # equal batches compile once
        solutions, choices, hidden = [], [], not progress or count == 1
        with jax.enable_x64(True), tqdm(total=len(signals), unit="signal", disable=hidden) as bar:
            matrix = js.operators.as_operator(A) if scipy.sparse.issparse(A) else checks.matrix(A)
            for rows in np.split(np.arange(count * size).clip(max=len(signals) - 1), count):
                own = options if observed is None else options | {"observed": observed[rows]}
                if chooses:
                    choices.append(
                        choice := js.choose_k(matrix, signals[rows], **_for_choosing(own))
                    )
                    found = _with_chosen_k(solver, matrix, signals[rows], choice, own)
                else:
                    found = solvers.named(solver)(matrix, signals[rows], **own)
                solutions.append(jax.device_get(found))
                bar.update(min(size, bar.total - bar.n))
        solution = _joined(solutions, len(signals))
        fields = {
            name: np.concatenate([vars(c)[name] for c in choices])[: len(signals)]
            for name in ("k", "scores", "significant", "at_limit")
            if choices
        }
        return Recovery(
            solver, problem, solution, js.Choice(solution=solution, **fields) if choices else None
        )

    @property
    def coefficients(self) -> Any:
        """Sparse, with a row for each signal and a column for each of the solver's atoms."""
        rows, slots = np.nonzero(mask := self.solution.mask)
        where = (rows, self.solution.indices[rows, slots])
        return scipy.sparse.csr_array(
            (self.solution.values[mask], where), (len(mask), self.solution.n)
        )

    @property
    def intercepts(self) -> np.ndarray | None:
        means = self.problem.column_means
        return None if means is None else self.coefficients @ np.append(-means, 1)

    def x(self, rows: slice = slice(None)) -> Any:
        """In the domain of A's file. It is sparse unless there is a basis."""
        coefficients = self.coefficients[rows, : self.problem.n]
        if self.problem.basis is None:
            return coefficients
        with jax.enable_x64(True):
            return np.asarray(self.problem.basis.mv(coefficients.toarray()))

    def write(self, path: Path) -> str:
        """Write x as Y lay. Returns a note for a text file."""
        problem, x = self.problem, self.x()
        atoms, signals = problem.atom_names, problem.signal_names
        x = x if path.suffix.lower() == ".mtx" else inputs.dense(x, np.inf)
        if len(problem.signals) == 1 and path.suffix.lower() in (".npy", ".npz"):
            js.files.write(path, x[0])
        elif problem.as_columns:
            js.files.write(path, x.T, row_names=atoms, column_names=signals)
        else:
            js.files.write(path, x, row_names=signals, column_names=atoms)
        if path.suffix.lower() not in DELIMITERS:
            return ""
        rows, columns = x.shape[::-1] if problem.as_columns else x.shape
        return f" ({rows}×{columns}, {'with names' if atoms or signals else 'no header'})"

    def check(self) -> None:
        failed, count = np.flatnonzero(~np.asarray(self.solution.ok)), len(self.problem.signals)
        if failed.size:
            status = js.Status(self.solution.status[failed[0]])
            which = f"{failed.size} of {count} solves failed, first signal {failed[0]}"
            start = which if count > 1 else "the solve failed"
            raise ValueError(f"{start} with {status.name}: {status.message}")


def _check_options(solver: str, options: dict[str, Any]) -> None:
    known = solvers.option_names(solver)
    for key in options:
        if key not in known:
            raise ValueError(f"{solver} has no option {key}; it has {', '.join(known)}")


def _with_intercept(options: dict[str, Any], n: int) -> dict[str, Any]:
    """The column of ones is atom n. It is kept, and the user's k does not count it."""
    kept = np.asarray(js.extend.positions("keep", options.get("keep", []), n))
    changed: dict[str, Any] = {"keep": np.append(kept, n)}
    changed |= {key: options[key] + 1 for key in ("k", "max_k") if key in options}
    if "groups" in options:
        groups = js.extend.Groups.of(options["groups"], n)
        changed["groups"] = np.append(groups.labels, groups.count)
    changed |= {
        key: [*options[key], 0] for key in ("lam", "weights", "x0") if np.ndim(options.get(key, 0))
    }
    return options | changed


def _for_choosing(options: dict[str, Any]) -> dict[str, Any]:
    return {key: options[key] for key in ("max_k", "keep", "observed") if key in options}


def _with_chosen_k(
    solver: str, A: Any, signals: np.ndarray, choice: Any, options: dict[str, Any]
) -> Any:
    if solver == "omp" and len(_for_choosing(options)) == len(options):
        return choice.solution
    observed: Any = options.get("observed")
    room = {"max_k": int(choice.k.max(initial=1))}

    def solve(y: Any, k: Any, observed: Any) -> Any:
        return solvers.named(solver)(A, y, k, **options | room | {"observed": observed})

    return jax.vmap(solve, (0, 0, 0 if np.ndim(observed) == 2 else None))(
        signals, choice.k, observed
    )


def _joined(solutions: list[Any], count: int) -> Any:
    """Where k was chosen, batches differ in their number of slots."""

    def joined(*leaves: np.ndarray) -> np.ndarray:
        shape = np.max([leaf.shape for leaf in leaves], axis=0)
        padded = [np.pad(leaf, [(0, more) for more in shape - leaf.shape]) for leaf in leaves]
        return np.concatenate(padded)[:count]

    return jax.tree.map(joined, *solutions)
