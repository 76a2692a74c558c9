"""Methods that reweight a convex problem, to favour sparsity more than ℓ1 does."""

from dataclasses import replace
from typing import Any, NamedTuple, Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from jaxsparse import extend as ex
from jaxsparse.extend import Data, Dictionary, Linear, Problem, Real, State, Status
from jaxsparse.operators import Operator
from jaxsparse.solvers.basis_pursuit import basis_pursuit
from jaxsparse.solvers.convex.common import ConvexOptions
from jaxsparse.solvers.convex.rows import Rows

_LAST_SMOOTHING = 1e-8
_STEPS_PER_SMOOTHING = 100  # at most
_FIT_STEPS = 1000
_GRADIENT_STEPS = 50  # in each solve, at most


@ex.with_shared_options(without="x0")
def reweighted_l1(
    A: Linear,
    y: Data,
    sigma: Real = 0.0,
    *,
    rounds: int = 4,
    offset: Real = 0.2,
    nonnegative: bool = False,
    **options: Unpack[ConvexOptions],
) -> ex.Solution:
    r"""Reweighted ℓ1: basis pursuit that goes easy on large terms.

    It solves `basis_pursuit`, and then again in each round with weights from the last answer. The
    status is that of the last solve, and `num_steps` counts all of them.

    $$
    \text{weights}_j = \frac{1}{|x_j| + \epsilon}
    $$

    Use it when k is unknown and the non-zeros differ in size. It then recovers far more than
    `basis_pursuit`.

    Args:
        A: An m×n array or operator.
        y: The measurements, of shape (m,) or (batch, m).
        sigma: The norm of the noise.
        rounds: How often it reweights.
        offset: ε, as a share of the first answer's largest |x|.
        nonnegative: Whether x ≥ 0. The data must be real.

    >>> import jax, jaxsparse as js
    >>> A, x, y = js.montecarlo.problem(jax.random.key(2), 50, 100, 21, signal="gaussian")
    >>> [bool(abs(f(A, y).x - x).max() < 1e-3) for f in (js.basis_pursuit, js.reweighted_l1)]
    [False, True]

    Reference: Candès, Wakin and Boyd (2008).
    """
    A, y = ex.matrix_and_signals(A, y, on_device=True, observed=options.get("observed"))
    rounds, offset = ex.static_integer("rounds", rounds, 0), ex.real_parameter("offset", offset)
    if dict(options).get("groups") is not None:
        raise TypeError("reweighted_l1 cannot take groups; basis_pursuit can, with weights")
    own: dict[str, Any] = {"sigma": sigma, "nonnegative": nonnegative, **options}
    # The rounds are compiled, so raise here what concrete options would.
    jax.eval_shape(lambda A, y: basis_pursuit(A, y, **own), A, y)
    own |= {"sigma": 0.0 if (radius := ex.optional_parameter("sigma", sigma)) is None else radius}
    if options.get("keep") is not None:
        own["keep"] = ex.positions("keep", options["keep"], A.shape[1])
    if options.get("observed") is not None:
        own["observed"] = jnp.array(options["observed"])
    return _reweighted(A, y, rounds, jnp.asarray(offset, y.real.dtype), own)


@eqx.filter_jit
def _reweighted(A: Any, y: Array, rounds: int, offset: Array, options: dict[str, Any]) -> Any:
    def for_one(y: Array, observed: Array | None) -> Any:
        return _reweighted(A, y, rounds, offset, options | {"observed": observed})

    if y.ndim == 2:
        observed: Any = options.get("observed")
        return jax.vmap(for_one, (0, 0 if np.ndim(observed) == 2 else None))(y, observed)

    def solve(carry: tuple[Array, Array, Any], _: None) -> tuple[tuple, None]:
        sizes, unit, last = carry
        solution = basis_pursuit(A, y, weights=offset / (sizes + offset), **options)
        sizes = jnp.abs(jnp.nan_to_num(solution.x))
        unit = jnp.where(unit > 0, unit, sizes.max())
        solution = replace(solution, num_steps=last.num_steps + solution.num_steps)
        return (sizes / jnp.where(unit > 0, unit, 1), unit, solution), None

    zeros = jnp.zeros(A.shape[1], offset.dtype)
    form = jax.eval_shape(lambda: basis_pursuit(A, y, **options))
    blank = jax.tree.map(lambda field: jnp.zeros(field.shape, field.dtype), form)
    return lax.scan(solve, (zeros, zeros[0], blank), length=rounds + 1)[0][2]


@ex.with_shared_options(without="x0")
def irls(A: Linear, y: Data, p: Real = 0.5, **options: Unpack[ex.LoopOptions]) -> ex.Solution:
    r"""Iteratively reweighted least squares, for the least Σ|x|^p with Ax = y.

    Each step finds the solution of least weighted norm, with weights from the step before. Once x
    has settled, ε falls to a tenth, from 1 down to 10⁻⁸ in units of the first x.

    $$
    x \leftarrow \arg\min_{Az = y} \sum_j \frac{|z_j|^2}{(|x_j|^2 + \epsilon)^{1 - p/2}}
    $$

    Use it for y without noise, when k is unknown and time is ample. It works on normalised columns.
    A last fit on its large terms is the answer, if it meets y. If no x gives y, it solves among the
    least-squares fits and is `STATIONARY`.

    Args:
        A: An m×n array or operator.
        y: The measurements, of shape (m,) or (batch, m).
        p: From 0 to 1. Below 1 the problem is not convex, and the answer is a local minimum.

    >>> import jax, jaxsparse as js
    >>> A, x, y = js.montecarlo.problem(jax.random.key(2), 50, 100, 21, signal="gaussian")
    >>> bool(abs(js.irls(A, y).x - x).max() < 1e-3)
    True

    Reference: Chartrand and Yin (2008).
    """
    A, y = ex.matrix_and_signals(A, y)
    p = ex.real_parameter("p", p, zero_allowed=True)
    if isinstance(p, np.ndarray) and p > 1:
        raise ValueError(f"p must be from 0 to 1, but p = {p}")
    algorithm = IRLS(p, stored=not isinstance(A, Operator))
    return ex.call("irls", algorithm, A, y, None, options, takes=ex.LoopOptions, warm_start=False)


