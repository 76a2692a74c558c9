"""Sweeps: their configs, their folders, and adaptive mode."""

import csv
import json
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.image
import numpy as np
import pytest

import jaxsparse as js
from jaxsparse import montecarlo as mc
from jaxsparse.cli import main

FIXTURE = Path(__file__).parents[1] / "fixtures" / "sweep-format-1"
CONFIG = {"solvers": ["omp"], "m": 24, "n": 48, "k": [3, 6], "trials": 12}
TOML = 'solvers = ["omp"]  # é\nm = 24\nn = 48\nk = [3, 6]\ntrials = 12\n'


def table(folder):
    with (folder / "results.csv").open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_a_cell_does_not_depend_on_the_rest_of_the_grid(tmp_path):
    solvers = [{"name": "ompr", "l": 5}, "omp"]
    config = {"solvers": solvers, "m": 24, "delta": [0.25, 0.5], "rho": [0.125, 0.25], "trials": 12}
    rows = mc.sweep(config, tmp_path)
    assert [(line["solver"], line["n"], line["k"]) for line in table(tmp_path)] == [
        (solver, n, k) for n in ("96", "48") for k in "36" for solver in ("ompr(l=5)", "omp")
    ]
    alone = mc.success_rate(js.omp, jax.random.key(0), 24, 48, 6, 12)
    assert rows[-1].as_dict() == mc.load(tmp_path)[-1].as_dict() == alone.as_dict()
    assert int(table(tmp_path)[-1]["successes"]) == alone.successes
    for name in ("phase.png", "success.png"):
        assert matplotlib.image.imread(tmp_path / name).std() > 0


def test_a_grid_over_k_compiles_a_few_times_and_small_k_stays_small(tmp_path):
    capacities = []

    def spy(A, y, k, max_k):
        capacities.append(max_k)
        return y @ A

    mc.sweep({"solvers": [spy], "m": 64, "n": 64, "k": list(range(1, 61)), "trials": 2}, tmp_path)
    assert capacities == [16, 32, 64]


@pytest.mark.slow
def test_a_killed_sweep_resumes_to_the_same_rows(tmp_path):
    config, broken, unbroken = tmp_path / "config.toml", tmp_path / "broken", tmp_path / "unbroken"
    slow = TOML.replace("omp", "romp")  # which compiles for long enough to be killed in between
    config.write_text(slow.replace("n = 48", "n = [48, 96]"), encoding="utf-8")
    command = [sys.executable, "-m", "jaxsparse", "sweep", config, "-o", broken]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        while not ((broken / "trials.sqlite").exists() and mc.load(broken)):
            assert process.poll() is None
            time.sleep(0.02)
        process.send_signal(signal.SIGKILL)
    assert 0 < sum(row.trials for row in mc.load(broken)) < 48
    for folder in (broken, unbroken):
        assert main(["sweep", str(config), "-o", str(folder), "--quiet"]) == 0
    # The killed process compiled with XLA's optimisations, which move the last digits.
    for ours, theirs in zip(mc.load(broken), mc.load(unbroken), strict=True):
        in_db = dict.fromkeys(["nmse_db", "nmse_db_low", "nmse_db_high"])  # here only of rounding
        assert ours.as_dict() | in_db == pytest.approx(theirs.as_dict() | in_db, abs=1e-5)
    assert len(table(broken)) == 4


@pytest.mark.parametrize("adaptive", [False, True])
def test_an_interrupted_sweep_repeats_no_stored_trial(adaptive, tmp_path):
    calls, limit = [], 9

    def flaky(A, y, k):
        A = np.asarray(A)
        if len(calls) == limit:
            raise KeyboardInterrupt
        calls.append(k)
        return np.linalg.lstsq(A, y)[0] * (k < 4 + A[0, 0] * 4)

    config = {"solvers": [flaky], "m": 8, "n": 8, "k": [1, 2, 3, 4, 5, 6], "trials": 20}
    config |= {"adaptive": adaptive}
    with pytest.raises(KeyboardInterrupt):
        mc.sweep(config, tmp_path / "broken", chunk_size=1)
    calls, limit = [], None
    stored = sum(row.trials for row in mc.load(tmp_path / "broken"))
    rows = mc.sweep(config, tmp_path / "broken", chunk_size=1, resume_changed=True)
    assert stored > 0 and len(calls) == sum(row.trials for row in rows) - stored
    mc.sweep(config, tmp_path / "unbroken", chunk_size=1)
    assert table(tmp_path / "broken") == table(tmp_path / "unbroken")


