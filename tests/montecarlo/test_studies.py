"""What a paper needs of a sweep: measures, entrants from outside, and a study that grows."""

import pickle
import shutil
import sqlite3
import sys
import tracemalloc
from contextlib import closing
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.io
import scipy.stats
from matplotlib.figure import Figure

import jaxsparse as js
from jaxsparse import montecarlo as mc
from jaxsparse.cli import main
from jaxsparse.montecarlo import report

FIXTURES = Path(__file__).parents[1] / "fixtures"
KEY = jax.random.key(0)
CONFIG = {"solvers": ["omp"], "m": 16, "n": 32, "k": [2, 5], "snr_db": 20, "trials": 6}
calls = []


@pytest.fixture(autouse=True)
def no_pictures(monkeypatch, request):
    if "picture" not in request.node.name:
        monkeypatch.setattr(report, "_draw", lambda *arguments: None)


def sweep(config, folder, **options):
    return mc.sweep(config, folder, progress=False, **options)


def same_rows(ours, theirs):
    assert [row.settings() for row in ours] == [row.settings() for row in theirs]
    for a, b in zip(ours, theirs, strict=True):
        assert a.as_dict() == pytest.approx(b.as_dict(), abs=1e-4, nan_ok=True)


def counted(A, y, k):
    A = np.asarray(A)
    sys.modules[__name__].__dict__["calls"].append(k)
    return np.linalg.lstsq(A, y)[0]


def test_measures_match_a_plain_loop(tmp_path):
    def peak(A, x, y, estimate):
        return abs(y - A @ estimate).max() / abs(x).max()

    solvers = [{"name": "omp", "atol": "noise", "k": "unknown"}, "oracle"]
    solvers += [{"name": "basis_pursuit", "sigma": "noise"}]
    config = CONFIG | {"solvers": solvers, "k": 4, "signal": "gaussian", "trials": 30}
    rows = sweep(config | {"metrics": [peak, "seconds"]}, tmp_path)
    problems = [
        mc.problem(jax.random.fold_in(KEY, t), 16, 32, 4, "gaussian", "gaussian", 20)
        for t in range(30)
    ]

    def oracle(A, x, y, noise):
        found = 0 * x
        found[x != 0] = np.linalg.lstsq(A[:, x != 0], y)[0]
        return found

    plain = (
        lambda A, x, y, noise: js.omp(A, y, atol=noise).x,
        oracle,
        lambda A, x, y, noise: js.basis_pursuit(A, y, sigma=noise).x,
    )
    for row, solve in zip(rows, plain, strict=True):
        records = []
        for A, x, y in jax.device_get(problems):
            found = np.asarray(solve(A, x, y, np.linalg.norm(y - A @ x)))
            hits = np.count_nonzero(found * x)
            shares = hits / np.count_nonzero(found), hits / 4
            records.append(
                [*np.sum([(found - x) ** 2, x**2], axis=1), *shares, peak(A, x, y, found)]
            )
        errors, energies, precision, recall, peaks = np.transpose(records)
        expected = 10 * np.log10(errors.sum() / energies.sum()), precision.mean(), recall.mean()
        assert (row.nmse_db, row.precision, row.recall) == pytest.approx(expected, abs=1e-3)
        interval = scipy.stats.ttest_1samp(peaks, 0).confidence_interval()
        assert row.estimate("peak") == pytest.approx((peaks.mean(), *interval), abs=1e-4)
        assert 0 < row.seconds < 0.1

        influence = 10 / np.log(10) * (errors / errors.mean() - energies / energies.mean())
        ends = row.nmse_db + np.array(scipy.stats.ttest_1samp(influence, 0).confidence_interval())
        assert row.estimate("nmse_db")[1:] == pytest.approx(ends, abs=1e-2)
    same_rows(mc.load(tmp_path), rows)
    header = (tmp_path / "results.csv").read_text().splitlines()[0].split(",")
    assert list(mc.dataframe(rows).columns) == header and "recall_low" in header


def test_a_config_names_a_matrix_code_and_a_model_and_draws_its_pictures(tmp_path, capsys):
    A = np.asarray(mc.problem(KEY, 16, 32, 1).A)
    scipy.io.savemat(tmp_path / "A.mat", {"A": A, "other": A.T})
    js.learn.save(tmp_path / "ista.npz", model := js.learn.Unrolled("ista", A[:5], depth=3))
    (tmp_path / "my_solvers.py").write_text("def matched(A, y):\n    return y @ A\n")
    (tmp_path / "study.toml").write_text(
        'solvers = ["my_solvers:matched", { model = "ista.npz" }, '
        '{ name = "htp", max_steps = 1e1 }]\n'
        'matrix = "A.mat:A"\nk = 2\nsnr_db = [10, 30]\ntrials = 1e1\nmetrics = ["seconds"]\n'
    )
    command = ["sweep", str(tmp_path / "study.toml"), "-q"]
    assert main([*command, "--dry-run"]) == 0 and "60 solves to run" in capsys.readouterr().out
    out = tmp_path / "out"
    assert main([*command, "-o", str(out)]) == 0
    assert mc.forecast(tmp_path / "study.toml", out) == (0, 0)
    for suffix in ("png", "pdf"):
        assert {path.stem for path in out.glob(f"*.{suffix}")} == {"success", "nmse", "time"}

    del sys.modules["my_solvers"]
    rows = mc.load(out)
    assert "my_solvers" not in sys.modules and str(tmp_path) not in sys.path
    assert [row.solver for row in rows[:3]] == ["matched", "ista", "htp(max_steps=10)"]
    _, x, y = jax.vmap(lambda t: mc.problem(jax.random.fold_in(KEY, t), 16, 32, 2, A, snr_db=10))(
        np.arange(10)
    )
    for row, found in zip(rows, [y @ A, model.with_matrix(A)(y)], strict=False):
        assert row.nmse_db == pytest.approx(float(js.learn.nmse_db(found, x)), abs=1e-3)


