"""Basis pursuit, with or without noise."""

from typing import Any, Unpack

from jaxsparse import extend as ex
from jaxsparse.extend import Data, Linear, Real
from jaxsparse.operators import Operator
from jaxsparse.solvers.convex.common import ConvexOptions, Pursuit, gap_tol_of, suits_an_active_set
from jaxsparse.solvers.convex.exact import ExactPursuit
from jaxsparse.solvers.convex.splitting import SplittingPursuit


@ex.with_shared_options(without="x0")
def basis_pursuit(
    A: Linear,
    y: Data,
    sigma: Real = 0.0,
    weights: Data | None = None,
    nonnegative: bool = False,
    groups: Data | ex.Groups | None = None,
    joint: bool = False,
    **options: Unpack[ConvexOptions],
) -> ex.Solution:
    r"""Basis pursuit: the x of least ℓ1 norm that explains y.

    Among all x that fit y up to the noise, it picks the one whose entries sum to the least in size.
    The problem is convex, and the columns of A count as they are, with no normalising.

    $$
    \min_x \sum_j \text{weights}_j |x_j| \quad \text{with} \quad \|Ax - y\|_2 \le \text{sigma}
    $$

    Use it when k is unknown but the noise level is known, or as the yardstick for other solvers.
    `CONVERGED` says that x is feasible and optimal, to `gap_tol`. The status is `INACCURATE` where
    rounding leaves that in doubt, or no x meets the constraint. Plain Ax = y is then solved among
    the least-squares fits instead, and is `STATIONARY`.

    Args:
        A: An m×n array or operator.
        y: The measurements, of shape (m,) or (batch, m).
        sigma: The norm of the noise, which is about √m times its standard deviation.
        weights: One for each column or group. A column with 0 is free.
        nonnegative: Whether x ≥ 0. The data must be real.
        groups: An integer label for each column. |x| is then the 2-norm of each group.
        joint: Whether the rows of y are channels that share a support. |x| is then the 2-norm of a
            column's coefficients in all channels, and sigma bounds the Frobenius norm.

    >>> import numpy as np, jaxsparse as js
    >>> js.basis_pursuit([[1.0, 0.0, 1.0], [0.0, 1.0, 1.0]], [2.0, 2.0]).x.round(4).tolist()
    [0.0, 0.0, 2.0]
    >>> js.basis_pursuit(np.eye(2), [3.0, 10.0], sigma=5.0).x.round(4).tolist()
    [0.0, 6.0]

    Reference: Chen, Donoho and Saunders (1998).
    """
    A, y = ex.matrix_and_signals(A, y)
    joint = ex.flag("joint", joint)
    penalty = ex.Penalty(
        ex.weights_by_atom("weights", 1.0 if weights is None else weights, A.shape[1], groups),
        nonnegative=ex.sign_constraint(nonnegative, A, y),
        joint=joint and y.ndim == 2,
    )
    radius, stored = ex.optional_parameter("sigma", sigma), not isinstance(A, Operator)
    algorithm: Pursuit
    if suits_an_active_set(A, y, groups, operators_too=True) and not penalty.joint:
        algorithm = ExactPursuit(penalty, gap_tol_of(options), radius, stored)
    else:
        algorithm = SplittingPursuit(penalty, gap_tol_of(options), radius, stored, radius is None)
    # Rescaled columns would lose an operator's orthogonal rows, on which it converges fastest.
    rules: dict[str, Any] = {"warm_start": False, "normalize": stored or A._row_norm is None}
    rules |= {"groups": groups, "joint": joint}
    return ex.call("basis_pursuit", algorithm, A, y, None, options, takes=ConvexOptions, **rules)
