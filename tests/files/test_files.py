"""Files as people save them give the same array, or a message that names the cause."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse

from jaxsparse.files import UnsettledError, read, read_with_names, read_with_notes, write

A = np.array([[0.5, -1.25, 3.0], [2.0, 0.0, -4.5e-7], [7.0, 8.125, 9.0], [1.0, 1.0, 0.1]])
FRAME = pd.DataFrame(A)
PLAIN = FRAME.to_csv(header=False, index=False)
MARKET = "%%MatrixMarket matrix coordinate real general\n1 1 1\n"


@pytest.fixture
def saved(tmp_path):
    def saved(content, name="file.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return saved


def buffered(save, *arguments, **options):
    save(buffer := io.BytesIO(), *arguments, **options)
    return buffer.getvalue()


TABLES = {
    "pandas": FRAME.to_csv(),
    "pandas without an index": FRAME.to_csv(index=False),
    "pandas with tabs": FRAME.to_csv(sep="\t"),
    "pandas with a named index": FRAME.rename_axis("id").to_csv(),
    "pandas shuffled": FRAME.set_axis([7, 2, 5, 1]).to_csv(),
    "pandas printed": FRAME.to_string(float_format=str),
    "dates": FRAME.set_axis(pd.date_range("2020", periods=4)).add_prefix("s").to_csv(),
    "R's write.csv": '"","V1","V2","V3"\n'
    + "".join(f'"{i}",{r}\n' for i, r in enumerate(PLAIN.split(), 1)),
    "R's write.table": '"V1" "V2" "V3"\n'
    + "".join(f'"{i}" {r.replace(",", " ")}\n' for i, r in enumerate(PLAIN.split(), 1)),
    "R's write.table of a subset": '"V1" "V2" "V3"\n'
    + "".join(f'"{i * i}" {r.replace(",", " ")}\n' for i, r in enumerate(PLAIN.split())),
    "pandas twice": pd.read_csv(io.StringIO(FRAME.to_csv())).to_csv(),
    "times": FRAME.set_axis(pd.date_range("2020", periods=4, freq="h")).to_csv(sep="\t"),
    "a title in the middle": ";Title;\n" + PLAIN.replace(",", ";"),
    "German": FRAME.to_csv(sep=";", decimal=",").encode("cp1252"),
    "quoted decimal commas": FRAME.to_csv(decimal=",", header=["a", "b", "c"], index=False),
    "all quoted": FRAME.to_csv(header=False, index=False, quoting=1),
    "Excel's hint and empty cells": "sep=;\n;;;;\n"
    + "".join(f";{r.replace(',', ';')};\n" for r in PLAIN.split()),
    "title": "Messung März, Lauf 2\n\na,b,c\n".encode("cp1252") + PLAIN.encode(),
    "comments": "# one\n% two\n" + PLAIN.replace("\n", " # note\n\n", 1),
    "aligned": buffered(np.savetxt, A, "%20.10e", delimiter=""),
    "Fortran": buffered(np.savetxt, A).replace(b"e", b"D"),
    "UTF-16 with no mark": PLAIN.encode("utf-16-le"),
    "old Mac": PLAIN.replace("\n", "\r"),
    "true minus": PLAIN.replace("-", "−"),
}


@pytest.mark.parametrize("name", TABLES)
def test_tables(name, saved):
    np.testing.assert_array_equal(read(saved(TABLES[name])), A)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("treated,a\nTrue,1.5\nFALSE,2.5\n", [[1, 1.5], [0, 2.5]]),
        ("a\tb\n1\xa0200,5\t2,5\n2\u202f300,5\t3,5\n", [[1200.5, 2.5], [2300.5, 3.5]]),
        ("1 200,5\t2,5\n2 300,5\t3,5\n", [[1200.5, 2.5], [2300.5, 3.5]]),
        ('"1,200.5",3\n"2,000",4\n', [[1200.5, 3], [2000, 4]]),
        ("1.0 + 2.0im\t3.0f0 - 4.0f-1im\n", [[1 + 2j, 3 - 0.4j]]),
        (" (1,2) (3,-4)\n", [[1 + 2j, 3 - 4j]]),
        ("i,j\n3+i,2\n1,-i\n", [[3 + 1j, 2], [1, -1j]]),
        ("a\tb\n3\t1.5\t2.5\n7\t3.5\t4.5\n", [[1.5, 2.5], [3.5, 4.5]]),
        ("Sample rate,1000\nt,v\ns,mV\n0.1,1.5\n0.2,4.5\n", [[0.1, 1.5], [0.2, 4.5]]),
        ("#gain,10\nid,y\ns1,1.5\n# s2,2.5\ns3,3.5\n", [[1.5], [3.5]]),
        (",a,a\n,1,2\n0,.5,.6\n1,.7,.8\n", [[0.5, 0.6], [0.7, 0.8]]),
        ('"0.5","2"\n1.5,2.5\n', [[1.5, 2.5]]),
        ("well,y\n1A,1.5\n1B,2.5\n", [[1.5], [2.5]]),
        ("400 nm,402 nm\n0.1,1.5\n", [[0.1, 1.5]]),
        ("name,a\nmass,1.5\n% fat,4.5\nlot # 3,7.5\n", [[1.5], [4.5], [7.5]]),
        ("gene,a\nTP53|7157,15\nEGFR|1956,45\n", [[15], [45]]),
        ("id,a\nA1,1.5\n17,4.5\nNA,2.5\n", [[1.5], [4.5], [2.5]]),
        ("0\n0.5\n2.0\n", [[0.5], [2]]),
        (
            "%%MatrixMarket vector array real general\n3\n+1.5D+03\n2.5-101\n-1\n",
            [[1500], [2.5e-101], [-1]],
        ),
        ("%%MatrixMarket matrix array integer general\n1 1\n1.5\n", [[1.5]]),
    ],
)
def test_values_are_never_taken_for_names(text, expected, saved):
    assert read(saved(text)).tolist() == expected


def test_gaps_and_notes(saved):
    for text in ("y\n1.5\n\nNA\n2\n", 'y\n1.5\n""\nnan\n2\n', "n,y\na,1.5\nb,\nc,#N/A\nd,2\n"):
        np.testing.assert_array_equal(
            read(saved(text), missing=True).ravel(), [1.5, np.nan, np.nan, 2]
        )
    assert read_with_notes(saved("Run 4\n;a\nu;0,5\nv;2\n")).notes == [
        "header in line 2",
        "labels in 1 column ('u', …)",
        "1 line of titles or comments skipped",
        "decimal comma",
    ]


def test_a_large_table_is_checked_to_its_end(saved):
    rows = PLAIN * 1000
    np.testing.assert_array_equal(read(saved("a,b,c\n" + rows)), np.tile(A, (1000, 1)))
    with pytest.raises(ValueError, match="line 4001, column 2 is empty"):
        read(saved(rows + "1,,2\n"))


@pytest.mark.parametrize(
    ("text", "option", "settled"),
    [
        ("0,1,2\n5,2,3\n", {"header": True}, [[5, 2, 3]]),
        ("0,1,2\n5,2,3\n", {"header": False}, [[0, 1, 2], [5, 2, 3]]),
        ("Title\n0\n0.5\n", {"header": True}, [[0.5]]),
        ("land,2020,2021\nFR,15,25\nDE,3,4\n", {"header": True}, [[15, 25], [3, 4]]),
        ("Brix,400,402\n1.5,2.5,3.5\n", {"header": True}, [[1.5, 2.5, 3.5]]),
        ("400.5,401,401.5\n1.5,2.5,3.5\n", {"header": True}, [[1.5, 2.5, 3.5]]),
        ("1/2,1.5\n1/4,3.5\n", {"index": True}, [[1.5], [3.5]]),
        ("smokes,a\nyes,1.5\nno,3.5\n", {"index": True}, [[1.5], [3.5]]),
        ("id,a\n101,1.5\n205,3.5\n", {"index": False}, [[101, 1.5], [205, 3.5]]),
        ("a;b\n1.200;2.300\n900;1.800\n", {"decimal": ","}, [[1200, 2300], [900, 1800]]),
        ("1,234;5\n7;2,500\n", {"decimal": "."}, [[1234, 5], [7, 2500]]),
        ("1 200,5\n2 300,5\n", {"delimiter": ";"}, [[1200.5], [2300.5]]),
        ("Volts, mV\n3,5\n2,25\n", {"decimal": ","}, [[3.5], [2.25]]),
        ("1,2,3,4\n7,-1,1,1\n", {"header": True}, [[7, -1, 1, 1]]),
        ("0\n0.5\n2\n", {"header": True}, [[0.5], [2]]),
        ("0,0.5\n1,2\n2,7\n", {"index": True}, [[0.5], [2], [7]]),
        ("1,5\n2,25\n", {"decimal": ","}, [[1.5], [2.25]]),
        ("3,5\n2,25\n", {"decimal": "."}, [[3, 5], [2, 25]]),
        ("1,234;5\n7;2,500\n", {"decimal": ","}, [[1.234, 5], [7, 2.5]]),
    ],
)
def test_what_is_doubtful_is_asked(text, option, settled, saved):
    with pytest.raises(UnsettledError, match=f"pass {next(iter(option))}="):
        read(saved(text))
    assert read(saved(text), **option).tolist() == settled


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("1.5,2,3\n4,,6\n", "line 2, column 2 is empty"),
        (",2.5,3\n4,5,6\n9,8,7\n", "line 1, column 1 is empty"),
        ("1.5,x,3\n4,5,6\n", "line 1, column 2 holds 'x'"),
        ("1.5,2,3\n#N/A,5,6\n", "line 2, column 1 holds '#N/A'"),
        ("#NV;0,5\n2;1,5\n", "line 1, column 1 holds '#NV'"),
        ("# name: y\n# type: matrix\n# rows: 2\n# columns: 1\n 1.5\n", "do not fill"),
        ("date,value\n2026-01-13,\n2026-01-14,2.5\n2026-01-15,3\n", "line 2, column 2 is empty"),
        ("a,b\n1.5,\n2.5,\n", "line 2, column 2 is empty"),
        ("p,a\n<0.01,1.5\n<0.05,2.5\n", "column 1 holds '<0.01'"),
        ("y\nabout 1.5\n2\n3\n", "line 2, column 1 holds 'about'"),
        (",1,2\n0.5,1.5,3\n4.5,1,2\n", "line 1"),
        ("Pb,Cd\nND,1.5\nND,2.5\n3,3.5\n", "column 1 holds 'ND'"),
        ("id,y\ns1,1.#QNAN\ns2,1.5\ns3,2.5\n", "line 2, column 2"),
        ("R1,R2\n1.5k,2.2k\n220,100\n", "line 2, column 1"),
        ("12,250000\n7,310000\n9,98000\n", "two numbers"),
        ("gene,0,6,24,48\na,1.5,2.5,3.5,4.5\nb,1.5,2.5,3.5,4.5\n", "header"),
        ("%%MatrixMarket matrix array real symmetric\n2 2\n1\n2\n", "cut off"),
        ("5%\n1.5\n2\n", "line 1, column 1 holds '5%'"),
        ("n,a\nx,1.5\nn,a\ny,2.5\nz,1\n", "line 3, column 2 holds 'a'"),
        (MARKET + "1 1 1,5\n", "line 3, '1 1 1,5', must hold"),
        (MARKET + "1 1 1.5 2\n", "must hold 2 indices and 1 number"),
        ("0.5 (1.25)\n2 3\n", r"column 2 holds '\(1.25\)'"),
        ("a,0.5\nb,2.5\nTotal,3\n", "line 3, 'Total', looks like a sum"),
        ("NA\n1.5\n2\n", "line 1, column 1 holds 'NA'"),
        ("1.5 2 3\n\n4 5\n", "line 3, column 3: the row has 2 cells"),
        ("1.5;2\n3,25;4\n", "line 1, column 1 holds '1.5'"),
        ("1.5,nan\n2,3\n", "line 1, column 2 holds 'nan'"),
        ("a,b\n", "no row of numbers"),
        ("", "empty"),
        (pickle.dumps(A), "pickle"),
        (buffered(np.save, np.array([{}], object)), "pickled"),
        (buffered(np.savez, a=np.array([{}], object)), "pickled"),
        (buffered(np.save, np.array(["a"])), "not numbers"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\1", "neither text"),
    ],
)
def test_faults_are_named(content, words, saved):
    with pytest.raises(ValueError, match=words):
        read(saved(content))


@pytest.mark.parametrize("suffix", [".npy", ".npz", ".mat", ".mtx", ".csv", ".tsv", ".txt"])
def test_what_is_written_is_read_and_a_cut_is_named(suffix, tmp_path):
    path, counting = tmp_path / f"x{suffix}", np.arange(3) + np.arange(4)[:, None]
    for values in (counting, scipy.sparse.csr_array(A), A.astype(np.float32), A / 3 + 1j * A[::-1]):
        write(path, values)
        assert not abs(read(path) - values).max()
    assert [file.name for file in tmp_path.iterdir()] == [path.name]
    with pytest.raises(UnsettledError, match="limit"):
        read(path, max_bytes=20)
    path.write_bytes(path.read_bytes()[:-52])
    with pytest.raises(ValueError, match=r"cut off|line \d, column") as error:
        read(path)
    assert "\n" not in str(error.value)


def test_a_huge_array_is_refused_from_its_header(saved):
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
    for content in (
        buffered(np.lib.format.write_array_header_1_0, header),
        "%%MatrixMarket matrix array real general\n1000000 1000000\n1\n",
    ):
        with pytest.raises(UnsettledError, match="past the limit of 2 GB"):
            read(saved(content))


@pytest.mark.parametrize("suffix", [".csv", ".txt"])
def test_names_stay_text(suffix, tmp_path):
    write(
        path := tmp_path / f"x{suffix}",
        A,
        row_names=["=1+1", "é, a", "@b", "# 4"],
        column_names=["-c", "d e", "7"],
    )
    found = read_with_names(path)
    assert (found.row_names, found.column_names) == (
        ["'=1+1", "é, a", "'@b", "# 4"],
        ["'-c", "d e", "7"],
    )
    np.testing.assert_array_equal(found.values, A)
