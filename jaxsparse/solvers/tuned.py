"""Maleki and Donoho's tuned methods, whose settings follow from δ = m/n alone."""

from typing import Any, Unpack

import jax.numpy as jnp
import numpy as np
import scipy  # which loads a submodule on first use
from jaxtyping import Array

from jaxsparse import extend as ex
from jaxsparse.extend import (
    Data,
    Dictionary,
    Linear,
    OptionsWithoutK,
    Problem,
    State,
    Status,
)
from jaxsparse.solvers.two_stage import TwoStage

_MEDIAN_OF_MODULUS = 0.6745  # of a standard normal
_LEAST_FALSE_ALARM_RATE = 1e-4  # the fitted curve for IST is negative below δ = 0.014
_MOST_INTERFERENCE = 3  # as a multiple of what random atoms would give
_NO_PROGRESS = 0.9999  # of ‖y‖, left in the residual


@ex.with_shared_options()
def tuned_ist(A: Linear, y: Data, **options: Unpack[OptionsWithoutK]) -> ex.Solution:
    r"""Iterative soft thresholding, with settings that follow from δ = m/n alone.

    It takes a gradient step, and shrinks each entry by a threshold t. That is the size which
    Gaussian interference, measured by the median of |Aᴴr|, passes at a tuned rate.

    $$
    x \leftarrow \text{soft}_t(x + 0.6 A^H r),
    \qquad \text{rate} = 0.11 \delta^2 + 0.37 \delta - 0.005
    $$

    Use it as a baseline that needs no k, on a matrix that looks random. It leaves many tiny
    spurious entries, and can diverge on columns that are alike.

    Args:
        A: An m×n array or operator.
        y: The measurements, of shape (m,) or (batch, m).

    >>> import numpy as np, jaxsparse as js
    >>> js.tuned_ist(np.eye(3), [0.0, -5.0, 0.0]).x.round(3).tolist()
    [0.0, -5.0, 0.0]

    Reference: Maleki and Donoho (2010).
    """
    algorithm = TunedThresholding(soft=True, relaxation=0.6, rate_curve=(0.11, 0.37, -0.005))
    return ex.call("tuned_ist", algorithm, A, y, None, options, takes=OptionsWithoutK)


@ex.with_shared_options()
def tuned_iht(A: Linear, y: Data, **options: Unpack[OptionsWithoutK]) -> ex.Solution:
    r"""Iterative hard thresholding, with settings that follow from δ = m/n alone.

    It takes a gradient step, and zeroes each entry below a threshold t. That is the size which
    Gaussian interference, measured by the median of |Aᴴr|, passes at a tuned rate.

    $$
    x \leftarrow \text{hard}_t(x + 0.65 A^H r),
    \qquad \text{rate} = 0.0465 \delta^2 + 0.0041 \delta + 0.0012
    $$

    Use it as a baseline that needs no k, on a matrix that looks random. It leaves many tiny
    spurious entries, and can diverge on columns that are alike.

    Args:
        A: An m×n array or operator.
        y: The measurements, of shape (m,) or (batch, m).

    >>> import numpy as np, jaxsparse as js
    >>> js.tuned_iht(np.eye(3), [0.0, -5.0, 0.0]).x.round(3).tolist()
    [0.0, -5.0, 0.0]

    Reference: Maleki and Donoho (2010).
    """
    algorithm = TunedThresholding(soft=False, relaxation=0.65, rate_curve=(0.0465, 0.0041, 0.0012))
    return ex.call("tuned_iht", algorithm, A, y, None, options, takes=OptionsWithoutK)


@ex.with_shared_options()
def tuned_two_stage(A: Linear, y: Data, **options: Unpack[OptionsWithoutK]) -> ex.Solution:
    r"""Subspace pursuit, with a k that follows from δ = m/n alone.

    It assumes the most non-zeros that `subspace_pursuit` can recover at this δ. If x has fewer, the
    spare ones come out as rounding or noise.

    $$
    k = \lfloor (0.044417 \delta^2 + 0.34142 \delta + 0.14844) \cdot m \rfloor
    $$

    Use it when nothing is known and time is short.

    Args:
        A: An m×n array or operator.
        y: The measurements, of shape (m,) or (batch, m).

    >>> import numpy as np, jaxsparse as js
    >>> js.tuned_two_stage(np.eye(3), [1.0, -5.0, 2.0]).x.tolist()
    [0.0, -5.0, 0.0]

    Reference: Maleki and Donoho (2010).
    """
    algorithm = TunedTwoStage(l=None)
    return ex.call("tuned_two_stage", algorithm, A, y, None, options, takes=OptionsWithoutK)


class TunedTwoStage(TwoStage):
    _kernel = "two_stage"

    @staticmethod
    def default_k(m: int, n: int) -> int:
        return min(max(int(_fitted(min(m / n, 1), 0.044417, 0.34142, 0.14844) * m), 1), n)


class TunedThresholding(ex.DenseAlgorithm):
    soft: bool
    relaxation: float
    rate_curve: tuple[float, float, float]  # of false alarms, over δ

    def step(self, A: Dictionary, problem: Problem, state: State) -> State:
        old, step = state.x.values, self.relaxation * A.unit_step
        move = step * A.rmv(state.residual)
        interference = ex.median(jnp.abs(move)) / _MEDIAN_OF_MODULUS
        threshold = self._deviations(A, interference.dtype) * interference
        z = old + move
        x = ex.shrunk(z, threshold) if self.soft else jnp.where(jnp.abs(z) <= threshold, 0, z)
        lengths = A.atom_lengths(jnp.arange(x.size))
        still = (jnp.abs(x - old) * lengths).max() <= ex.rounding.STEP * problem.noise_floor
        state = State.at(A, problem, x)

        # On atoms with a common part, the threshold takes the signal itself for interference.
        m = jnp.asarray(A.measurements, interference.dtype)
        expected = step * state.residual_norm * lengths.max() / m**0.5
        idle = (state.residual_norm > _NO_PROGRESS * ex.norm(problem.y)) & (jnp.abs(move) > 0).any()
        misled = idle | (interference > _MOST_INTERFERENCE * expected) | (A.unit_step == 0)
        return state.stop_if(still, Status.STATIONARY).stop_if(still & misled, Status.INACCURATE)

    def _deviations(self, A: Dictionary, dtype: np.dtype) -> Array:
        """How far out a standard normal lies at the tuned rate.

        Where the number of rows is traced, this is read from a table, since JAX's own inverse of
        the normal law takes a 64-bit bitcast, which a TPU lacks.
        """
        (m, n), varies = A.shape, A.observed_rows is not None
        rows = np.arange(m + 1) if varies else np.array(m)
        rate = _fitted(np.minimum(rows / n, 1), *self.rate_curve)
        tail = np.maximum(rate, _LEAST_FALSE_ALARM_RATE) / 2
        table = jnp.asarray(-scipy.special.ndtri(tail), dtype)
        return table[A.measurements] if varies else table


def _fitted(delta: Any, square: float, linear: float, constant: float) -> Any:
    """One of the paper's curves, which were fitted for δ up to 1."""
    return square * delta**2 + linear * delta + constant
