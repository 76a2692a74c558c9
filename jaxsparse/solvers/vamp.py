"""Vector approximate message passing, learning its prior and noise level by EM."""

from typing import Any, Literal, NamedTuple, Unpack

import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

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
from jaxsparse.solvers.priors import PRIORS, Message, Posterior

DAMPING = 0.85  # the share of a new message that is taken
_START_SNR = 100
_NOISE_PASSES = 3  # of EM in each step; they need no product with A
# A move below this share of the posterior's spread ends the solve. A mixture's Gaussians overlap,
# and go on trading weight long after that has ceased to matter.
_SETTLED = {"gaussian": 1e-4, "mixture": 1e-3}
_MARGIN = 1e-4  # keeps a divergence inside (0, 1)


@ex.with_shared_options(without="x0")
def vamp(
    A: Linear,
    y: Data,
    *,
    prior: Literal["gaussian", "mixture"] = "gaussian",
    **options: Unpack[OptionsWithoutK],
) -> ex.Solution:
    r"""Vector approximate message passing, which learns its prior and the noise level.

    It takes each entry of x to be zero or Gaussian, and alternates the best estimate under that
    prior with the best linear one given y. Each hands on only what it added: with r its input, and
    α the ratio of the variances after and before, the next input is

    $$
    r \leftarrow \frac{\hat{x}(r) - \alpha r}{1 - \alpha}
    $$

    Use it for many non-zeros and an unknown k, on a large matrix that looks random. It takes one
    SVD of A for a whole batch. The answer is the posterior mean, on the columns that are more
    likely in use than not.

    Args:
        A: An m×n array or operator.
        y: The measurements, of shape (m,) or (batch, m).
        prior: With "mixture" the non-zeros come from a few Gaussians, whose means are learned too.
            It then gains from equal sizes or one sign, without being told.

    >>> import jax, jaxsparse as js
    >>> A, x, y = js.montecarlo.problem(jax.random.key(0), 100, 200, 40, signal="gaussian")
    >>> bool(abs(js.vamp(A, y).x - x).max() < 1e-3)
    True

    Reference: Rangan, Schniter and Fletcher (2019); Fletcher and Schniter (2017) for the learning;
    Vila and Schniter (2013) for the mixture.
    """
    algorithm = VAMP(ex.choice("prior", prior, PRIORS))
    return ex.call("vamp", algorithm, A, y, None, options, takes=OptionsWithoutK, warm_start=False)


class _Own(NamedTuple):
    to_linear: Message
    prior: Any
    noise: Float[Array, ""]
    mean: Inexact[Array, " n"]


class VAMP(ex.DenseAlgorithm):
    prior: str = "gaussian"

    def prepare(self, A: Dictionary) -> ex.Spectrum:
        return A.spectrum()

    def init(self, A: Dictionary, problem: Problem) -> State:
        m, n, x = A.measurements, A.shape[1], jnp.zeros(A.shape[1], problem.y.dtype)
        power = ex.energy(problem.y) / ex.energy(A.prepared.values)  # of an entry of x
        rate = jnp.minimum(jnp.asarray(m, power.dtype) / n, 1) / 2
        noise = ex.energy(problem.y) / (m * _START_SNR)
        own = _Own(
            Message(x, power), PRIORS[self.prior].first(rate, power / rate, x.dtype), noise, x
        )
        unreachable = ex.norm(A.rmv(problem.y)) <= 0
        return State.of(x, problem.y, own).stop_if(unreachable, Status.STATIONARY)

    def step(self, A: Dictionary, problem: Problem, state: State) -> State:
        return self.damped_step(A, problem, state.own, DAMPING)

    def damped_step(
        self, A: Dictionary, problem: Problem, own: _Own, damping: Array | float
    ) -> State:
        old, prior, noise, old_mean = own
        r = problem.y - A.mv(old.mean)
        for _ in range(_NOISE_PASSES):
            noise = _learned_noise(A, problem, r, old.variance, noise)
        to_prior = linear_message(A.prepared, r, old, noise)

        posterior, prior = prior.denoised(to_prior)
        new = extrinsic(posterior, to_prior)
        deviation = damping * jnp.sqrt(new.variance) + (1 - damping) * jnp.sqrt(old.variance)
        damped = Message(damping * new.mean + (1 - damping) * old.mean, deviation**2)

        x = jnp.where(posterior.in_use > 0.5, posterior.mean, 0)
        spread = jnp.sqrt(x.size * posterior.variance)
        least_move = _SETTLED[self.prior] * spread + ex.rounding.STEP * problem.noise_floor
        settled = ex.norm(posterior.mean - old_mean) <= least_move
        own = _Own(damped, prior, noise, posterior.mean)
        return State.at(A, problem, x, own).stop_if(settled, Status.STATIONARY)

    def repeats(self, A: Dictionary, old: State, new: State) -> bool:
        return False  # the step says when it has settled

    def default_max_steps(self, max_k: int) -> int:
        return 1000


def linear_message(
    spectrum: ex.Spectrum,
    r: Inexact[Array, " m"],
    message: Message,
    noise: Float[Array, ""],
) -> Message:
    """What y adds to a message about x, whose mean has the residual r."""
    signal = message.variance * spectrum.values**2
    gains = signal / (signal + noise)
    n = message.mean.size
    share = gains.sum() / n
    # 1 − share, summed so that it does not cancel when y decides nearly all of x.
    rest = (n - gains.size + (noise / (signal + noise)).sum()) / n
    move = spectrum.synthesise(gains * spectrum.whitened(r))
    return Message(message.mean + move / share, message.variance * rest / share)


def extrinsic(posterior: Posterior, message: Message) -> Message:
    """What the prior added to a message."""
    divergence = jnp.clip(posterior.variance / message.variance, _MARGIN, 1 - _MARGIN)
    mean = (posterior.mean - divergence * message.mean) / (1 - divergence)
    return Message(mean, message.variance * divergence / (1 - divergence))


def _learned_noise(
    A: Dictionary, problem: Problem, r: Array, variance: Array, noise: Array
) -> Float[Array, ""]:
    """The expected ‖y − Ax‖²/m under the linear estimate, and at least that of rounding."""
    spectrum = A.prepared
    whitened = spectrum.whitened(r)
    inside, outside = whitened * spectrum.values, ex.energy(r - spectrum.coloured(whitened))
    kept = noise / (variance * spectrum.values**2 + noise)
    expected = outside + ex.energy(kept * inside) + noise * (1 - kept).sum()
    return jnp.maximum(expected, problem.noise_floor**2) / A.measurements
