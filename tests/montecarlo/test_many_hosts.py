"""A sweep in two real processes, on the loopback address."""

import os
import socket
import subprocess
import sys
import time

import pytest

from jaxsparse import montecarlo as mc
from jaxsparse.cli import main

CONFIG = 'solvers = ["mp"]\nm = 12\nn = 24\nk = [1, 3]\ntrials = 301\n'
SECONDS = 120


def host_is_loopback():
    """The collectives listen on whatever the host's name resolves to."""
    try:
        return socket.gethostbyname(socket.gethostname()).startswith("127.")
    except OSError:
        return False


@pytest.fixture
def launch(tmp_path):
    if not host_is_loopback():
        pytest.skip("the host name is not a loopback address; run under `unshare -n` with lo up")
    started = []

    def launch(*configs, slurm=False):
        with socket.create_server(("127.0.0.1", 0)) as probe:
            address = f"127.0.0.1:{probe.getsockname()[1]}"
        for i, config in enumerate(configs):
            (tmp_path / f"{i}.toml").write_text(config)
            flags = ["--num-processes", "2", "--process-id", str(i)]
            job = {
                "JOB_ID": "1",
                "STEP_NODELIST": "localhost",
                "NTASKS": "2",
                "PROCID": str(i),
                "LOCALID": str(i),
            }
            command = [
                "sweep",
                f"{i}.toml",
                "-o",
                f"out{i}",
                "-q",
                "--chunk-size",
                "1",
                "--coordinator",
                address,
            ]
            variables = {f"SLURM_{name}": value for name, value in job.items() if slurm}
            started.append(
                subprocess.Popen(
                    [sys.executable, "-m", "jaxsparse", *command, *([] if slurm else flags)],
                    cwd=tmp_path,
                    env=os.environ | variables | {"JAX_PLATFORMS": "cpu"},
                    stderr=subprocess.PIPE,
                    text=True,
                )
            )
        return started[-len(configs) :]

    yield launch
    for process in started:
        process.kill()
        process.communicate()


@pytest.mark.slow
def test_a_killed_process_loses_nothing_and_the_run_resumes_and_grows(launch, tmp_path):
    writer, other = launch(CONFIG, CONFIG)
    folder, deadline = tmp_path / "out0", time.monotonic() + SECONDS
    while not ((folder / "trials.sqlite").exists() and mc.load(folder)):
        assert writer.poll() is None and time.monotonic() < deadline
        time.sleep(0.01)
    other.kill()
    stored = mc.load(folder)[0].trials
    assert "start all processes again" in writer.communicate(timeout=SECONDS)[1]
    assert writer.returncode == 1 and stored <= mc.load(folder)[0].trials < 301

    grown = CONFIG.replace('["mp"]', '["omp", "mp"]').replace("[1, 3]", "[1, 2, 3]")
    grown = grown.replace("301", "311") + 'metrics = ["seconds"]\n'
    assert [process.wait(SECONDS) for process in launch(grown, grown, slurm=True)] == [0, 0]
    alone = mc.sweep(tmp_path / "0.toml", tmp_path / "alone")
    found = [(r.solver, r.k, r.trials, r.successes) for r in mc.load(folder)]
    assert found == [(r.solver, r.k, 311, r.successes) for r in alone] and len(found) == 6
    assert (folder / "results.csv").exists() and not (tmp_path / "out1").exists()


def test_processes_must_agree_on_the_config(launch):
    for process in launch(CONFIG, CONFIG + "seed = 1\n"):
        assert "process 1 has another config" in process.communicate(timeout=SECONDS)[1]
        assert process.returncode == 1


def test_the_flags_go_together(capsys):
    assert main(["sweep", "config.toml", "-o", "out", "--num-processes", "2"]) == 1
    assert "go together" in capsys.readouterr().err
