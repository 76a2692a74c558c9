"""The lasso, at one penalty or along a path."""

from typing import Any, Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsparse import extend as ex
from jaxsparse.extend import Data, Linear, Real
from jaxsparse.operators import Operator, as_operator
from jaxsparse.solvers.convex.common import ConvexOptions, gap_tol_of, suits_an_active_set
from jaxsparse.solvers.convex.exact import ExactLasso
from jaxsparse.solvers.convex.proximal import ProximalLasso

_PATH_RANGE = 1e-3  # the last penalty of a path, as a share of the first
_SIDE_BY_SIDE = 10


@ex.with_shared_options()
def lasso(
    A: Linear,
    y: Data,
    lam: Real | Data,
    l2: Real = 0.0,
    nonnegative: bool = False,
    groups: Data | ex.Groups | None = None,
    joint: bool = False,
    **options: Unpack[ConvexOptions],
) -> ex.Solution:
    r"""The lasso: least squares with a penalty on the ℓ1 norm.

    The penalty sets most entries of x to exactly 0, and shrinks the others. The problem is convex,
    and the columns of A count as they are, with no normalising.

    $$
    \min_x \frac{1}{2} \|Ax - y\|^2 + \sum_j \text{lam}_j |x_j| + \frac{\text{l2}}{2} \|x\|^2
    $$

    Use it for noisy data on any matrix, when you want an answer that is proven optimal. `CONVERGED`
    says that it is, to `gap_tol`. Where rounding leaves that in doubt, the status is `INACCURATE`.

    Args:
        A: An m×n array or operator.
        y: The measurements, of shape (m,) or (batch, m).
        lam: One number, or one for each column or group. A column with 0 is free. scikit-learn's
            `alpha` is lam / m.
        l2: The weight of a ridge penalty, which makes it the elastic net.
        nonnegative: Whether x ≥ 0. The data must be real.
        groups: An integer label for each column. |x| is then the 2-norm of each group, which makes
            it the group lasso.
        joint: Whether the rows of y are channels that share a support. |x| is then the 2-norm of a
            column's coefficients in all channels.

    >>> import numpy as np, jaxsparse as js
    >>> js.lasso(np.eye(3), [1.0, -5.0, 2.0], 1.5).x.tolist()
    [0.0, -3.5, 0.5]
    >>> js.lasso(np.eye(3), [1.0, -5.0, 2.0], [0.0, 1.5, 1.5], nonnegative=True).x.tolist()
    [1.0, 0.0, 0.5]

    Reference: Tibshirani (1996), and Yuan and Lin (2006) for groups.
    """
    A, y = ex.matrix_and_signals(A, y)
    joint = ex.flag("joint", joint)
    penalty = ex.Penalty(
        ex.weights_by_atom("lam", lam, A.shape[1], groups),
        ex.optional_parameter("l2", l2),
        nonnegative=ex.sign_constraint(nonnegative, A, y),
        joint=joint and y.ndim == 2,
    )
    exact = suits_an_active_set(A, y, groups) and penalty.l2 is None and not penalty.joint
    algorithm = (ExactLasso if exact else ProximalLasso)(penalty, gap_tol_of(options))
    rules: dict[str, Any] = {"joint": joint, "groups": groups}
    return ex.call("lasso", algorithm, A, y, None, options, takes=ConvexOptions, **rules)


