"""Ctrl-C ends a solve, and the next one works."""

import subprocess
import sys

import pytest

pytestmark = pytest.mark.usefixtures("kernels")

SCRIPT = """
import os, signal, threading
import jax, numpy as np, jaxsparse as js

rng = np.random.default_rng(0)
A, Y = jax.device_put((rng.standard_normal((60, 100), "f"), rng.standard_normal((64, 60), "f")))
ENDLESS = 2**31 - 1  # steps, each of which moves x a little

def solve(A, steps):
    return js.iht(A, Y, 20, step=1e-3, momentum=1.0, max_steps=steps).num_steps

def many_short_solves(steps):
    return jax.lax.fori_loop(0, steps, lambda _, y: y + js.omp(A, y, 1).residual_norm * 1e-9, Y[0])

def press_ctrl_c():
    threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT)).start()

calls = {
    "direct": lambda steps: solve(A, steps),
    "jit": jax.jit(lambda steps: solve(A, steps)),
    "on a thread": jax.jit(lambda steps: solve(A @ (A.T @ A), steps)),  # as XLA runs costly ones
    "definition": lambda steps: solve(js.operators.as_operator(A), steps),
    "loop": jax.jit(many_short_solves),
}
for name, call in calls.items():
    expected = np.asarray(call(3))
    signal.signal(signal.SIGINT, signal.default_int_handler)  # as a notebook does for each cell
    try:
        try:
            press_ctrl_c()
            np.asarray(call(ENDLESS))
        except (ValueError, jax.errors.JaxRuntimeError) as error:
            assert name == "loop" and "interrupted" in str(error)
    except KeyboardInterrupt:
        print(name, (np.asarray(call(3)) == expected).all())

seen = []
signal.signal(signal.SIGINT, lambda *_: seen.append(True))
press_ctrl_c()
while not seen:
    assert (np.asarray(solve(A, 2000)) == 2000).all()
print("own handler", True)
"""


def test_ctrl_c_ends_every_kind_of_call_but_not_under_a_handler_of_the_users_own():
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT], capture_output=True, text=True, timeout=200
    )
    kinds = ("direct", "jit", "on a thread", "definition", "loop", "own handler")
    assert done.stdout.splitlines() == [f"{kind} True" for kind in kinds], done.stderr