def test_adaptive_mode_finds_the_same_transition_with_a_fifth_of_the_solves(tmp_path):
    config = CONFIG | {"k": list(range(1, 16)), "trials": 100}
    full = mc.sweep(config, tmp_path / "full", chunk_size=5)
    adaptive = mc.sweep(config | {"adaptive": True}, tmp_path / "adaptive", chunk_size=5)
    assert 5 * sum(row.trials for row in adaptive) <= sum(row.trials for row in full)
    expected, found = mc.transition(full), mc.transition(adaptive)
    assert found.low < expected.value < found.high
    # A fifth of the trials, spread evenly, would widen the interval by √5.
    assert found.high - found.low < 2 * (expected.high - expected.low)


def test_other_results_are_refused_and_left_untouched(tmp_path):
    mc.sweep(CONFIG, tmp_path)
    before = contents(tmp_path)
    for change, words in [({"seed": 1}, "seed was not set and is 1"), ({"k": 3}, "k was")]:
        with pytest.raises(ValueError, match=f"another config.*{words}"):
            mc.sweep(CONFIG | change, tmp_path)
    assert contents(tmp_path) == before
    mc.sweep(CONFIG | {"seed": 0, "signal": ["signs"]}, tmp_path)

    (tmp_path / "trials.sqlite").write_bytes(b"cut off" * 100)
    with pytest.raises(ValueError, match="is damaged"):
        mc.load(tmp_path)
    for manifest, words in [('{"format": 3}', "upgrade jaxsparse"), ('{"form', "is damaged")]:
        (tmp_path / "sweep.json").write_text(manifest)
        with pytest.raises(ValueError, match=words):
            mc.sweep(CONFIG, tmp_path)
    (tmp_path / "sweep.json").unlink()
    with pytest.raises(ValueError, match=r"results\.csv of unknown origin"):
        mc.sweep(CONFIG, tmp_path)


def test_two_fixed_matrices_are_two_configs(tmp_path):
    config = CONFIG | {"m": 8, "n": 8, "dtype": "float64"}
    assert (
        mc.sweep(config | {"matrix": np.float32(np.tri(8) + 9 * np.eye(8))}, tmp_path)[0].error
        < 1e-12
    )
    with pytest.raises(ValueError, match="matrix was"):
        mc.sweep(config | {"matrix": np.eye(8)}, tmp_path)


def test_format_1_opens_resumes_and_draws_the_same_problems(tmp_path):
    old = shutil.copytree(FIXTURE, tmp_path / "old")
    assert json.loads((old / "sweep.json").read_text())["format"] == 1
    stored = mc.load(old)
    assert [(row.k, row.trials) for row in stored] == [(3, 6), (6, 6)]
    resumed, fresh = (mc.sweep(old / "config.toml", tmp_path / name) for name in ("old", "new"))
    for ours, theirs in zip(resumed, fresh, strict=True):
        np.testing.assert_allclose(ours.outcomes, theirs.outcomes, atol=1e-5)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_config_as_windows_saves_it(encoding, tmp_path, capsys):
    (tmp_path / "config.toml").write_text(TOML, encoding=encoding, newline="\r\n")
    assert main(["sweep", str(tmp_path / "config.toml"), "-o", str(tmp_path)]) == 0
    assert "24/24" in capsys.readouterr().err and len(table(tmp_path)) == 2


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"trails": 5}, "'trails'; did you mean 'trials'"),
        ({"solvers": ["cosmap"]}, "'cosmap'; did you mean 'cosamp'"),
        ({"solvers": [{"name": "htp", "stp": 1}]}, "'stp'; did you mean 'step'"),
        ({"solvers": [{"name": "ompr", "l": 0}]}, "l = 0"),
        ({"solvers": [{"l": 1}]}, "needs a name"),
        ({"solvers": ["omp", "omp"]}, "'omp' twice"),
        ({"signal": "sign"}, "did you mean 'signs'"),
        ({"trials": "12"}, "trials must be an integer"),
        ({"trials": [1, 2]}, "trials must be an integer"),
        ({"trials": None}, "needs the key 'trials'"),
        ({"m": 24.5}, "m = 24.5"),
        ({"k": []}, "k is an empty list"),
        ({"k": [3, 30]}, r"m = 24 and n = 48, k must be .* 24, but k = 30"),
        ({"delta": 0.5}, "'n' and 'delta', but has both"),
        ({"k": None, "rho": 30}, "did you mean k"),
        ({"k": None, "rho": 0.01}, "k = 0 at m = 24; use at least 0.0417"),
        ({"solvers": [{"name": "omp", "max_k": 30}], "m": [40, 24]}, "max_k = 30"),
        ({"p": 0.7}, "compressible"),
        ({"adaptive": True}, "at least 5"),
    ],
)
def test_a_bad_config_is_named_before_any_work(change, words, tmp_path):
    config = {key: value for key, value in (CONFIG | change).items() if value is not None}
    with pytest.raises((ValueError, TypeError), match=words) as caught:
        mc.sweep(config, tmp_path / "out")
    assert not (tmp_path / "out").exists() and "vmap" not in str(caught.value)


