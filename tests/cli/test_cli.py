"""`jaxsparse recover` and `jaxsparse diagnose`, from files to files."""

import json
import subprocess
import sys

import matplotlib.image
import numpy as np
import pandas as pd
import pytest
import scipy.fft
import scipy.io
import scipy.sparse
from helpers import problem

from jaxsparse import files
from jaxsparse.cli import main

A, X, Y = problem(20, 30, 2, dtype=np.float64, batch=(3,))


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.save("A.npy", A)
    np.save("y.npy", Y[0])
    return lambda line: (main(line.split()), *capsys.readouterr())


@pytest.mark.parametrize("suffix", ["npy", "npz", "mat", "mtx", "csv", "xlsx"])
def test_each_form_gives_the_same_x_in_float64(suffix, run):
    for name, values in (("A", A), ("Y", Y.T)):
        save = (
            pd.DataFrame(values).to_excel
            if suffix == "xlsx"
            else lambda p, v=values: files.write(p, v)
        )
        save(f"{name}.{suffix}")
    assert run(f"recover A.{suffix} Y.{suffix} -k 2 -o x.npy")[0] == 0
    np.testing.assert_allclose(np.load("x.npy"), X.T, atol=1e-13)


def test_variables_sparse_and_complex_data_with_a_plot(run):
    scipy.io.savemat("p.mat", {"A": scipy.sparse.csc_array(A), "b": 1j * Y[:1].T})
    code, out, _ = run(
        "recover p.mat:A p.mat:b -k 2 --solver htp --option step=0.8 -o x.mat --plot x.png --json"
    )
    assert code == 0 and json.loads(out)["signals"][0]["support"] == np.flatnonzero(X[0]).tolist()
    np.testing.assert_allclose(scipy.io.loadmat("x.mat")["x"], 1j * X[:1].T, atol=1e-13)
    assert matplotlib.image.imread("x.png").std() > 0


@pytest.mark.parametrize(
    "flags",
    ["stomp", "foba -k 2", "half_thresholding -k 2", "basis_pursuit --sigma 1e-9", "reweighted_l1"],
)
def test_a_solver_by_its_name(flags, run):
    assert run(f"recover A.npy y.npy -o x.npy --solver {flags}")[0] == 0
    np.testing.assert_allclose(np.load("x.npy"), X[0], atol=1e-8)


def test_a_long_batch_of_rows_shows_progress(run):
    np.save("Y.npy", np.tile(Y, (171, 1)).astype(np.float32))
    code, out, err = run("recover A.npy Y.npy --rtol 1e-5 --solver mp -o x.npz")
    assert code == 0 and "513 CONVERGED" in out and "513/513" in err
    np.testing.assert_allclose(np.load("x.npz")["x"], np.tile(X, (171, 1)), atol=1e-4)


def test_names_reach_the_output_as_text(run):
    pd.DataFrame(A).add_prefix("=a").to_csv("A.csv", index=False)
    pd.DataFrame(Y.T, columns=["@u", "v", "w"]).to_csv("Y.csv", index=False)
    assert run("recover A.csv Y.csv -k 2 -o x.csv")[0] == 0
    table = pd.read_csv("x.csv", index_col=0)
    assert (table.index[0], table.columns[0]) == ("'=a0", "'@u")
    np.testing.assert_allclose(table, X.T, atol=1e-13)


def test_a_failed_solve_says_why_and_keeps_its_x(run):
    code, _, err = run("recover A.npy y.npy -k 2 --max-steps 1 -o x.npy")
    assert code == 1 and "MAX_STEPS" in err and np.count_nonzero(np.load("x.npy")) == 1


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("A.npy square.npy -k 2", "--signals columns"),
        ("column.npy A.npy -k 2", "swapped"),
        ("AT.npy y.npy -k 2", "--transpose"),
        ("both.npz y.npy -k 2", "both.npz:NAME"),
        ("A.csv y.npy -k 2", "--header A"),
        ("A.npy y.npy -k 2 --max-size 1K", "--max-size"),
        ("A.npy y.npy -k 2 -o ./A.npy", "never written over"),
        ("A.npy y.npy -k 2 -o x.pdf", "must end in"),
        ("A.npy nowhere.npy -k 2", "no such file"),
        ("A.npy y.npy -k 2 --option step=1", "no option step"),
        ("A.npy gap.npy -k 2", "--missing"),
        ("A.npy y.npy --basis db99", "dct or a wavelet"),
        ("A.npy y.npy -k 25", "min(m, n) = 20"),
    ],
)
def test_one_line_names_the_cause_and_the_flag(line, words, run):
    np.save("square.npy", np.eye(20))
    np.save("AT.npy", A.T)
    np.save("column.npy", Y[:1].T)
    np.savez("both.npz", A=A, y=Y)
    pd.DataFrame(A > 0).astype(int).to_csv("A.csv", index=False)
    np.save("gap.npy", np.r_[np.nan, Y[0, 1:]])
    code, out, err = run(f"recover {line}")
    assert (code, out, err.count("\n")) == (1, "", 1) and words in err
    np.testing.assert_array_equal(np.load("A.npy"), A)


