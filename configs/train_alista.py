"""Train the model that snr.toml names."""

from pathlib import Path

import jax

import jaxsparse as js

M, N, K = 100, 200, 20
A = js.montecarlo.problem(jax.random.key(1), M, N, K).A


@jax.jit
def batch(key: jax.Array) -> tuple[jax.Array, jax.Array]:
    def draw(key: jax.Array) -> tuple[jax.Array, jax.Array]:
        return js.montecarlo.problem(key, M, N, K, A, "gaussian", snr_db=30)[1:]

    return jax.vmap(draw)(jax.random.split(key, 64))


model, _ = js.learn.fit(js.learn.Unrolled("alista", A), batch, jax.random.key(2), steps=300)
# A sweep gives the model each trial's matrix, so the file need not hold this one.
js.learn.save(Path(__file__).with_name("alista.npz"), model.with_matrix([[1.0]]))
