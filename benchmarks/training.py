"""A step of `fit` on "alista", beside the same network written out in plain JAX."""

import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxsparse as js

M, N, DEPTH, BATCH, STEPS, ROUNDS = 250, 500, 16, 64, 60, 3

Batches = Callable[[jax.Array], tuple[np.ndarray, np.ndarray]]


def table() -> Iterator[str]:
    rng = np.random.default_rng(0)
    A = rng.standard_normal((M, N), np.float32)
    A /= np.linalg.norm(A, axis=0)
    x = rng.standard_normal((BATCH, N), np.float32) * (rng.random((BATCH, N)) < 0.1)
    rounds = [[_step_time(train, A, x) for train in (_ours, _plain)] for _ in range(ROUNDS)]
    ours, plain = 1e3 * np.min(rounds, axis=0)
    yield "\n| A training step of ALISTA | `fit` (ms) | Plain JAX (ms) | Ratio |\n|---|---|---|---|"
    workload = f"{M}×{N}, {DEPTH} layers, {BATCH} signals"
    yield f"| {workload} | {ours:.0f} | {plain:.0f} | {ours / plain:.2f} |"


def _step_time(train: Callable[[np.ndarray, Batches], None], A: np.ndarray, x: np.ndarray) -> float:
    """The median time from one request for a batch to the next."""
    y, asked = x @ A.T, []

    def batches(key: jax.Array) -> tuple[np.ndarray, np.ndarray]:
        asked.append(time.perf_counter())
        return x, y

    train(A, batches)
    return float(np.median(np.diff(asked[-STEPS:])))


def _ours(A: np.ndarray, batches: Batches) -> None:
    model, key = (
        js.learn.Unrolled("alista", A, depth=DEPTH, threshold="absolute"),
        jax.random.key(0),
    )
    js.learn.fit(model, batches, key, STEPS, validation=batches(key), tune=False, progress=False)


def _plain(A: np.ndarray, batches: Batches) -> None:
    W = np.linalg.solve(A @ A.T, A)
    matrices = jnp.asarray(A), jnp.asarray(W / (W * A).sum(axis=0))
    spared = jnp.array([int(min(1.2 * layer, 13) / 100 * N) for layer in range(1, DEPTH + 1)])
    optimizer = optax.adam(1e-2)

    def loss(parameters: Any, A: jax.Array, W: jax.Array, truth: Any, y: Any) -> jax.Array:
        def layer(x: jax.Array, own: Any) -> tuple[jax.Array, None]:
            (step, threshold), count = own
            z = x + step * (y - x @ A.T) @ W
            top = jax.lax.top_k(jax.lax.stop_gradient(jnp.abs(z)), int(0.13 * N))[0]
            trusted = (jnp.abs(z) >= top[:, count - 1, None]) & (jnp.abs(z) > threshold)
            return jnp.where(trusted, z, jnp.sign(z) * jax.nn.relu(jnp.abs(z) - threshold)), None

        x, _ = jax.lax.scan(layer, jnp.zeros_like(truth), (parameters, spared))
        return jnp.mean((x - truth) ** 2)

    @jax.jit
    def update(parameters: Any, state: Any, *data: Any) -> Any:
        value, gradient = jax.value_and_grad(loss)(parameters, *data)
        updates, state = optimizer.update(gradient, state)
        return optax.apply_updates(parameters, updates), state, value

    parameters = jnp.ones(DEPTH, np.float32), jnp.full(DEPTH, 0.1, np.float32)
    state, key = optimizer.init(parameters), jax.random.key(0)
    for _ in range(STEPS):
        parameters, state, value = update(parameters, state, *matrices, *batches(key))
        value.block_until_ready()
