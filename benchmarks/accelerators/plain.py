"""The baselines: whole batches in plain JAX, for a fixed number of steps and with no safeguards."""

from functools import partial

import jax.numpy as jnp
from jax import Array, lax

_einsum = partial(jnp.einsum, precision="highest")


def omp(A: Array, Y: Array, k: int) -> Array:
    """By one pass of Gram–Schmidt, with the step as the first axis of what is stored."""
    signals, columns = len(Y), jnp.arange(A.shape[1])

    def add_atom(t: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        R, Q, triangle, projections, support = state
        best = jnp.abs(_einsum("bm,mn->bn", R, A)).argmax(axis=1)
        overlaps = (Q * A.T[best]).sum(axis=2)
        rest = A.T[best] - (Q * overlaps[..., None]).sum(axis=0)
        length = jnp.linalg.norm(rest, axis=1)
        unit = rest / length[:, None]
        projection = (unit * R).sum(axis=1)
        rows = (unit, overlaps.at[t].set(length), projection, best)
        stored = (Q, triangle, projections, support)
        return R - projection[:, None] * unit, *(
            array.at[t].set(row) for array, row in zip(stored, rows, strict=True)
        )

    empty = [jnp.zeros(shape) for shape in [(k, *Y.shape), (k, k, signals), (k, signals)]]
    start: tuple[Array, ...] = (Y, *empty, jnp.zeros((k, signals), int))
    _, _, triangle, projections, support = lax.fori_loop(0, k, add_atom, start)

    def substitute(rest: Array, t: Array) -> tuple[Array, Array]:
        value = rest[t] / triangle[t, t]
        return rest - value * triangle[t], value

    values = lax.scan(substitute, projections, jnp.arange(k), reverse=True)[1]
    return jnp.where(support[..., None] == columns, values[..., None], 0).sum(axis=0)


def iht(A: Array, Y: Array, k: int) -> Array:
    def step(_: Array, X: Array) -> Array:
        Z = X + 0.65 * _correlations(A, Y, X)
        return jnp.where(_top(Z, k), Z, 0)

    return lax.fori_loop(0, 40, step, _zeros(A, Y))


def htp(A: Array, Y: Array, k: int) -> Array:
    """A fit is eight conjugate gradients under a mask."""

    def step(_: Array, X: Array) -> Array:
        Z = X + _correlations(A, Y, X)
        support = _top(Z, k)

        def descend(_: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
            X, gradient, direction, before = state
            bent = jnp.where(support, -_correlations(A, 0.0, direction), 0)
            size = before / (direction * bent).sum(axis=1, keepdims=True).clip(1e-30)
            gradient -= size * bent
            after = (gradient**2).sum(axis=1, keepdims=True)
            return (
                X + size * direction,
                gradient,
                gradient + after / before.clip(1e-30) * direction,
                after,
            )

        X = jnp.where(support, Z, 0)
        gradient = jnp.where(support, _correlations(A, Y, X), 0)
        start: tuple[Array, ...] = (X, gradient, gradient, (gradient**2).sum(axis=1, keepdims=True))
        return lax.fori_loop(0, 8, descend, start)[0]

    return lax.fori_loop(0, 10, step, _zeros(A, Y))


def lasso(A: Array, Y: Array, lam: float) -> Array:
    """FISTA with a step size of 0.1."""

    def step(t: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        X, extrapolated = state
        Z = extrapolated + 0.1 * _correlations(A, Y, extrapolated)
        shrunk = jnp.sign(Z) * (jnp.abs(Z) - 0.1 * lam).clip(0)
        return shrunk, shrunk + t / (t + 3) * (shrunk - X)

    return lax.fori_loop(0, 200, step, (_zeros(A, Y), _zeros(A, Y)))[0]


def _correlations(A: Array, Y: Array | float, X: Array) -> Array:
    return _einsum("bm,mn->bn", Y - _einsum("bn,nm->bm", X, A.T), A)


def _top(Z: Array, k: int) -> Array:
    return jnp.abs(Z) >= lax.top_k(jnp.abs(Z), k)[0][:, k - 1 :]


def _zeros(A: Array, Y: Array) -> Array:
    return jnp.zeros((len(Y), A.shape[1]))
