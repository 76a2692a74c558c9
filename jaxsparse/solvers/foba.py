"""Adaptive forward-backward greedy selection."""

from typing import NamedTuple, Unpack

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsparse import extend as ex
from jaxsparse.extend import Count, Data, Dictionary, Linear, Options, Problem, State, Status

_SHARE = 0.5  # of an atom's gain, which dropping another may give back


@ex.with_shared_options(without="x0 groups")
def foba(
    A: Linear, y: Data, k: Count, *, max_support: int | None = None, **options: Unpack[Options]
) -> ex.Solution:
    r"""Forward-backward greedy selection.

    It is `omp` that drops a column again once it has turned out to be a mistake. After each step it
    drops and refits for as long as that costs at most half of the gain g, the fall in ‖r‖² on
    reaching the present size.

    $$
    \text{drop } j \text{ if } \|r + x_j a_j\|^2 - \|r\|^2 \le g / 2
    $$

    Use it where `omp` is misled by a column that resembles a sum of others. The answer is the best
    fit on k columns or fewer that a step has ended with. The paper stops by the size of the gain,
    and this by the size of the support or a tolerance.

    Args:
        A: An m×n array or operator.
        y: The measurements, of shape (m,) or (batch, m).
        k: How many non-zeros to find.
        max_support: It goes on to this many columns besides the kept ones, since a mistake may show
            only beyond k. The default is 2k. With k it stops at the first support of that size.

    >>> import jaxsparse as js
    >>> A, y = [[1.0, 0.0, 1.0], [0.0, 1.0, 1.0], [0.0, 0.0, 0.5]], [1.0, 0.9, 0.0]
    >>> js.foba(A, y, 2).indices.tolist(), js.omp(A, y, 2).indices.tolist()
    ([0, 1], [2, 0])

    Reference: Zhang (2008).
    """
    if max_support is not None:
        max_support = ex.static_integer("max_support", max_support, 1, 2**31 - 1, "2³¹ − 1")
    return ex.call("foba", FoBa(max_support), A, y, k, options, warm_start=False)


class _Path(NamedTuple):
    now: State  # the paper's iterate
    gains: Float[Array, " slots"]  # entry i is the fall in ‖r‖² on last reaching i + 1 atoms


class FoBa(ex.Algorithm):
    """`state.x` is the best iterate so far on at most k atoms."""

    max_support: int | None

    answer = ex.Answer.FIT

    def default_max_steps(self, max_k: int) -> int:
        return min(20 + 10 * (self.max_support or 2 * max_k), 2**31 - 1)

    def widest_support(self, max_k: int, m: int, n: int) -> int:
        return min(self.max_support or 2 * max_k, m, n)

    def init(self, A: Dictionary, problem: Problem) -> State:
        room = self.widest_support(problem.max_k, *A.shape)
        nothing = State.of(ex.Sparse.zero(room, A.shape[1], problem.y), problem.y)
        path = _Path(nothing, jnp.zeros(room, problem.y_norm.dtype))
        start = super().init(A, problem).with_own(path)
        return start.stop_if(problem.k == 0, Status.SPARSITY_REACHED)

    def step(self, A: Dictionary, problem: Problem, state: State) -> State:
        n, (old, gains) = A.shape[1], state.own
        support, size = old.x.indices, ex.count_used(old.x.indices, n)
        matches = jnp.abs(ex.outside(A.rmv(old.residual), support)) / A.atom_lengths(jnp.arange(n))
        best = ex.strongest(matches)
        now = State.fitted(A, problem, ex.union(support, best[None], n, support.size), old.x)
        # By Pythagoras this is the fall in ‖r‖², but it does not cancel.
        gains = gains.at[size].set(ex.energy(old.residual - now.residual))
        now = _backward(A, problem, now, gains)

        size = ex.count_used(now.x.indices, n)
        better = (size <= problem.k) & (now.residual_norm < state.residual_norm)
        found = State.of(ex.pruned(now.x, problem.k, problem.max_k, n), now.residual)
        new = ex.select(better, found, state.with_own(None)).with_own(_Path(now, gains))
        room = jnp.minimum(support.size, A.measurements)
        full = size >= jnp.minimum(self.max_support or 2 * problem.k, room)
        useful = matches[best] > ex.rounding.CORRELATION * problem.noise_floor
        return ex.select(useful, new.stop_if(full, Status.SPARSITY_REACHED), state)


def _backward(A: Dictionary, problem: Problem, state: State, gains: Array) -> State:
    n = A.shape[1]

    def costs(x: ex.Sparse) -> Float[Array, " slots"]:
        """At a fit, the rise in ‖r‖² from zeroing each coefficient."""
        return jnp.where(x.indices < n, ex.squared(x.values * A.atom_lengths(x.indices)), jnp.inf)

    def one_is_cheap(state: State) -> Array:
        return costs(state.x).min() <= _SHARE * gains[ex.count_used(state.x.indices, n) - 1]

    def without_the_cheapest(state: State) -> State:
        support = jnp.sort(state.x.indices.at[costs(state.x).argmin()].set(n))
        return State.fitted(A, problem, support, state.x)

    return ex.short_loop(one_is_cheap, without_the_cheapest, state, usually=1)
