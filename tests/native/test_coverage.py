"""Which calls run on a kernel, and that our own callers stay on them."""

import dataclasses
from functools import partial

import jax
import numpy as np
import pytest
from helpers import problem

import jaxsparse as js
from jaxsparse import montecarlo as mc
from jaxsparse.cli import main
from jaxsparse.engine import batching, call
from jaxsparse.engine.job import Settings
from jaxsparse.montecarlo import programs
from jaxsparse.sklearn import SparseRegressor, SparseRegressorCV
from jaxsparse.solvers.omp import OMP

pytestmark = pytest.mark.usefixtures("kernels")

A, _, YS = problem(30, 50, 3, batch=(2,), noise=0.01)


@pytest.mark.parametrize(
    ("solve", "reason"),
    [
        (partial(js.omp, k=3, keep=[0], nonnegative=True, joint=True, groups=np.arange(50)), None),
        (lambda A, y: js.romp(1j * A, y, 3, whiten=True, observed=np.ones(30, bool)), None),
        (jax.jit(lambda A, y: js.lasso_path(A, y, 3, l2=np.float64(0))), None),
        (partial(js.lasso, lam=0.1, history=True), "does not take history"),
        (partial(js.htp, k=3, whiten=True, atol=0.1), "whiten with a tolerance"),
        (lambda A, y: js.omp(A[:, :9], y, 3, whiten=True), "whiten with m > n"),
        (lambda A, y: js.omp(js.operators.as_operator(A), y, 3), "an operator"),
        (partial(js.htp, k=3, search=js.search.Pool(A)), "an index"),
        (partial(js.lasso, lam=0.1, l2=1.0), "no groups, joint or l2"),
        (lambda A, y: (js.omp(A, y, 3), js.vamp(A, y)), "VAMP has no kernel"),
        (lambda A, y: y @ A, "calls no solver"),
    ],
)
def test_the_report_matches_the_program(solve, reason):
    report = js.uses_kernel(solve, A, YS)
    assert bool(report) == (reason is None) == (report.reason is None)
    assert (reason or "yes") in str(report)
    if reason is None or "kernel of" in report.reason:
        assert ("jaxsparse_solve" in jax.jit(solve).lower(A, YS).as_text()) == bool(report)


def test_the_report_says_when_the_kernels_are_off(monkeypatch):
    with jax.disable_jit():
        assert "disable_jit" in js.uses_kernel(js.omp, A, YS, 3).reason
    monkeypatch.setenv("JAXSPARSE_NATIVE", "0")
    assert "JAXSPARSE_NATIVE=0" in js.uses_kernel(js.omp, A, YS, 3).reason


def test_an_option_that_no_kernel_declares_keeps_a_call_off_them(monkeypatch):
    class Damped(OMP):
        damping: float | None
        _kernel = "omp"

    assert js.uses_kernel(js.extend.solver(Damped), A, YS, 3, damping=None)
    assert "take damping" in js.uses_kernel(js.extend.solver(Damped), A, YS, 3, damping=0.5).reason
    newer = dataclasses.make_dataclass(
        "Newer", [("fresh", bool, True)], bases=(Settings,), frozen=True
    )
    monkeypatch.setattr(call, "Settings", newer)
    assert "take fresh" in js.uses_kernel(js.omp, A, YS, 3).reason


@pytest.fixture
def no_definition(monkeypatch):
    def refuse(*arguments, **options):
        raise AssertionError("this ran a JAX definition")

    jax.clear_caches()
    monkeypatch.setattr(batching, "prepared", refuse)
    monkeypatch.setattr(programs, "draw_matrix", refuse)
    monkeypatch.setattr(programs, "draw_signal", refuse)
    with pytest.raises(AssertionError, match="definition"):
        js.stomp(A, YS)


@pytest.mark.parametrize(
    "model",
    [
        SparseRegressorCV("lasso", lams=4, cv=2),
        SparseRegressorCV("omp", 4, cv=2),
        SparseRegressorCV("somp", 4, cv=2, solver_options={"keep": [1]}),
        SparseRegressor("htp", 3, solver_options={"nonnegative": True, "joint": True}),
    ],
    ids=lambda model: model.solver,
)
def test_estimators_stay_on_kernels(model, no_definition):
    assert model.fit(A, YS.T).coef_.any()


@pytest.mark.parametrize(
    "flags", [[], ["-k", "3", "--solver", "htp"], ["--solver", "lasso", "--lam", "0.01"]], ids=str
)
def test_an_intercept_stays_on_kernels(flags, no_definition, tmp_path, capsys):
    np.savez(tmp_path / "p.npz", A=A + 5, y=YS[0] + 7)
    files = [f"{tmp_path / 'p.npz'}:{name}" for name in "Ay"]
    assert main(["recover", *files, "--intercept", "--json", *flags]) == 0
    assert "intercept" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("matrix", "signal"), [("fourier", "flat"), ("complex_gaussian", "complex")]
)
def test_a_complex_sweep_stays_on_kernels(matrix, signal, no_definition):
    for solver in ("romp", "htp"):
        row = mc.success_rate(
            solver, jax.random.key(0), 40, 64, 2, trials=8, matrix=matrix, signal=signal
        )
        assert row.successes == 8
