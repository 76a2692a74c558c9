"""Importing, the command line, and the benchmark's own checks."""

import re
import subprocess
import sys

import matplotlib.image
import numpy as np
import pytest

import jaxsparse as js
from benchmarks import contenders
from benchmarks.problems import Shape, draw
from jaxsparse.cli import main


def test_import_and_help_are_lazy():
    script = "import sys, jaxsparse.cli; jaxsparse.__version__; assert 'jax' not in sys.modules"
    subprocess.run([sys.executable, "-c", script], check=True)


def test_every_public_name_loads():
    assert all(getattr(js, name).__name__.endswith(name) for name in js.__all__)
    assert not hasattr(js, "no_such_solver")


def test_demo(tmp_path, capsys):
    assert main(["demo", "-o", str(tmp_path / "ecg.png")]) == 0
    assert float(re.search(r"^omp +(\S+)", capsys.readouterr().out, re.M)[1]) > 23
    assert matplotlib.image.imread(tmp_path / "ecg.png").std() > 0
    assert [path.name for path in tmp_path.iterdir()] == ["ecg.png"]


def test_demo_refuses_a_missing_folder(tmp_path, capsys):
    with pytest.raises(SystemExit):
        main(["demo", "-o", str(tmp_path / "missing" / "ecg.png")])
    assert "a folder that exists" in capsys.readouterr().err


def test_the_benchmark_tells_right_answers_from_wrong():
    problems = draw(Shape(64, 100, 3, 4, own_matrices=True))
    x = np.asarray(contenders.jaxsparse(problems, 3, "omp")())
    assert (problems.recovered(x), problems.recovered(1.02 * x)) == (4, 0)