def test_the_command_reports_errors_in_one_line(tmp_path, capsys):
    (tmp_path / "bad.toml").write_text("m = \n")
    for name, words in [("bad.toml", "not valid TOML"), ("missing.toml", "No such file")]:
        assert main(["sweep", str(tmp_path / name), "-o", str(tmp_path / "out")]) == 1
        message = capsys.readouterr().err
        assert words in message and message.count("\n") == 1


def test_labels_stay_text(tmp_path):
    solvers = [{"name": lambda A, y: jnp.zeros(48), "label": r"=1+$\bad$"}, "omp"]
    assert mc.sweep(CONFIG | {"solvers": solvers}, tmp_path)[0].solver == r"=1+$\bad$"
    assert table(tmp_path)[0]["solver"] == r"'=1+$\bad$"


def test_a_grid_of_many_programs_compiles_each_once(tmp_path):
    traced = []

    def static(A, y, k):
        traced.append(int(k))
        return y

    config = {"solvers": [static], "m": 40, "n": 40, "k": list(range(1, 36)), "trials": 1}
    mc.sweep(config | {"signal": ["flat", "signs"]}, tmp_path)
    assert traced == list(range(1, 36))


def test_options_are_told_apart_by_content_and_a_failed_start_frees_the_folder(tmp_path):
    def weighted(A, y, *, weights):
        return weights * (y @ A)

    def run(weights):
        mc.sweep(CONFIG | {"solvers": [{"name": weighted, "weights": weights}]}, tmp_path)

    with pytest.raises(ValueError, match="broadcast"):
        run(np.ones(3))
    run(np.ones(48))
    with pytest.raises(ValueError, match="another config"):
        run(np.zeros(48))


def test_one_delta_at_several_sizes_draws_no_phase_diagram(tmp_path):
    config = {"solvers": [lambda A, y: y @ A], "m": [3, 6, 10], "delta": 0.3, "k": [1, 2]}
    assert len(mc.sweep(config | {"trials": 1}, tmp_path)) == 6
    assert [path.name for path in tmp_path.glob("*.png")] == ["success.png"]


def test_the_command_draws_in_other_processes_that_need_no_jax(tmp_path):
    (tmp_path / "small.toml").write_text(
        'solvers = ["omp"]\nm = 8\nn = [16, 32]\nk = [1, 2, 6]\ntrials = 3\n'
    )
    command = [sys.executable, "-X", "importtime", "-m", "jaxsparse", "sweep", "small.toml"]
    done = subprocess.run([*command, "-qo", "out"], cwd=tmp_path, capture_output=True, text=True)
    imported = [line.rpartition("|")[2].strip() for line in done.stderr.splitlines()]
    assert done.returncode == 0 and all(
        s.startswith("import time") for s in done.stderr.splitlines()
    )
    assert imported.count("jax") == imported.count("matplotlib") == 1
    written = {path.name for path in (tmp_path / "out").iterdir()}
    assert {"transitions.csv", "success.png", "success.pdf", "phase.png", "phase.pdf"} <= written
