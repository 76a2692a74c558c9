"""A sweep must not mix up solvers, problems or folders."""

import json
import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsparse as js
from jaxsparse import montecarlo as mc
from jaxsparse.ensembles.fingerprints import fingerprint

KEY = jax.random.key(0)
CONFIG = {"m": 8, "n": 16, "k": 2, "trials": 4}
run = partial(mc.success_rate, key=KEY, m=16, n=32, k=4, trials=3)


@pytest.fixture(autouse=True)
def no_plots(monkeypatch):
    monkeypatch.setattr(mc.report, "write", lambda *_: None)


@dataclass(frozen=True)
class Instance:
    atoms: int

    def __call__(self, A, y):
        return js.omp(A, y, self.atoms)


def closure(atoms):
    return lambda A, y: js.omp(A, y, atoms)


def typed_at_a_prompt(text):
    scope = {"js": js, "__name__": "__main__"}
    exec(text, scope)
    return scope["solve"]


KINDS = {
    "instance": Instance,
    "method": lambda atoms: Instance(atoms).__call__,
    "closure": closure,
    "jitted": lambda atoms: jax.jit(closure(atoms)),
    "no source": lambda atoms: typed_at_a_prompt(f"def solve(A, y): return js.omp(A, y, {atoms})"),
    "global": lambda atoms: typed_at_a_prompt(
        f"K = {{'k': {atoms}}}\ndef helper(): return K['k']\n"
        "def solve(A, y): return js.omp(A, y, helper())"
    ),
    "class": lambda atoms: typed_at_a_prompt(
        f"class Own:\n def __call__(self, A, y): return js.omp(A, y, {atoms})\nsolve = Own()"
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_changed_solver_does_not_resume(kind, tmp_path):
    def sweep(atoms, **options):
        return mc.sweep(CONFIG | {"solvers": [KINDS[kind](atoms)]}, tmp_path, **options)[0].steps

    assert sweep(1) == sweep(1) == 1
    with pytest.raises(ValueError, match=r"before solver .* changed.*resume_changed"):
        sweep(2)
    assert sweep(2, resume_changed=True) == sweep(2) == 1


def test_so_does_no_changed_ensemble_and_an_older_folder_learns_its_fingerprints(tmp_path):
    def sweep(size):
        def matrix(key, m, n):
            return size * jax.random.normal(key, (m, n))

        return mc.sweep(CONFIG | {"solvers": ["ost"], "matrix": matrix}, tmp_path)

    sweep(1.0)
    manifest = json.loads((tmp_path / "sweep.json").read_text())
    del manifest["fingerprints"]
    (tmp_path / "sweep.json").write_text(json.dumps(manifest))
    sweep(1.0)
    with pytest.raises(ValueError, match="before matrix matrix"):
        sweep(2.0)


@pytest.mark.parametrize(
    "text",
    [
        "import own.inner\ndef solve(A, y): return own.inner.scaled(y)",
        "def solve(A, y):\n from own.inner import scaled\n return scaled(y)",
        "import own.inner\ndef solve(A, y): return solve.gain * y\nsolve.gain = own.inner.GAIN",
        "import own.inner, functools\nclass Own: pass\n"
        "solve = functools.update_wrapper(Own(), abs)\nsolve.gain = own.inner.GAIN",
    ],
)
def test_a_change_in_the_users_own_package_shows(text, tmp_path, monkeypatch):
    (tmp_path / "own").mkdir()
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def mark(gain):
        (tmp_path / "own" / "inner.py").write_text(f"GAIN = {gain}\nscaled = lambda y: GAIN * y")
        with mock.patch.dict(sys.modules):
            return fingerprint(typed_at_a_prompt(text))

    assert mark(1) == mark(1) != mark(2)


def test_what_a_solver_does_not_use_or_changes_itself_is_no_change(tmp_path):
    text = "x = {}\nlog = []\ndef solve(A, y): log.append(1); return js.omp(A, y, 1).x"
    solver = typed_at_a_prompt(text.format(1))
    for function in (solver, solver, typed_at_a_prompt(text.format(2))):
        assert mc.sweep(CONFIG | {"solvers": [function]}, tmp_path)[0].trials == 4


@pytest.mark.slow
def test_a_fingerprint_is_the_same_in_every_process():
    script = """if True:
        import logging, threading, jax, numpy as np, jaxsparse as js
        from jaxsparse.ensembles.fingerprints import fingerprint
        things = [{"a", "b", "c"}, np.random.default_rng(0), threading.Lock(), jax.random.key(0)]
        things += [js.operators.Diagonal([1.0]), logging.getLogger()]
        import dataclasses, equinox
        class Net(equinox.Module):
            weight: float = 1.0
        things += [Net(), dataclasses.make_dataclass("Own", ["a"])(1)]
        things += [jax.vmap(js.omp), np.sum, things]
        print(fingerprint(lambda A, y: (things, y in {"p", "q", "r"}, js.omp)))
    """
    marks = {subprocess.check_output([sys.executable, "-c", script]) for _ in range(2)}
    assert len(marks) == 1
    weights = np.zeros(10_000)
    assert fingerprint(weights) != fingerprint(weights + (np.arange(10_000) == 5000))


@pytest.mark.slow
def test_earlier_settings_of_jax_do_not_reach_a_sweep(tmp_path, both_paths):
    with jax.threefry_partitionable(False):
        other = mc.success_rate("ost", KEY, 9, 16, 2, 8).outcomes.error
    config = {"solvers": ["ost"], "m": 9, "n": 16, "k": 2, "trials": 8}
    problems = (mc.problem(jax.random.fold_in(KEY, t), 9, 16, 2) for t in range(8))
    expected = [np.linalg.norm(js.ost(A, y, 2).x - x) / 2**0.5 for A, x, y in problems]
    np.testing.assert_allclose(mc.sweep(config, tmp_path)[0].outcomes.error, expected, atol=1e-4)
    assert not np.allclose(other, expected, atol=1e-4)


def test_draws_that_ignore_the_key_are_refused():
    rng = np.random.default_rng(0)
    for ensemble in (
        {"matrix": lambda key, m, n: rng.standard_normal((m, n))},
        {"matrix": lambda key, m, n: jax.random.normal(key, (m, n)) + rng.random()},
        {"signal": lambda key, n, k: jnp.zeros(n).at[rng.choice(n, k)].set(1)},
    ):
        with pytest.raises(ValueError, match=r"other values for the same key.*jax\.random"):
            run("ost", **ensemble)
    assert (
        run(
            "ost", k=1, matrix=lambda key, m, n: np.eye(m, n), signal=lambda key, n, k: np.eye(n)[0]
        ).rate
        == 1
    )


@pytest.mark.parametrize(
    "solver",
    [
        lambda A, y, sigma: jnp.full(32, sigma),
        lambda A, y, sigma, /: np.full(32, float(sigma)),
        lambda A, y, sigma, K: jnp.full(32, sigma * K / 4),
        lambda A, y, s, *, sigma: jnp.full(32, sigma * s / 4),
    ],
)
def test_sigma_is_the_norm_of_the_noise(solver):
    expected = []
    for t in range(3):
        A, x, _ = mc.problem(jax.random.fold_in(KEY, t), 16, 32, 4, snr_db=20)
        expected.append(np.linalg.norm(0.1 * np.linalg.norm(A @ x) - x) / 2)
    np.testing.assert_allclose(run(solver, snr_db=20).outcomes.error, expected, rtol=1e-4)


def test_k_goes_only_to_a_parameter_that_asks_for_it():
    for name in ("K", "s", "sparsity", "n_nonzero_coefs", "size: int"):
        text = (
            f"def solve(A, y, {name}, sigma=None): return js.omp(A, y, int({name.split(':')[0]}))"
        )
        assert run(typed_at_a_prompt(text)).steps == 4
    with pytest.warns(UserWarning, match="given the sparsity as q"):
        assert run(lambda A, y, q: js.omp(A, y, q)).steps == 4
    for solver in (lambda A, y, tol: y, lambda A, y, coef_tol: y):
        with pytest.raises(TypeError, match="tol', which a trial does not supply"):
            run(solver)
    assert run(lambda A, y, tol: js.omp(A, y, atol=tol), tol=100.0).steps == 0


@pytest.mark.parametrize("links", [True, False])
def test_of_two_configs_one_gets_a_new_folder(links, tmp_path, monkeypatch):
    together, fsync = threading.Barrier(2), os.fsync
    plans = [
        mc.config.plan({"solvers": "omp", "m": 2, "n": 2, "k": 1, "trials": 1, "seed": s})
        for s in (1, 2)
    ]

    def after_both_have_looked(file):
        fsync(file)
        together.wait(30)

    def no_links(*_):
        raise PermissionError

    def claim(seed):
        try:
            with mc.folders.claimed(tmp_path, plans[seed], False):
                return True
        except ValueError:
            return False

    monkeypatch.setattr("os.fsync", after_both_have_looked)
    if not links:
        monkeypatch.setattr("os.link", no_links)
    with ThreadPoolExecutor(2) as pool:
        accepted = list(pool.map(claim, (0, 1)))
    assert sorted(accepted) == [False, True]
    assert json.loads((tmp_path / "sweep.json").read_text())["config"][
        "seed"
    ] == 1 + accepted.index(True)
