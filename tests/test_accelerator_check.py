"""The check of compiled steps must see what it looks for, and must not load libtpu by mistake."""

import socket

import jax
import jax.numpy as jnp
import pytest
from jax import lax

from benchmarks.accelerators import programs, worker


def step_of(body):
    def loop(state):
        return lax.while_loop(lambda state: state[0, 0] < 9, body, state)

    return programs.step_of(jax.jit(loop).lower(jnp.zeros((8, 4096))).compile().as_text())


def test_it_sees_a_nested_loop_and_a_state_that_is_written_anew():
    def with_row(state, row):
        return lax.dynamic_update_index_in_dim(state, row, 0, 0)

    def nested(state):
        return with_row(state, lax.while_loop(lambda row: row[0] < 5, jnp.exp, state[0]))

    assert step_of(lambda state: with_row(state, state[0] + 1)).predicates == 1
    assert step_of(nested).predicates == 2
    assert step_of(nested).largest_write <= 4096
    assert step_of(jnp.exp).largest_write == 8 * 4096


def test_the_worker_refuses_to_start_beside_a_network(monkeypatch):
    monkeypatch.setenv("TPU_SKIP_MDS_QUERY", "1")
    monkeypatch.setattr(socket, "if_nameindex", lambda: [(1, "lo"), (2, "eth0")])
    with pytest.raises(SystemExit, match="must not reach a network"):
        worker.main("no such folder", "tpu", "[]")
