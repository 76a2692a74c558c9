"""Seeded problems for a solver with any mix of options, and both ways to solve them."""

import os
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np
from helpers import gaussian

import jaxsparse as js

KINDS = ["gaussian", "correlated", "offset", "scaled", "zero columns"]
M, N, SIGNALS, CHANNELS = 37, 75, 34, 3
LABELS = np.random.default_rng(0).permutation(np.repeat(np.arange(30), [1, 2, 3, 4, 2, 3] * 5))
KEEP = np.flatnonzero(np.isin(LABELS, [6, 7]))[::-1].copy()


def by_definition(function, *arguments):
    with mock.patch.dict(os.environ, JAXSPARSE_NATIVE="0"):
        return jax.device_get(function(*arguments))


def both(function, *arguments):
    return jax.device_get(function(*arguments)), by_definition(function, *arguments)


def matrix(rng, kind, m, n, dtype=float):
    A = gaussian(rng, (m, n), dtype)
    if kind == "correlated":
        for j in range(1, n):
            A[:, j] = 0.95 * A[:, j - 1] + 0.3 * A[:, j]
    if kind == "offset":
        A += 3
    if kind == "scaled":
        A *= 10 ** rng.uniform(-1.5, 1.5, n) * 10 ** rng.uniform(-9, 9)
    if kind == "zero columns":
        A[:, ::5] = 0
    return A


class Case(NamedTuple):
    """`mix` names options. "own" gives each signal its own observed rows, and "raw" is
    `normalize=False`."""

    solver: str
    mix: str
    own_options: tuple = ()

    def __str__(self):
        own = (f"{key}={value}" for key, value in self.own_options)
        return "-".join([self.solver, *own, *self.mix.split()])

    def has(self, option):
        return option in self.mix.split()

    def problems(self, double, seed=0):
        """A matrix of each kind, and for each of its noisy signals y, k, x0 and observed rows."""
        rng = np.random.default_rng([seed, *str(self).encode()])
        dtype = np.dtype(("fd", "FD")[self.has("complex")][double])
        A = np.stack([matrix(rng, kind, M, N, dtype) for kind in KINDS])
        norms = np.linalg.norm(A, axis=1)[:, None, None, :]
        each, labels = (len(A), SIGNALS), LABELS if self.has("groups") else np.arange(N)
        k = rng.integers(self.max_k - self.kept + 1, size=each)
        ranks = rng.random((*each, labels.max() + 1)).argsort(axis=-1)[..., labels]
        x = gaussian(rng, (*each, CHANNELS, N), dtype)
        x = abs(x) - 0.2 if self.has("nonnegative") else x
        x *= (ranks < (k * rng.choice([1, 2], each))[..., None])[:, :, None, :]
        x /= np.where(norms > 0, norms, 1)
        y = x @ A.mT[:, None] + 0.03 * gaussian(rng, (*each, CHANNELS, M), dtype)
        x0 = x * rng.uniform(0.5, 1.5, x.shape) + 0.1 * rng.random(x.shape) / norms.max()
        y, x0 = (
            v.astype(dtype) if self.has("joint") else v[:, :, 0].astype(dtype) for v in (y, x0)
        )
        observed = rng.random((*each, M) if self.has("own") else (len(A), M)) < 0.85
        return A.astype(dtype), y, (k + self.kept).astype(np.int32), x0, observed

    @property
    def kept(self):
        return self.has("keep") * (2 if self.has("groups") else len(KEEP))

    @property
    def max_k(self):
        return self.kept + (3 if self.has("groups") else 6)

    def solve(self, A, y, k, x0, observed):
        given = {
            "joint": {"joint": True},
            "nonnegative": {"nonnegative": True},
            "groups": {"groups": LABELS},
            "keep": {"keep": KEEP},
            "whiten": {"whiten": True},
            "observed": {"observed": observed},
            "own": {"observed": observed},
            "raw": {"normalize": False},
            "x0": {"x0": x0},
            "history": {"history": True},
            "complex": {},
        }
        options = {key: value for name in self.mix.split() for key, value in given[name].items()}
        options |= dict(self.own_options)
        if self.solver in ("lasso", "basis_pursuit"):
            size = 0.2 * abs(y @ A).max() if self.solver == "lasso" else 0.2 * (y @ y) ** 0.5
            return getattr(js, self.solver)(A, y, size, **options)
        # After many steps, rounding decides when these two have stopped moving.
        steps = {"iht": 6, "mp": 25}.get(self.solver, 12)
        return getattr(js, self.solver)(A, y, k, max_k=self.max_k, max_steps=steps, **options)

    def solve_all(self, *problems):
        signals = jax.vmap(self.solve, (None, 0, 0, 0, 0 if self.has("own") else None))
        return jax.vmap(signals)(*problems)

    def agreement(self, double, seed=0):
        """For each problem, whether the kernel gives what the definition does.

        The kernel solves all signals at once, on a Gram matrix where it can, and then a few alone.
        """
        A, *signals, observed = self.problems(double, seed)
        assert js.uses_kernel(self.solve_all, A, *signals, observed)
        together, defined = both(self.solve_all, A, *signals, observed)
        few = [array[:, :4] for array in signals]
        alone = self.solve_all(A, *few, observed[:, :4] if self.has("own") else observed)
        expected = jax.tree.map(lambda field: field[:, :4], defined)
        counts_steps = self.solver not in ("lasso", "basis_pursuit")
        pairs = [(together, defined), (jax.device_get(alone), expected)]
        return np.hstack([_agree(*pair, counts_steps) for pair in pairs])


def _agree(ours, defined, counts_steps):
    flags = [
        ours.status == defined.status,
        (ours.num_steps == defined.num_steps) | (not counts_steps),
    ]
    slack = 10 * float(np.finfo(ours.values.dtype).eps) ** 0.5
    for one, other in [(ours, defined), (ours.history, defined.history)][: 1 + bool(ours.history)]:
        sizes = abs(other.values).max(axis=-1, keepdims=True)
        flags += [
            (one.indices == other.indices) & (one.mask == other.mask),
            abs(one.values - other.values) <= slack * sizes,
            np.isclose(one.residual_norm, other.residual_norm, slack, slack * 1e-2),
        ]
    return np.all([flag.reshape(*flag.shape[:2], -1).all(axis=-1) for flag in flags], axis=0)
