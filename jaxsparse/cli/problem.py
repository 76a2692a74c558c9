"""From the two files of `recover` to the A and the signals that a solver gets."""

import argparse
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

import jaxsparse as js
from jaxsparse.cli import inputs

__all__: list[str] = []

Names = list[str] | None


@dataclass(frozen=True)
class Problem:
    A: Any  # times any basis, and with a last column of ones for an intercept
    signals: np.ndarray  # one in each row, with 0 where nothing was observed
    observed: np.ndarray | None
    as_columns: bool  # how the signals lay in their file
    atom_names: Names
    signal_names: Names
    notes: list[str]  # on how the files were read
    basis: Any = None
    column_means: np.ndarray | None = None  # which `--intercept` took out of A

    @property
    def n(self) -> int:
        """The number of unknowns, besides an intercept."""
        return self.A.shape[1] - (self.column_means is not None)

    @staticmethod
    def of(arguments: argparse.Namespace) -> "Problem":
        (A, about_A), (y, about_y) = (inputs.read(arguments, role) for role in "Ay")
        if y.column_names == ["0"] and len(y.values) == A.values.shape[0] - 1:
            # What looked like the header that pandas writes is a first measurement of 0.
            y, about_y = inputs.read(
                argparse.Namespace(**vars(arguments) | {"no_header": ["y"]}), "y"
            )
        Y, notes = inputs.dense(y.values, arguments.max_size), [about_A, about_y]
        try:
            as_columns = _are_columns(A.values.shape, Y.shape, arguments.signals)
        except ValueError as error:
            raise ValueError(f"{error} ({'. '.join(notes)})") from None
        signals = Y.reshape(len(Y), -1).T if as_columns else Y
        labels, names = (y.row_names, y.column_names)[:: 1 if as_columns else -1]
        if A.row_names and labels and A.row_names != labels and not arguments.ignore_labels:
            order = _order(A.row_names, labels)
            signals = signals if order is None else signals[:, order]
            paired = (
                "position, since the labels of one file only count"
                if order is None
                else "label; --ignore-labels would pair them by position"
            )
            notes.append(f"The rows of A and y were paired by {paired}.")
        observed = ~np.isnan(signals) if arguments.missing and np.isnan(signals).any() else None
        if observed is not None:
            notes.append(f"{(~observed).sum()} of {observed.size} entries of y were not measured.")
            signals = np.where(observed, signals, 0)
        problem = Problem(
            A.values,
            signals,
            observed,
            as_columns,
            _telling(A.column_names),
            _telling(names),
            notes,
        )
        if arguments.basis:
            problem = problem._in_basis(arguments.basis, arguments.max_size)
        return problem._with_intercept(arguments.max_size) if arguments.intercept else problem

    def _in_basis(self, name: str, max_size: float) -> "Problem":
        import jax

        n, operators = self.A.shape[1], js.operators
        try:
            basis = operators.PartialDCT(n).H if name == "dct" else operators.Wavelet(n, name)
        except ValueError as error:
            raise ValueError(
                f"--basis must be dct or a wavelet that suits n = {n}: {error}"
            ) from None
        with jax.enable_x64(True):  # a real basis turns each row of A as it would a signal
            return replace(
                self, A=np.asarray(basis.rmv(inputs.dense(self.A, max_size))), basis=basis
            )

    def _with_intercept(self, max_size: float) -> "Problem":
        A = inputs.dense(self.A, max_size)
        means = A.mean(axis=0, dtype=np.result_type(A, float))
        dtype = A.dtype if A.dtype.kind in "fc" else float
        # The mean of a constant column is rounded too, which must not become an atom.
        varies = np.abs(A - means).max(axis=0) > 8 * np.finfo(dtype).eps * np.abs(A).max(axis=0)
        centred = np.column_stack([(A - means) * varies, np.ones(len(A))]).astype(dtype)
        return replace(self, A=centred, column_means=means)


def _are_columns(A: tuple[int, int], Y: tuple[int, ...], said: str | None) -> bool:
    m, n = A
    if n == 1 and len(Y) == 2 and min(Y) > 1:
        raise ValueError(f"A is one column and Y is {Y[0]}×{Y[1]}; are the two files swapped?")
    fits = {"columns": Y[0] == m, "rows": len(Y) == 2 and Y[1] == m}
    if said and len(Y) == 2:
        fits = {said: fits[said]}
    if not any(fits.values()):
        mend = "; if A's file has the atoms as rows, pass --transpose" if n in Y else ""
        along = f" along its {said}" if said else ""
        needs = f"A is {m}×{n}, so a signal needs {m} entries{along}"
        raise ValueError(f"{needs}, but Y is {'×'.join(map(str, Y))}{mend}")
    if sum(fits.values()) == 2 and m > 1:
        raise ValueError(
            f"Y is square, {m}×{m}, so its signals may be columns or rows; pass --signals columns "
            "or --signals rows"
        )
    return fits.get("columns", False)


def _order(wanted: list[str], given: list[str]) -> list[int] | None:
    """Where each of A's labels stands in y, or None if the labels of one say nothing."""
    places = {label: place for place, label in enumerate(given)}
    if len(places) == len(given) and set(wanted) == set(places):
        return [places[label] for label in wanted]
    if _telling(wanted) is None or _telling(given) is None:
        return None
    lacking = next((label for label in wanted if label not in places), None)
    cause = (
        "they repeat, and stand in another order" if lacking is None else f"y has no {lacking!r}"
    )
    raise ValueError(
        f"the rows of A and y cannot be paired by their labels: {cause}; mend the labels, or pass "
        "--ignore-labels to pair them by position"
    )


def _telling(names: Names) -> Names:
    """None for names that only count."""
    counts = ([str(i + first) for i in range(len(names or []))] for first in (0, 1))
    return None if any(names == count for count in counts) else names