@pytest.mark.slow
def test_an_operator_gives_the_rows_of_its_matrix(tmp_path):
    operator = js.operators.PartialDCT(32, np.arange(3, 19), key=KEY)
    config = {"solvers": ["mp", lambda A, y: np.asarray(y) @ A], "k": 3, "trials": 4, "snr_db": 30}
    rows = [
        sweep(config | {"matrix": A}, tmp_path / str(i))
        for i, A in enumerate([operator, operator.as_matrix()])
    ]
    same_rows(*rows)
    with pytest.raises(ValueError, match="matrix was"):
        sweep(
            config | {"matrix": js.operators.PartialDCT(32, np.arange(16), key=KEY)}, tmp_path / "0"
        )


def test_a_study_grows_in_each_direction_through_kills(tmp_path, monkeypatch):
    config = CONFIG | {"solvers": [counted], "matrix": {"name": "binary", "density": 0.5}}
    changes = [
        {},
        {"trials": 9},
        {"k": [1, 5, 2]},
        {"solvers": ["omp", counted]},
        {"matrix": ["gaussian", {"name": "binary", "density": [0.5]}], "snr_db": [20, 10]},
    ]
    add, stored = mc.store.Store.add, 0

    def killed(store, results):
        add(store, results)
        raise KeyboardInterrupt

    for change in changes:
        config |= change
        calls.clear()
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(mc.store.Store, "add", killed)
            sweep(config, tmp_path / "grown", chunk_size=2)
        rows = sweep(config, tmp_path / "grown", chunk_size=4)
        total = sum(row.trials for row in mc.select(rows, solver="counted"))
        assert len(calls) == total - stored
        stored = total
    fresh = sweep(config, tmp_path / "fresh")
    same_rows(rows, fresh)
    same_rows(mc.load(tmp_path / "grown"), fresh)
    assert [row.density for row in rows[::12]] == [None, 0.5]


def test_a_new_metric_is_measured_on_the_stored_trials(tmp_path):
    before = sweep(CONFIG, tmp_path)
    after = sweep(
        CONFIG | {"metrics": {"seconds": "seconds", "size": lambda A, x, y, e: x @ x}}, tmp_path
    )
    assert [row.size for row in after] == [2, 5] and after[0].nmse_db == before[0].nmse_db


def test_what_would_alter_stored_trials_is_refused_by_its_key(tmp_path):
    sweep(CONFIG, tmp_path)
    manifest = (tmp_path / "sweep.json").read_bytes()
    changes = {"trials": 5, "k": [2, 6], "snr_db": 30, "signal": "flat", "tolerance": 0.1}
    changes |= {"solvers": ["htp"], "dtype": "float64", "noise": "x", "solver_k": 3, "m": 15}
    for key, value in changes.items():
        with pytest.raises(ValueError, match=rf"another config \({key} was [^;]*\)\."):
            sweep(CONFIG | {key: value}, tmp_path)
    assert (tmp_path / "sweep.json").read_bytes() == manifest


def test_a_solver_that_raises_loses_nothing_and_can_be_mended(tmp_path):
    def solver(A, y, k):
        if int(k) == 5:
            raise ArithmeticError("no")
        return y @ A

    config = CONFIG | {"solvers": ["omp", solver]}
    with pytest.raises(ArithmeticError, match="solver raised this at 16×32, k = 5"):
        sweep(config, tmp_path, chunk_size=6)
    assert [(row.solver, row.k) for row in mc.load(tmp_path)] == [
        ("omp", 2),
        ("solver", 2),
        ("omp", 5),
    ]
    assert len((tmp_path / "results.csv").read_text().splitlines()) == 4

    def solver(A, y, k):
        return y @ A

    with pytest.raises(ValueError, match=r"solvers was.*resume_changed"):
        sweep(config := CONFIG | {"solvers": ["omp", solver]}, tmp_path)
    same_rows(sweep(config, tmp_path, resume_changed=True), sweep(config, tmp_path / "fresh"))

    sweep(CONFIG | {"solvers": {"name": "omp", "label": "a"}}, tmp_path / "a")
    with pytest.raises(ValueError, match="solvers was"):
        sweep(
            CONFIG | {"solvers": {"name": "htp", "label": "a"}}, tmp_path / "a", resume_changed=True
        )


