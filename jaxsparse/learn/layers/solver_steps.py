"""A solver's own step as a layer, with a derivative that sees its choices change."""

from dataclasses import replace
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
from jax import lax

from jaxsparse.basics.tangents import with_derivative_of
from jaxsparse.learn.layer import Vector
from jaxsparse.learn.layers.stepping import Stepping
from jaxsparse.learn.relaxation import kept_entries, marked, relaxed_fit
from jaxsparse.learn.sensing import Sensing
from jaxsparse.solvers import vamp
from jaxsparse.solvers.ompr import replaced
from jaxsparse.solvers.ost import one_step_estimate
from jaxsparse.steps.supports import Sparse, largest, outside, thresholded

_LEAST_STEP = 1e-6  # of the mean one


class KeepsK(Stepping):
    k: int = eqx.field(static=True)

    def _within_range(self) -> Self:  # the solver takes no step of 0 or less
        if self.step is None:  # it is not learned
            return self
        least = _LEAST_STEP * jnp.abs(self.step).mean()
        return replace(self, step=jnp.maximum(self.step, least))


class IHT(KeepsK):
    def __call__(self, A: Sensing, y: Vector, x: Vector, before: Vector) -> tuple[Vector, Any]:
        z = self.pushed(x, before) + self.move(A, y, x)
        new = thresholded(lax.stop_gradient(z), self.k, self.k).dense(z.size)
        return with_derivative_of(kept_entries, new, z, new != 0), x


class OMPR(KeepsK):
    l: int | None = eqx.field(static=True)

    def start(self, A: Sensing, y: Vector) -> tuple[Vector, Any]:
        fit = one_step_estimate(*lax.stop_gradient((A.dictionary, A.problem(y, self.k)))).x
        x = _relaxed(A, y, fit, A.rmv(y), jnp.ones(A.shape[1], bool))
        return x, (x, fit.indices)

    def __call__(self, A: Sensing, y: Vector, x: Vector, state: Any) -> tuple[Vector, Any]:
        before, support = state
        z = self.pushed(x, before) + self.move(A, y, x)
        atoms, problem, hard = lax.stop_gradient((A.dictionary, A.problem(y, self.k), z))
        fit = replaced(atoms, problem, hard, support, self.l).x
        eligible = jnp.ones(z.shape, bool)
        if self.l is not None and self.l < self.k:
            newcomers = largest(outside(hard, support), self.l, self.l)
            eligible = marked(jnp.concatenate([support, newcomers]), z.size)
        return _relaxed(A, y, fit, z, eligible), (x, fit.indices)


def _relaxed(A: Sensing, y: Vector, fit: Sparse, z: Vector, eligible: Vector) -> Vector:
    x = fit.dense(z.size)
    return with_derivative_of(relaxed_fit, x, A.dictionary, y, fit.indices, z, eligible)


class VAMP(Stepping):
    """The step is the share of each new message that is taken."""

    def init(self, A: Sensing, y: Vector) -> Any:
        return vamp.VAMP().init(A.dictionary, A.problem(y, 0)).own

    def __call__(self, A: Sensing, y: Vector, x: Vector, state: Any) -> tuple[Vector, Any]:
        new = vamp.VAMP().damped_step(A.dictionary, A.problem(y, 0), state, self.step)
        return with_derivative_of(lambda mean: mean, new.x.values, new.own.mean), new.own

    def _prepare(self, A: Sensing) -> Any:
        return vamp.VAMP().prepare(lax.stop_gradient(A.dictionary))
