"""Basis pursuit, with or without noise."""

from typing import Any, Unpack

from jaxsparse import extend as ex
from jaxsparse.extend import Data, Linear, Real
from jaxsparse.operators import Operator
from jaxsparse.solvers.convex.common import ConvexOptions, Pursuit, gap_tol_of, suits_an_active_set
from jaxsparse.solvers.convex.exact import ExactPursuit
from jaxsparse.solvers.convex.splitting import SplittingPursuit


def basis_pursuit(
    A: Linear,
    y: Data,
    sigma: Real = 0.0,
    weights: Data | None = None,
    nonnegative: bool = False,
    groups: Data | ex.Groups | None = None,
    **options: Unpack[ConvexOptions],
) -> ex.Solution:
    """Minimise Σ weights·|x| subject to ‖Ax − y‖₂ ≤ sigma, with the columns of A as they are.

    `CONVERGED` means that x is feasible and optimal, to a duality gap of `gap_tol` times the
    objective. Where rounding leaves that in doubt, the status is `INACCURATE`. So it is if no x
    meets the constraint, except for plain Ax = y: that is then solved among the least-squares
    fits, and is `STATIONARY`.

    Args:
        sigma: The norm of the noise, which is about √m times its standard deviation.
        weights: One for each atom. An atom with 0 is free.
        nonnegative: Whether x ≥ 0. The data must be real.

    >>> import numpy as np, jaxsparse as js
    >>> js.basis_pursuit([[1.0, 0.0, 1.0], [0.0, 1.0, 1.0]], [2.0, 2.0]).x.round(4).tolist()
    [0.0, 0.0, 2.0]
    >>> js.basis_pursuit(np.eye(2), [3.0, 10.0], sigma=5.0).x.round(4).tolist()
    [0.0, 6.0]
    """
    A, y = ex.matrix_and_signals(A, y)
    penalty = ex.Penalty(
        ex.weights_by_atom("weights", 1.0 if weights is None else weights, A.shape[1], groups),
        nonnegative=ex.sign_constraint(nonnegative, A, y),
    )
    radius, stored = ex.optional_parameter("sigma", sigma), not isinstance(A, Operator)
    algorithm: Pursuit
    if suits_an_active_set(A, y, groups, operators_too=True):
        algorithm = ExactPursuit(penalty, gap_tol_of(options), radius, stored)
    else:
        algorithm = SplittingPursuit(penalty, gap_tol_of(options), radius, stored, radius is None)
    # Rescaled columns would lose an operator's orthogonal rows, on which it converges fastest.
    rules: dict[str, Any] = {"warm_start": False, "normalize": stored or A._row_norm is None}
    return ex.call(
        "basis_pursuit", algorithm, A, y, None, options, takes=ConvexOptions, groups=groups, **rules
    )
