"""A user's step as a layer: an algorithm written with `js.extend`, or a plain function."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp

from jaxsparse.basics.numerics import select
from jaxsparse.engine import conformity
from jaxsparse.learn.layer import Layer, Vector
from jaxsparse.learn.layers.stepping import Stepping
from jaxsparse.learn.sensing import Sensing
from jaxsparse.steps.algorithm import Algorithm
from jaxsparse.steps.dictionary import Dense, Dictionary
from jaxsparse.steps.problem import Problem
from jaxsparse.steps.state import State
from jaxsparse.steps.status import RUNNING

Step = Callable[[Any, Vector, Vector, Any], Vector]


class AlgorithmStep(Layer):
    """Once the algorithm has stopped, later layers leave its x alone."""

    algorithm: Algorithm
    k: int = eqx.field(static=True)

    _takes_scaled_y: ClassVar[bool] = True

    def start(self, A: Sensing, y: Vector) -> tuple[Vector, Any]:
        prepared, problem = self.algorithm.prepare(A.dictionary), A.problem(y, self.k)
        atoms = replace(A.dictionary, prepared=prepared)
        slots = self.algorithm.slots(problem.max_k, A.shape[1])
        with conformity.explaining_errors():
            first = self.algorithm.init(atoms, problem)
            first = conformity.first_state(self.algorithm, first, problem, slots)
            if self.algorithm.starts_by_a_step(atoms, problem):
                started = self.algorithm.step(atoms, problem, first)
                first = conformity.next_state(self.algorithm, first, started)
        return self._x(atoms, problem, first), (first, prepared)

    def __call__(self, A: Sensing, y: Vector, x: Vector, state: Any) -> tuple[Vector, Any]:
        old, prepared = state
        atoms, problem = replace(A.dictionary, prepared=prepared), A.problem(y, self.k)
        with conformity.explaining_errors():
            new = self.algorithm.step(atoms, problem, old)
        new = select(old.verdict == RUNNING, conformity.next_state(self.algorithm, old, new), old)
        return self._x(atoms, problem, new), (new, prepared)

    def _x(self, atoms: Dictionary, problem: Problem, state: State) -> Vector:
        return self.algorithm.readout(atoms, problem, state).x.dense(atoms.shape[1])


class FunctionStep(Stepping):
    function: Step = eqx.field(static=True)

    _takes_scaled_y: ClassVar[bool] = False

    def __call__(self, A: Sensing, y: Vector, x: Vector, before: Vector) -> tuple[Vector, Any]:
        given = A.matrix if isinstance(A.dictionary, Dense) else A
        return jnp.asarray(self.function(given, y, self.pushed(x, before), self.step)), x
