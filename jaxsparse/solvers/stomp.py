"""Stagewise orthogonal matching pursuit."""

from typing import Unpack

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxsparse import extend as ex
from jaxsparse.extend import Count, Data, Dictionary, Linear, Options, Problem, Real, State, Status


@ex.with_shared_options(without="x0 groups")
def stomp(
    A: Linear,
    y: Data,
    k: Count | None = None,
    *,
    threshold: Real = 2.5,
    max_support: int | None = None,
    **options: Unpack[Options],
) -> ex.Solution:
    r"""Stagewise orthogonal matching pursuit.

    Each stage adds every column whose correlation with the residual r stands out, and fits y on all
    columns so far. It ends when none does, which is at once if m < threshold².

    $$
    S \leftarrow S \cup \{j : |a_j^H r| > \text{threshold} \cdot \|r\| / \sqrt{m}\},
    \qquad x_S = A_S^+ y
    $$

    Use it on a matrix that looks random, when neither k nor the noise level is known. Some columns
    pass by chance, so it reports the fit on the k largest terms, less those that are only rounding.
    The paper's cap of 10 stages is `max_steps=10`, and its other rules for the threshold are not
    offered.

    Args:
        A: An m×n array or operator.
        y: The measurements, of shape (m,) or (batch, m).
        k: The most non-zeros to return. With k or a tolerance, a stage that would end the solve
            short of them takes the best column instead.
        threshold: The paper suggests 2 to 3.
        max_support: The most columns that the stages may gather besides the kept ones, the
            strongest first. The default is min(m, n), and a smaller number is faster.

    >>> import jax, jaxsparse as js
    >>> A, x, y = js.montecarlo.problem(jax.random.key(0), 100, 200, 8)
    >>> bool(abs(js.stomp(A, y).x - x).max() < 1e-4)
    True

    Reference: Donoho, Tsaig, Drori and Starck (2012).
    """
    algorithm = StOMP(
        ex.real_parameter("threshold", threshold),
        None if max_support is None else ex.static_integer("max_support", max_support, 1),
        has_target=any(v is not None for v in (k, options.get("atol"), options.get("rtol"))),
    )
    return ex.call("stomp", algorithm, A, y, k, options, warm_start=False)


class StOMP(ex.Algorithm):
    """`state.own` is the paper's iterate, and `state.x` what is left of it after pruning."""

    threshold: Float[Array, ""]
    max_support: int | None
    has_target: bool

    answer = ex.Answer.FIT

    @staticmethod
    def default_k(m: int, n: int) -> int:
        return min(m, n)

    def widest_support(self, max_k: int, m: int, n: int) -> int:
        return min(self.max_support or m, m, n)

    def is_valid(self) -> Bool[ArrayLike, ""]:
        return ex.in_range(self.threshold)

    def init(self, A: Dictionary, problem: Problem) -> State:
        room = self.widest_support(problem.max_k, *A.shape)
        nothing = State.of(ex.Sparse.zero(room, A.shape[1], problem.y), problem.y)
        return super().init(A, problem).with_own(nothing)

    def step(self, A: Dictionary, problem: Problem, state: State) -> State:
        m, n, stage = A.measurements, A.shape[1], state.own
        support, slots = stage.x.indices, stage.x.indices.size
        size, room = ex.count_used(support, n), jnp.minimum(slots, m)
        matches = jnp.abs(ex.outside(A.rmv(stage.residual), support))
        matches /= A.atom_lengths(jnp.arange(n))
        matches = jnp.where(matches > ex.rounding.CORRELATION * problem.noise_floor, matches, 0)

        passing = (matches > self.threshold * stage.residual_norm / m**0.5).sum()
        wanted = jnp.maximum(passing, self.has_target & (size < problem.k))
        chosen = ex.largest(matches, jnp.minimum(wanted, room - size), slots)
        stage = State.fitted(A, problem, ex.union(support, chosen, n, slots), stage.x)

        full = (ex.count_used(stage.x.indices, n) == room) | (stage.residual_norm <= problem.goal)
        new = _pruned(A, problem, stage).with_own(stage).stop_if(full, Status.SPARSITY_REACHED)
        return ex.select((chosen < n).any(), new, state)


def _pruned(A: Dictionary, problem: Problem, stage: State) -> State:
    """The fit on the k largest terms, less those that an exact fit has shown to be false alarms."""
    indices, values = stage.x
    terms = values * A.atom_lengths(indices)
    if A.gathers(indices.size):
        terms = _with_copies_merged(A.atoms(indices) / A.atom_lengths(indices)[:, None], terms)
    terms = jnp.where(jnp.abs(terms) > ex.rounding.RANK_CUTOFF * problem.noise_floor, terms, 0)
    kept = ex.pruned(ex.Sparse(indices, terms), problem.k, problem.max_k, A.shape[1])
    return State.fitted(A, problem, kept.indices, stage.x)


def _with_copies_merged(atoms: Array, terms: Array) -> Array:
    """Copies of an atom pass together and share its term. The first of them gets all of it."""
    products = ex.matmul(atoms.conj(), atoms.T)
    copies = jnp.abs(products) >= 1 - ex.rounding.UNIT_PRODUCT * ex.epsilon(terms)
    first, slots = copies.argmax(axis=0), jnp.arange(terms.size)
    first = jnp.where(copies.any(axis=0), first, slots)
    return jnp.zeros_like(terms).at[first].add(products[first, slots] * terms)