def test_the_flags_settle_it(run):
    pd.DataFrame(A.T).to_csv("A.csv", index=False)
    np.save("Y.npy", np.tile(Y[0], (20, 1)))
    assert run("recover A.csv Y.npy -k 2 --transpose --header A --signals rows -o x.npy")[0] == 0
    np.testing.assert_allclose(np.load("x.npy"), np.tile(X[0], (20, 1)), atol=1e-13)


def test_a_flag_for_one_file_does_not_spoil_the_other(run, tmp_path):
    (tmp_path / "A.csv").write_text(",a,b\n0,1.0,0\n1,0,1\n")
    (tmp_path / "y.csv").write_text("1,5\n2,25\n")
    assert run("recover A.csv y.csv -k 2 --decimal , --no-index both -o x.npy")[0] == 0
    assert np.load("x.npy").tolist() == [1.5, 2.25]


def test_what_pandas_writes_opens_with_no_flag_and_no_k(run):
    pd.DataFrame(A).to_csv("A.csv", index=False)
    pd.DataFrame(Y[0]).to_csv("y.csv", index=False)
    code, out, _ = run("recover A.csv y.csv -o x.csv --plot x.png")
    for words in ("Read A from A.csv: 20×30, header in line 1", "Chose k = 2", "30×1, no header"):
        assert code == 0 and words in out and "Note" not in out
    np.testing.assert_allclose(np.loadtxt("x.csv"), X[0], atol=1e-13)


def test_a_first_measurement_of_zero_is_no_header(run):
    np.save("A.npy", A * (np.arange(20) > 0)[:, None])
    np.savetxt("y.txt", np.r_[0, Y[0, 1:]], "%.17g")
    assert "y.txt: 20×1\n" in run("recover A.npy y.txt -k 2")[1]


def test_rows_are_paired_by_their_labels_and_may_be_missing(run):
    labels = [f"s{i}" for i in range(20)]
    pd.DataFrame(A, labels).to_csv("A.csv")
    table = pd.DataFrame(np.where(np.eye(3, 20), np.nan, Y).T, labels)
    table[::-1].to_csv("Y.csv")
    code, out, _ = run("recover A.csv Y.csv --missing --solver htp -o x.npy")
    assert code == 0 and "paired by label" in out and "3 of 60 entries" in out
    np.testing.assert_allclose(np.load("x.npy"), X.T, atol=1e-13)
    table.rename({"s4": "t4"}).to_csv("Y.csv")
    assert "y has no 's4'" in run("recover A.csv Y.csv --missing")[2]


def test_a_basis_and_an_intercept(run):
    signal = scipy.fft.idct(X[0], norm="ortho")
    np.save("A.npy", A + 3)
    np.save("y.npy", (A + 3) @ signal + 7)
    report = json.loads(run("recover A.npy y.npy --basis dct --intercept -o x.npy --json")[1])
    assert report["signals"][0]["k"] == 2 and report["signals"][0]["intercept"] == pytest.approx(7)
    np.testing.assert_allclose(np.load("x.npy"), signal, atol=1e-11)


def test_a_fit_of_noise_is_called_one(run):
    np.save("noise.npy", np.random.default_rng(0).standard_normal(20))
    for flags in ("", "-k 12", "--solver basis_pursuit"):
        assert "no better than chance" in run(f"recover A.npy noise.npy {flags}")[1]
        assert "Note" not in run(f"recover A.npy y.npy {flags}")[1]


def test_diagnose(run):
    np.save("A.npy", np.c_[np.eye(4)[:, :3], np.zeros(4), [0, -8, 0, 0]])
    code, out, _ = run("diagnose A.npy")
    for fact in ("4×5", "3 of 4", "a spread of 8", "1 (3)", "1 (4 of 1)", "μ = 1", "omp: fails"):
        assert code == 0 and fact in out


@pytest.mark.parametrize(
    "line",
    [
        "--help",
        "--version",
        "recover --help",
        "recover a b --solver x",
        "recover a b --solver somp",
        "recover a b --solver lasso",
        "sweep",
    ],
)
def test_help_and_usage_errors_do_not_import_jax(line):
    command = [sys.executable, "-X", "importtime", "-m", "jaxsparse", *line.split()]
    done = subprocess.run(command, capture_output=True, text=True)
    modules = {row.rpartition("|")[2].strip() for row in done.stderr.splitlines()}
    assert done.returncode in (0, 2) and "argparse" in modules and "jax" not in modules
