"""Orthogonal matching pursuit: plain, non-negative, and for channels that share a support."""

from typing import Unpack

import jax.numpy as jnp

from jaxsparse import extend as ex
from jaxsparse.extend import Count, Data, Dictionary, Linear, Options, Problem, State, Status


@ex.with_shared_options(without="x0")
def omp(
    A: Linear,
    y: Data,
    k: Count | None = None,
    *,
    nonnegative: bool = False,
    **options: Unpack[Options],
) -> ex.Solution:
    r"""Orthogonal matching pursuit.

    It adds the column that best matches the residual r to the support S, and fits y on all columns
    so far. It stops at k columns or at the tolerance, and lists them in the order it chose them.

    $$
    S \leftarrow S \cup \{\arg\max_j |a_j^H r|\}, \qquad x_S = A_S^+ y, \qquad r = y - Ax
    $$

    Use it when the non-zeros differ in size, or when you know the noise level and not k. It cannot
    undo a wrong choice, so on non-zeros of equal size `subspace_pursuit` recovers more. With
    `groups` it is block OMP, and with `joint` it is `somp`.

    Args:
        A: An m×n array or operator.
        y: The measurements, of shape (m,) or (batch, m).
        k: How many non-zeros to find. Leave it out to stop by `atol` or `rtol` alone.
        nonnegative: Add the column of largest positive correlation, and fit with x ≥ 0. A column
            whose coefficient falls to 0 leaves again. The data must be real.

    >>> import numpy as np, jaxsparse as js
    >>> js.omp(np.eye(4), [1.0, 0.25, 0.0, 0.0], atol=0.3).x.tolist()
    [1.0, 0.0, 0.0, 0.0]
    >>> js.omp(np.eye(3), [1.0, -5.0, 0.0], 1, nonnegative=True).x.tolist()
    [1.0, 0.0, 0.0]

    Reference: Algorithm 5.2 of Chi's lecture on greedy recovery (2018).
    """
    return _pursuit(
        "omp", A, y, k, nonnegative, ex.flag("joint", options.get("joint", False)), options
    )


@ex.with_shared_options(without="x0 joint")
def somp(
    A: Linear,
    y: Data,
    k: Count | None = None,
    *,
    nonnegative: bool = False,
    **options: Unpack[Options],
) -> ex.Solution:
    r"""Simultaneous orthogonal matching pursuit.

    It is `omp` for several signals, called channels, that share one support. Each step adds the
    column whose correlations with the channels' residuals R have the largest 2-norm.

    $$
    S \leftarrow S \cup \{\arg\max_j \|a_j^H R\|_2\}, \qquad X_S = A_S^+ Y
    $$

    Use it for sensors or frames that see the same sources. The tolerance is on the Frobenius norm,
    and the solution has a row for each channel. For several such problems, use `jax.vmap`.

    Args:
        A: An m×n array or operator.
        y: A row for each channel.
        k: How many non-zeros to find. Leave it out to stop by `atol` or `rtol` alone.
        nonnegative: Rank columns by their positive correlations, and fit each channel with x ≥ 0. A
            column leaves again once it is 0 in every channel. The data must be real.

    >>> import numpy as np, jaxsparse as js
    >>> js.somp(np.eye(3), [[3.0, 2.5, 0.0], [0.0, 2.0, 1.0]], 1).x.tolist()
    [[0.0, 2.5, 0.0], [0.0, 2.0, 0.0]]

    Reference: Tropp, Gilbert and Strauss (2006), who use the 1-norm.
    """
    if not ex.flag("joint", options.get("joint", True)):
        raise ValueError("somp is always joint; for signals with supports of their own, use omp")
    return _pursuit("somp", A, y, k, nonnegative, True, options)


def _pursuit(
    name: str, A: Linear, y: Data, k: Count | None, nonnegative: bool, joint: bool, options: Options
) -> ex.Solution:
    algorithm = NonnegativeOMP() if ex.flag("nonnegative", nonnegative) else OMP()
    # Plain OMP is exact with a Pool too, and on a CPU its kernel needs fewer passes than one.
    rules = {"joint": joint, "nonnegative": nonnegative, "takes_pool": joint or nonnegative}
    return ex.call(name, algorithm, A, y, k, options, takes=Options, renormalize=False, **rules)


class OMP(ex.GrowingAlgorithm):
    answer = ex.Answer.FIT
    takes_groups = True
    _kernel = "omp"

    def init(self, A: Dictionary, problem: Problem) -> State:
        start = super().init(A, problem).with_own(ex.empty_span(A, problem))
        return start.stop_if(problem.k == 0, Status.SPARSITY_REACHED)

    def step(self, A: Dictionary, problem: Problem, state: State) -> State:
        span = state.own
        best = ex.strongest(problem.over_channels(span.correlations(A, state)))
        return span.with_atom(A, problem, state, best)

    def readout(self, A: Dictionary, problem: Problem, state: State) -> State:
        return state.own.fitted(A, problem, state)

    def default_max_steps(self, max_k: int) -> int:
        return max_k

    def expected_steps(self, max_k: int) -> int:
        return max_k

    def lookups(self, A: Dictionary, problem: Problem) -> ex.Lookups | None:
        exact = A.index is not None and A.index.is_exact and not problem.joint
        return None if exact else ex.Lookups(per_step=1)


class NonnegativeOMP(ex.GrowingAlgorithm):
    answer = ex.Answer.FIT
    takes_groups = True
    _kernel = "omp"

    def init(self, A: Dictionary, problem: Problem) -> State:
        return super().init(A, problem).stop_if(problem.k == 0, Status.SPARSITY_REACHED)

    def step(self, A: Dictionary, problem: Problem, state: State) -> State:
        n, groups, support = A.shape[1], A.groups, state.x.indices
        matches = ex.outside(self.merits(A, problem, state), support)
        if groups is None:
            entering = ex.strongest(matches)[None]
        else:
            best = ex.strongest(groups.spread(groups.norms(matches)))
            entering = groups.atoms_of(groups.labels[best][None])
        slots = ex.count_used(support, n) + jnp.arange(entering.size)
        new = State.fitted(A, problem, support.at[slots].set(entering, mode="drop"), state.x)
        pull = ex.norm(ex.Sparse.of(matches, entering).values / A.atom_lengths(entering))
        full = ex.count_used(new.x.indices, n, groups) >= problem.k
        return ex.select(
            pull > problem.noise_floor, new.stop_if(full, Status.SPARSITY_REACHED), state
        )

    def default_max_steps(self, max_k: int) -> int:
        return 10 + 5 * max_k

    def expected_steps(self, max_k: int) -> int:
        return max_k

    def lookups(self, A: Dictionary, problem: Problem) -> ex.Lookups:
        return ex.Lookups(per_step=1)