class _Own(NamedTuple):
    dual: Array  # x is the variances times its correlations
    unit: Float[Array, ""]  # the largest term of the first x
    smoothing: Float[Array, ""]  # ε
    age: Int[Array, ""]  # steps at this ε


class IRLS(ex.DenseAlgorithm):
    p: Float[Array, ""]
    stored: bool

    answer = ex.Answer.OPTIMUM

    def prepare(self, A: Dictionary) -> Rows:
        return Rows.for_equations(A, self.stored)

    def init(self, A: Dictionary, problem: Problem) -> State:
        b, one = A.prepared.apply(problem.y), jnp.ones_like(problem.y_norm)
        x, dual = _least_weighted_norm(A, b, jnp.ones_like(A.scale), jnp.zeros_like(b))
        own = _Own(dual, jnp.abs(x).max(), one, jnp.int32(0))
        return State.at(A, problem, x, own).stop_if(own.unit == 0, Status.CONVERGED)

    def step(self, A: Dictionary, problem: Problem, state: State) -> State:
        old, (dual, unit, smoothing, age) = state.x.values, state.own
        variances = (ex.squared(old / unit) + smoothing) ** (1 - self.p / 2)
        x, dual = _least_weighted_norm(A, A.prepared.apply(problem.y), variances, dual)
        settled = ex.norm(x - old) <= jnp.sqrt(smoothing) / 100 * ex.norm(x)
        settled |= age >= _STEPS_PER_SMOOTHING
        own = _Own(dual, unit, jnp.where(settled, smoothing / 10, smoothing), (age + 1) * ~settled)
        finished = own.smoothing < _LAST_SMOOTHING / 2
        return State.at(A, problem, x, own).stop_if(finished, Status.CONVERGED)

    def readout(self, A: Dictionary, problem: Problem, state: State) -> State:
        x, rows, finished = state.x.values, A.prepared, state.verdict == Status.CONVERGED
        # The other entries shrink with ε to the power of 1 − p/2 or so.
        least = 10 * _LAST_SMOOTHING ** (1 - self.p / 2) * state.own.unit
        per_row = 1 + jnp.iscomplexobj(x)  # atoms of a local minimum
        most, slots = per_row * A.measurements, min(per_row * A.shape[0], x.size)
        large = ex.thresholded(jnp.where(finished & (jnp.abs(x) > least), x, 0), most, slots)
        fitted = ex.iterative_fit(A, problem.y, ex.Sparse.in_place(large.dense(x.size)), _FIT_STEPS)
        floor = ex.rounding.FITTED_COEFFICIENT * problem.noise_floor
        sparse = State.at(A, problem, jnp.where(jnp.abs(fitted) > floor, fitted, 0))

        def is_small(r: Array, y: Array) -> Bool[Array, ""]:
            return ex.norm(r) <= ex.epsilon(x) ** 0.5 * ex.norm(y)

        def fits(state: State) -> Bool[Array, ""]:
            """Whitening leaves out what of y no x can reach."""
            return is_small(rows.apply(state.residual), rows.apply(problem.y))

        new = ex.select(finished & fits(sparse), sparse, State.at(A, problem, x))
        met = is_small(rows.weights * new.residual, rows.weights * problem.y)
        status = jnp.where(fits(new), Status.STATIONARY, Status.INACCURATE)
        return new.stop_if(finished & ~met, status)

    def repeats(self, A: Dictionary, old: State, new: State) -> bool:
        return False  # ε says when to stop

    def is_valid(self) -> Bool[Array, ""]:
        return (self.p >= 0) & (self.p <= 1)


def _least_weighted_norm(
    A: Dictionary, b: Array, variances: Float[Array, " n"], dual: Array
) -> tuple[Inexact[Array, " n"], Array]:
    """The solution of least Σ|x|²/variances, by conjugate gradients from a guess at its dual."""
    rows = A.prepared

    def solution(dual: Array) -> Array:
        return variances * A.rmv(rows.adjoint(dual))

    def unfinished(carry: tuple[Array, ...]) -> Array:
        steps, _, _, r, _ = carry
        floor = ex.rounding.CORRELATION * ex.epsilon(b) * ex.norm(b)
        return (steps < _GRADIENT_STEPS) & (ex.norm(r) > jnp.maximum(enough, floor))

    def advance(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        steps, x, dual, r, direction = carry
        move = solution(direction)
        image = rows.apply(A.mv(move))
        curvature = ex.inner(direction, image)
        size = jnp.where(curvature > 0, ex.energy(r) / curvature, 0)
        rest = r - size * image
        turned = rest + ex.energy(rest) / ex.energy(r) * direction
        return steps + 1, x + size * move, dual + size * direction, rest, turned

    x = solution(dual)
    r = b - rows.apply(A.mv(x))
    enough = ex.norm(r) / 1000
    start: tuple[Array, ...] = (jnp.int32(0), x, dual, r, r)
    _, x, dual, *_ = lax.while_loop(unfinished, advance, start)
    return x, dual