def lasso_path(
    A: Linear, y: Data, lams: int | Data = 100, *, weights: Data | None = None, **options: Any
) -> tuple[Float[Array, " count"], ex.Solution]:
    r"""The lasso at falling penalties.

    It solves `lasso` for each penalty, starting from an earlier answer. That is much faster than
    separate solves. By default the penalties have equal ratios, and the first is the least at which
    x is 0 for every signal.

    $$
    \text{lam}_\text{first} = \max_j |a_j^H y|,
    \qquad \text{lam}_\text{last} = \text{lam}_\text{first} / 1000
    $$

    Use it to see in which order columns enter, or to choose the penalty.

    Args:
        A: An m×n array or operator.
        y: The measurements, of shape (m,) or (batch, m).
        lams: The penalties, or a count of them.
        weights: A factor of the penalty for each column or group.
        **options: Those of `lasso`.

    Returns:
        The penalties, and a `Solution` whose fields have their axis first.

    >>> import numpy as np, jaxsparse as js
    >>> lams, path = js.lasso_path(np.eye(2), [4.0, -2.0], [4.0, 3.0, 1.0])
    >>> path.x.tolist()
    [[0.0, 0.0], [1.0, 0.0], [3.0, -1.0]]

    Reference: Friedman, Hastie and Tibshirani (2010).
    """
    A, y = ex.matrix_and_signals(A, y, on_device=True, observed=options.get("observed"))
    n, groups = A.shape[1], options.get("groups")
    factors = ex.weights_by_atom("weights", 1.0 if weights is None else weights, n, groups)
    if groups is not None:
        groups = options["groups"] = ex.Groups.of(groups, n)
        factors = (
            factors
            if np.ndim(factors) == 0
            else jnp.zeros(groups.count).at[groups.labels].set(factors)
        )
    if options.get("observed") is not None:
        options["observed"] = jnp.array(options["observed"])
    if isinstance(lams, int | np.integer):
        ratios = np.geomspace(1, _PATH_RANGE, ex.static_integer("lams", lams, 1))
        values = _largest_useful(A, y, factors, options) * ratios.astype(y.real.dtype)
    else:
        if np.ndim(lams) != 1 or np.size(lams) == 0:
            raise TypeError(f"lams must be a count or a vector of penalties, but lams = {lams!r}")
        values = jnp.asarray(ex.weights_parameter("lams", lams, np.size(lams)), y.real.dtype)
    # The loop is compiled, so raise here what concrete options would.
    jax.eval_shape(lambda A, y: lasso(A, y, 1.0, **options), A, y)
    if options.get("keep") is not None:
        options["keep"] = ex.positions("keep", options["keep"], A.shape[1])
    if ex.optional_parameter("l2", options.get("l2", 0.0)) is None:
        options.pop("l2", None)  # a NumPy 0 would be traced, and so rule out the active set
    if options.get("x0") is not None:
        options["x0"] = jnp.array(options["x0"], y.dtype)
    return values, _along(A, y, values, factors, options)


def _largest_useful(A: Any, y: Array, factors: Any, options: dict[str, Any]) -> Float[Array, ""]:
    """The least lam at which every atom that bears a penalty is 0."""
    operator, r, priced = as_operator(A), y, factors > 0
    if options.get("keep") is not None or np.ndim(factors):  # free atoms take their share first
        prohibitive = jnp.where(priced, jnp.finfo(y.dtype).max / 4, 0)
        afresh: dict[str, Any] = options | {"x0": None, "max_steps": None}
        r = y - operator.mv(lasso(A, y, prohibitive, **afresh).x)
    if options.get("observed") is not None:
        r = jnp.where(jnp.broadcast_to(options["observed"], r.shape), r, 0)
    c = operator.rmv(r)
    pulls = jnp.maximum(c, 0) if options.get("nonnegative") else jnp.abs(c)
    if options.get("joint") and y.ndim == 2:
        pulls = jnp.linalg.norm(pulls, axis=0)
    if options.get("groups") is not None:
        pulls = jnp.vectorize(options["groups"].norms, signature="(n)->(count)")(pulls)
    factors = jnp.broadcast_to(jnp.where(priced, factors, jnp.inf), pulls.shape)
    return jax.lax.stop_gradient((pulls / factors).max(initial=0)).astype(pulls.dtype)


@eqx.filter_jit
def _along(A: Any, y: Array, lams: Array, factors: Array, options: dict[str, Any]) -> ex.Solution:
    def solve(x0: Any, lam: Array) -> ex.Solution:
        return lasso(A, y, lam * factors, **options | {"x0": x0})

    def solve_group(x0: Array, group: Array) -> tuple[Array, ex.Solution]:
        solutions = jax.vmap(solve, (None, 0))(x0, group)
        last = jax.lax.stop_gradient(jax.tree.map(lambda field: field[-1], solutions))
        return jnp.nan_to_num(last.x, posinf=0, neginf=0), solutions

    x0 = 0 if options.get("x0") is None else options["x0"]
    start = jnp.broadcast_to(jnp.asarray(x0, y.dtype), (*y.shape[:-1], A.shape[1]))
    # On few signals, some penalties side by side share each pass over a matrix.
    room = 1 if isinstance(A, Operator) else _SIDE_BY_SIDE // max(y.size // A.shape[0], 1)
    width = min(max(room, 1), len(lams))
    groups = jnp.pad(lams, (0, -len(lams) % width), "edge").reshape(-1, width)
    path = jax.lax.scan(solve_group, start, groups)[1]
    return jax.tree.map(lambda field: jax.lax.collapse(field, 0, 2)[: len(lams)], path)