def test_a_signal_is_not_judged_by_its_name_and_nan_finds_no_atom():
    def flat(key, n, k):
        return jax.numpy.exp(3 * jax.random.normal(key)) * (np.arange(n) < k)

    row = mc.success_rate(lambda A, y: 0 * y @ A + 1, KEY, 8, 16, 3, 8, signal=flat)
    errors, energies = row.outcomes.error, row.measures["energy"]
    assert row.nmse_db == pytest.approx(10 * np.log10(errors**2 @ energies / energies.sum()))
    assert mc.success_rate(lambda A, y: np.nan * y @ A, KEY, 8, 16, 3, 8).recall == 0


def test_a_row_without_the_swept_setting_is_a_level_in_the_picture(tmp_path):
    noises = ["y", {"name": "fixed", "variance": [0.01, 0.1]}]
    rows = sweep(CONFIG | {"noise": noises, "snr_db": None, "k": 5}, tmp_path)
    ax = js.plot.success_curves(rows, "variance", Figure().add_subplot(), of="recall")
    assert list(ax.lines[0].get_ydata()) == [rows[0].recall] * 2 and ax.get_xscale() == "log"
    assert (tmp_path / "nmse.pdf").exists() and (tmp_path / "transitions.csv").exists()


def test_format_1_grows_and_format_2_opens(tmp_path):
    old = shutil.copytree(FIXTURES / "sweep-format-1", tmp_path / "old")
    before = mc.load(old)
    assert (old / "trials.sqlite").read_bytes() == (
        FIXTURES / "sweep-format-1/trials.sqlite"
    ).read_bytes()
    config = mc.config.read(old / "config.toml")
    config |= {"trials": 14, "k": [*config["k"], 4]}
    grown, fresh = sweep(config, old), sweep(config, tmp_path / "fresh")
    for ours, theirs in zip(grown, fresh, strict=True):
        np.testing.assert_allclose(ours.outcomes, theirs.outcomes, atol=1e-5)
    np.testing.assert_array_equal(grown[0].outcomes.error[:6], before[0].outcomes.error)
    assert np.isnan(grown[0].recall) and grown[2].recall == fresh[2].recall
    assert sweep(config | {"metrics": "seconds"}, old)[0].recall == fresh[0].recall

    new = shutil.copytree(FIXTURES / "sweep-format-2", tmp_path / "new")
    stored = mc.load(new)
    assert [(row.k, row.condition) for row in stored] == [(2, 10), (3, 10)] and stored[
        0
    ].seconds > 0
    config = mc.config.read(new / "config.toml") | {"metrics": []}
    same_rows(sweep(config, new), sweep(config, tmp_path / "again"))


def test_a_large_result_is_read_without_its_trials(tmp_path):
    old = shutil.copytree(FIXTURES / "sweep-format-1", tmp_path / "old")
    with closing(sqlite3.connect(old / "trials.sqlite")) as database, database:
        database.execute(
            "WITH RECURSIVE t(i) AS (SELECT 0 UNION ALL SELECT i + 1 FROM t LIMIT 120000) "
            "INSERT OR REPLACE INTO trials SELECT 0, i, i % 3 = 0, i % 2, 1, NULL FROM t"
        )
    tracemalloc.start()
    row = mc.load(old)[0]
    facts = row.trials, row.successes, row.error, row.as_dict()["residual"]
    held, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert facts == (120_000, 40_000, 0.5, 1) and held < 2**19 and peak < 2**23 * 1.5
    shutil.rmtree(old)
    copy = pickle.loads(pickle.dumps(row))
    assert (
        copy.outcomes.trial.tolist() == list(range(120_000)) and np.isnan(row.outcomes.steps).all()
    )


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"solvers": ["nowhere:f"]}, "cannot import 'nowhere:f'"),
        ({"solvers": ["json:nothing"]}, "has no attribute 'nothing'"),
        ({"solvers": [{"model": "none.npz"}]}, "none.npz"),
        ({"solvers": [{"name": "oracle", "l": 1}]}, "takes no options"),
        ({"solvers": [js.learn.Unrolled("lista", np.eye(16, 32), depth=1)]}, "for one matrix"),
        ({"matrix": "conditioned"}, "needs a table"),
        ({"matrix": {"name": "conditioned", "condition": [10, 0.5]}}, "at least 1"),
        ({"matrix": {"name": "sparse", "per_column": 17}}, "at most m = 16"),
        ({"signal": {"name": "flat", "range_db": 3}}, "no parameter"),
        ({"noise": {"name": "fixed", "variance": 1}}, "no use for snr_db"),
        ({"noise": "impulsive", "snr_db": None}, "from snr_db"),
        ({"metrics": ["second"]}, "did you mean 'seconds'"),
        ({"metrics": {"condition": len}}, "is taken"),
        ({"trials": 1.5e0}, "trials = 1.5"),
    ],
)
def test_a_bad_config_is_named_before_any_work(change, words, tmp_path):
    with pytest.raises((OSError, TypeError, ValueError), match=words):
        sweep(CONFIG | change, tmp_path / "out")
    assert not (tmp_path / "out").exists()
