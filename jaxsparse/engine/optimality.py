"""Derivatives of a solution from its optimality condition, on a fixed support.

The loop is never differentiated, so the cost does not depend on the number of steps.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxsparse.basics.numerics import inner, matmul, power_of_two_near, safe_norm
from jaxsparse.basics.tangents import quotient, tangent_of, with_derivative_of, with_tangent
from jaxsparse.engine.implicit import root, solved
from jaxsparse.engine.solution import History, Solution
from jaxsparse.operators.algebra import Operator
from jaxsparse.operators.base import MOST_DENSE_ENTRIES
from jaxsparse.operators.foreign import as_operator
from jaxsparse.operators.norms import column_norms
from jaxsparse.steps.derivative_rules import inverse_of, lasso_solution, least_squares
from jaxsparse.steps.groups import Groups
from jaxsparse.steps.matrix_free import gathers
from jaxsparse.steps.penalty import Penalty
from jaxsparse.steps.problem import CHANNELS
from jaxsparse.steps.supports import Sparse

Slots = TypeVar("Slots", Solution, History)


class Goal(NamedTuple):
    """The problem that a solution is optimal for."""

    A: Array | Operator
    y: Array
    penalty: Penalty | None
    radius: Any  # the bound on the residual's norm, if that is a constraint
    groups: Groups | None


def attached(solution: Solution, goal: Goal, normalize: bool, kept: int) -> Solution:
    """The same solution, with derivatives. Its first `kept` slots bear no penalty."""
    equality = isinstance(goal.radius, float) and goal.radius == 0
    if equality and goal.groups is None and goal.y.ndim == 1:
        goal = goal._replace(penalty=None)
    if goal.y.ndim == 2 and goal.penalty is None:  # channels are then fitted one by one
        return jax.vmap(lambda own, y: attached(own, goal._replace(y=y), normalize, kept))(
            solution, goal.y
        )
    if goal.penalty is not None:
        weights = jnp.broadcast_to(goal.penalty.weights, solution.n)
        free = jnp.zeros(solution.n, bool).at[solution.indices[..., :kept]].set(True)
        l2 = None if goal.penalty.l2 is None else jnp.where(free, 0, goal.penalty.l2)
        weights = jnp.where(free, 0, weights)
        penalty = replace(goal.penalty, weights=weights, l2=l2, groups=goal.groups)
        goal = goal._replace(penalty=penalty)
    attach: Callable[..., Any]
    attach, last = partial(_attached, normalize), replace(solution, history=None)
    if goal.penalty is not None and equality:
        attach = _least_penalty
    elif goal.penalty is not None and goal.radius is not None:
        goal = goal._replace(penalty=goal.penalty.times(_level(attach, goal, last)))
    steps = goal.y.ndim - 1  # their axis in a history
    history = solution.history and jax.vmap(attach, (None, steps), steps)(goal, solution.history)
    return replace(attach(goal, last), history=history)


def _attached(normalize: bool, goal: Goal, slots: Slots) -> Slots:
    A, y, penalty, _, groups = goal
    by_products = isinstance(A, Operator) and not gathered_slots(A, slots.mask.shape[-1], y)
    if penalty is None and by_products:
        return _fit_by_products(as_operator(A), slots, y)
    # With l2, channels or groups a support can have more atoms than A has rows.
    wide = groups is not None
    if penalty is not None and (by_products or wide or penalty.l2 is not None or penalty.joint):
        return _optimum_by_products(as_operator(A), penalty, slots, y)
    lam = None if penalty is None else penalty.weights[slots.indices]
    return _by_atoms(A if isinstance(A, Operator) else A.T, lam, normalize, wide, slots, y)


def _level(attach: Callable[..., Solution], goal: Goal, solution: Solution) -> Array:
    """The multiple of the penalty whose lasso has this solution. It moves so that ‖r‖ = radius."""

    def miss(level: Array, goal: Any, solution: Solution) -> Array:
        lasso = goal._replace(penalty=goal.penalty.times(level))
        norms = attach(lasso, solution).residual_norm.ravel()  # of the channels
        size = power_of_two_near(lax.stop_gradient(norms).max())
        return size * safe_norm(norms / size) - goal.radius

    def response(level: Array, arguments: Any, tangents: Any) -> Array:
        slope = jax.jvp(lambda level: miss(level, *arguments), (level,), (jnp.ones_like(level),))[1]
        change = tangent_of(partial(miss, level), arguments, tangents)
        return -change * quotient(jnp.ones_like(level), jnp.where(level > 0, slope, 0))

    (A, y, penalty, radius, _), x = lax.stop_gradient((goal, _dense(solution, solution.n)))
    assert penalty is not None and radius is not None
    image, y_scale = as_operator(A).mv(x), power_of_two_near(jnp.abs(y).max())
    work = inner(((y - image) / y_scale).ravel(), (image / y_scale).ravel())
    cost = _on_channels(penalty.value, x).ravel()[0]
    level = quotient(work, cost / y_scale) * y_scale
    return with_tangent(response, jnp.where(radius > 0, jnp.maximum(level, 0), 0), goal, solution)


def _on_channels(function: Callable[..., Any], x: Array, *arguments: Any) -> Any:
    """`function(x, *arguments)`, for each row of them all if x has one for each channel."""
    return (jax.vmap(function, axis_name=CHANNELS) if x.ndim == 2 else function)(x, *arguments)


def _dense(slots: Slots, n: int) -> Array:
    def scattered(indices: Array, values: Array) -> Array:
        return Sparse(indices, values).dense(n)

    return jnp.vectorize(scattered, signature="(k),(k)->(n)")(slots.indices, slots.values)


def gathered_slots(A: Array | Operator, slots: int, y: Array) -> int:
    """How many atoms the derivative forms; 0 if it uses products instead."""
    count = min(slots, _room(y))
    if isinstance(A, Operator) and not gathers(A, count):
        return 0
    return count if slots == A.shape[-1] else slots


def _room(y: Array) -> int:
    """No more atoms are independent than y has real dimensions."""
    return y.shape[-1] * (1 + jnp.iscomplexobj(y))


def _by_atoms(
    source: Array | Operator, lam: Array | None, normalize: bool, wide: bool, slots: Slots, y: Array
) -> Slots:
    """From the atoms themselves. `source` is an operator, or has them as its rows."""
    fixed, among = lax.stop_gradient(source), slice(None)
    n = source.shape[1] if isinstance(source, Operator) else len(source)
    if slots.mask.size == n > _room(y) and not wide:
        sizes = (
            fixed.column_norms(y.dtype) if isinstance(fixed, Operator) else abs(fixed).max(axis=1)
        )
        terms = jnp.abs(slots.values) * sizes[slots.indices]
        among = lax.top_k(jnp.where(slots.mask, terms, -1), _room(y))[1]  # type: ignore[assignment]
    used, indices = slots.mask[among], slots.indices[among]
    atoms = source._atoms(indices, y.dtype) if isinstance(source, Operator) else source[indices]
    atoms = jnp.where(used[:, None], atoms, 0)

    peaks = jnp.abs(lax.stop_gradient(atoms)).max(axis=1)
    lengths = power_of_two_near(peaks if normalize else jnp.full_like(peaks, peaks.max()))
    if normalize:  # the least norm is that of the coefficients on unit atoms
        lengths *= jnp.where(used, jax.vmap(safe_norm)(atoms / lengths[:, None]), 1)
    y_scale = power_of_two_near(jnp.abs(lax.stop_gradient(y)).max())
    unit_atoms, unit_y = atoms / lengths[:, None], y / y_scale

    def coefficients(atoms: Array, y: Array, lengths: Array, lam: Any, start: Any) -> Array:
        if lam is None:
            return least_squares(atoms, y) / lengths
        return lasso_solution(atoms, y, lam / lengths, start) / lengths

    given = slots.values[among]
    start = None if lam is None else given / y_scale * lax.stop_gradient(lengths)
    penalty = None if lam is None else lam[among] / y_scale
    found = with_derivative_of(
        lambda scale, *rest: scale * coefficients(*rest),
        *(given, y_scale, unit_atoms, unit_y, lengths, penalty, start),
    )
    found = jnp.where(used, found, given)
    residual_norm = with_derivative_of(
        lambda scale, atoms, y, x: scale * safe_norm(y - matmul(x / scale, atoms)),
        *(slots.residual_norm, y_scale, atoms, unit_y, jnp.where(used, found, 0)),
    )
    return replace(slots, values=slots.values.at[among].set(found), residual_norm=residual_norm)


def _fit_by_products(A: Operator, slots: Slots, y: Array) -> Slots:
    """By conjugate gradients on the optimality condition. The atoms must be independent."""
    y_scale = power_of_two_near(jnp.abs(lax.stop_gradient(y)).max())

    def misfit(A: Operator, y: Array, values: Array, slots: Slots) -> Array:
        return y - A.mv(Sparse(slots.indices, values).dense(A.shape[1]))

    def imbalance(x: Array, A: Operator, y: Array, slots: Slots, lengths: Array) -> Array:
        used = slots.mask & (lengths > 0)
        lengths = jnp.where(used, lengths, 1)
        force = -A.rmv(misfit(A, y, jnp.where(used, x / lengths, 0), slots))[slots.indices]
        return jnp.where(used, force / lengths, x)

    def coefficients(A: Operator, y: Array, slots: Slots, scale: Array) -> Array:
        norms = lax.stop_gradient(A).column_norms(y.dtype)[slots.indices]
        arguments, lengths = (A, y, slots, norms), jnp.where(norms > 0, norms, 1)
        x = slots.values / scale * lengths
        # One Newton step leads from a nearby x to the fit.
        force, linear = jax.linearize(lambda x: imbalance(x, *lax.stop_gradient(arguments)), x)
        return scale * root(imbalance, x - solved(linear, force), *arguments) / lengths

    found = with_derivative_of(coefficients, slots.values, A, y / y_scale, slots, y_scale)
    found = jnp.where(slots.mask, found, slots.values)
    residual_norm = with_derivative_of(
        lambda A, y, x, slots, scale: scale * safe_norm(misfit(A, y, x / scale, slots)),
        *(slots.residual_norm, A, y / y_scale, found, slots, y_scale),
    )
    return replace(slots, values=found, residual_norm=residual_norm)


def _optimum_by_products(A: Operator, penalty: Penalty, slots: Slots, y: Array) -> Slots:
    """The same with a penalty, on a dense x that may have a row for each channel."""
    y_scale, x = power_of_two_near(jnp.abs(lax.stop_gradient(y)).max()), _dense(slots, A.shape[1])

    def imbalance(z: Array, A: Operator, y: Array, penalty: Penalty, scales: Array) -> Array:
        x = jnp.where(scales > 0, z * scales, 0)
        force = _on_channels(penalty.gradient, x) - A.rmv(y - A.mv(x))
        return jnp.where(scales > 0, force * scales, z)

    def coefficients(A: Operator, y: Array, penalty: Penalty, x: Array, scale: Array) -> Array:
        lengths = lax.stop_gradient(A).column_norms(y.dtype)
        if penalty.l2 is not None:
            lengths = jnp.hypot(lengths, jnp.sqrt(lax.stop_gradient(penalty.l2)))
        used = _in_use(penalty, x)
        lengths = jnp.where(jnp.broadcast_to(used, x.shape), jnp.broadcast_to(lengths, x.shape), 0)
        scales = quotient(jnp.ones_like(lengths), lengths)
        return scale * scales * root(imbalance, x / scale * lengths, A, y, penalty, scales)

    x = with_derivative_of(coefficients, x, A, y / y_scale, penalty.times(1 / y_scale), x, y_scale)
    return _showing(x, A, y, y_scale, slots)


def _in_use(penalty: Penalty, x: Array) -> Array:
    """The entries that may move, for an x that may have a row for each channel."""
    if penalty.nonnegative:
        return x != 0
    used, groups = jnp.atleast_2d(x).any(axis=0), penalty.groups
    return used if groups is None else groups.spread(groups.norms(used * 1.0)) > 0


def _least_penalty(goal: Goal, slots: Slots) -> Slots:
    """Among the solutions of Ax = y on a support of groups, which may leave a choice."""
    A, y, penalty, (m, n) = as_operator(goal.A), goal.y, goal.penalty, goal.A.shape
    if y.size * n > MOST_DENSE_ENTRIES:
        fitted = partial(_fit_by_products, A)
        return jax.vmap(fitted)(slots, y) if y.ndim == 2 else fitted(slots, y)
    assert penalty is not None
    x, y_scale = _dense(slots, n), power_of_two_near(jnp.abs(lax.stop_gradient(y)).max())

    @partial(jnp.vectorize, signature="(n),(n,m),(m)->(n),(n)")
    def parts(v: Array, atoms: Array, y: Array) -> tuple[Array, Array]:
        """The fit of least norm, and the part of v along the moves that leave Ax alone."""
        inverse = inverse_of(atoms.T)
        return matmul(y, inverse), v - matmul(matmul(v, atoms), inverse)

    def imbalance(v: Array, atoms: Array, y: Array, penalty: Penalty, scales: Array) -> Array:
        least, idle = parts(v, atoms, y)
        force = _on_channels(penalty.gradient, (least + idle) * scales) * scales
        size = lax.stop_gradient(power_of_two_near(jnp.abs(force).max()))
        return jnp.where(scales > 0, parts(force / size, atoms, y)[1] + v - idle, v)

    def coefficients(A: Operator, y: Array, penalty: Penalty, x: Array, scale: Array) -> Array:
        atoms = A._atoms(jnp.arange(n), y.dtype)
        norms = jnp.broadcast_to(column_norms(lax.stop_gradient(atoms).T), x.shape)
        lengths = norms * jnp.broadcast_to(_in_use(penalty, x), x.shape)
        scales = quotient(jnp.ones_like(lengths), lengths)
        atoms = jnp.broadcast_to(atoms, (*x.shape, m)) * scales[..., None]
        idle = parts(x / scale * lengths, *lax.stop_gradient((atoms, y)))[1]
        v = root(imbalance, idle, atoms, y, penalty, scales / power_of_two_near(scales.max()))
        least, idle = parts(v, atoms, y)
        return scale * scales * (least + idle)

    x = with_derivative_of(coefficients, x, A, y / y_scale, penalty, x, y_scale)
    return _showing(x, A, y, y_scale, slots)


def _showing(x: Array, A: Operator, y: Array, y_scale: Array, slots: Slots) -> Slots:
    """The slots with the derivative of a dense x."""

    def misfits(A: Operator, y: Array, x: Array, scale: Array) -> Array:
        return scale * jnp.vectorize(safe_norm, signature="(m)->()")(y - A.mv(x / scale))

    values = jnp.where(slots.mask, jnp.take_along_axis(x, slots.indices, axis=-1), slots.values)
    residual_norm = with_derivative_of(misfits, slots.residual_norm, A, y / y_scale, x, y_scale)
    return replace(slots, values=values, residual_norm=residual_norm)
