"""Taking an algorithm's steps one at a time, with nothing compiled around them."""

import warnings
from typing import Unpack

import jax
import jax.numpy as jnp

from jaxsparse.basics.checks import Count, Data
from jaxsparse.basics.numerics import epsilon, norm
from jaxsparse.engine import batching
from jaxsparse.engine.audit import solution_of
from jaxsparse.engine.call import Linear, checked
from jaxsparse.engine.loop import Loop
from jaxsparse.engine.options import Options
from jaxsparse.engine.searching import steps_of
from jaxsparse.engine.solution import Solution
from jaxsparse.steps.algorithm import Algorithm
from jaxsparse.steps.spans import is_span
from jaxsparse.steps.state import State
from jaxsparse.steps.supports import count_used


class Stepper:
    """The solve of one signal, for a Python loop. Its arrays are concrete, so `print` works.

    It takes an instance of an algorithm, and then the arguments of a solver.

    Attributes:
        A: The dictionary that the steps see.
        problem: The problem that they see.
    """

    def __init__(
        self,
        algorithm: Algorithm,
        A: Linear,
        y: Data,
        k: Count | None = None,
        **options: Unpack[Options],
    ) -> None:
        name = type(algorithm).__name__ if isinstance(algorithm, Algorithm) else "Stepper"
        settings, operands, _ = checked(name, algorithm, A, y, k, options)
        # A copy, since a large A may still be the caller's memory.
        source, request, _ = jax.block_until_ready(jax.tree.map(jnp.array, operands))
        if request.y.ndim != 1:
            raise ValueError(f"Stepper takes one signal, but y has shape {request.y.shape}")
        prepared = batching.prepared(settings, source, request)
        self._matrix = prepared.matrix
        self._task, is_met, self._finished = batching.posed_for(settings, prepared, request)
        self.A, self.problem = self._matrix.dictionary, self._task.problem
        steps = steps_of(settings.algorithm.filled(request.parameters), self.A, self.problem)
        self._loop = Loop(settings, steps, self._task.max_steps, is_met)
        self._progress = self._loop.started()

    @property
    def state(self) -> State:
        """The present state, in the scale of `A` and `problem`."""
        return self._progress.state

    @property
    def running(self) -> bool:
        """Whether the solver would take another step."""
        return bool(self._loop.unfinished(self._progress))

    def step(self) -> State:
        """Take one step, unless the solve has ended, and return the state."""
        if self.running:
            self._progress = self._loop.advance(self._progress)
            self._warn_of_slips()
        return self.state

    def solution(self) -> Solution:
        """What the solver would return if it stopped here, in the caller's scale."""
        answer, outcome = self._loop.steps.algorithm.answer, self._loop.outcome(self._progress)
        return self._finished(solution_of(answer, self._matrix, self._task, outcome))

    def _warn_of_slips(self) -> None:
        """Those that a compiled solve cannot afford to look for."""
        (x, residual, _, _, own), problem = self.state, self.problem
        used = int(count_used(x.indices, self.A.shape[1]))
        if x.indices.size == problem.max_k and used > problem.k > 0:
            message = f"state.x has {used} atoms, but k = {problem.k}; count with problem.k"
            warnings.warn(message, stacklevel=3)
        true = problem.y - self.A.mv(x.dense(self.A.shape[1]))
        slack = epsilon(true) ** 0.25 * (problem.y_norm + norm(true))
        has_span = any(map(is_span, jax.tree.leaves(own, is_span)))
        if norm(true - residual) > slack and not has_span:
            warnings.warn("state.residual is not y − Ax; make the state by State.at", stacklevel=3)
