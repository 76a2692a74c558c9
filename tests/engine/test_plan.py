"""The choice of a layout, which needs no JAX to test."""

import itertools

import pytest

from jaxsparse.engine.plan import Workload, plan_for

MANY = Workload(m=256, n=1024, max_k=32, signals=1000, expected_steps=32)


@pytest.mark.parametrize(
    ("change", "storage", "at_once", "retries"),
    [
        ({}, "gram", 1, 0),
        ({"signals": 10}, "by atom", 64, 0),
        ({"expected_steps": 0}, "by atom", 64, 0),
        ({"expected_steps": 0, "sequential": True}, "by atom", 1, 0),
        ({"channels": 3}, "by atom", 64, 0),
        ({"n": 10_000}, "by atom", 64, 0),
        ({"dense": False}, "as given", 64, 0),
        ({"signals": 1}, "as given", 1, 0),
        ({"on_cpu": False}, "dense products", 1000, 63),
        ({"on_cpu": False, "n": 10_000}, "by atom", 1000, 63),
        ({"on_cpu": False, "signals": 1}, "as given", 1, 1),
    ],
    ids=str,
)
def test_storage_and_widths(change, storage, at_once, retries):
    work = MANY._replace(**change)
    plan = plan_for(work)
    assert (plan.storage, plan.retries_at_once) == (storage, retries)
    assert min(plan.signals_at_once, work.signals) == min(at_once, work.signals)


def test_work_in_flight_is_bounded_and_never_empty():
    sizes = itertools.product([1, 300, 10**5], [1, 2000, 10**6], [0, 1, 10**5], [True, False])
    for m, n, signals, on_cpu in sizes:
        plan = plan_for(Workload(m, n, min(m, n), signals, 8, on_cpu=on_cpu))
        assert min(plan.matrices_at_once, plan.signals_at_once, plan.retries_at_once + on_cpu) >= 1
        assert plan.signals_at_once == 1 or plan.signals_at_once * 4 * (m + n) <= 2**30
        assert plan.matrices_at_once == 1 or plan.matrices_at_once * 4 * m * n <= 2**30
