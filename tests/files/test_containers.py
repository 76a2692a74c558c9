"""Files that hold several arrays: MATLAB, HDF5, Octave and Excel."""

import sys
import zipfile

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
import scipy.sparse

from jaxsparse.files import UnsettledError, read

A = np.array([[0.5, -1.25, 3.0], [2.0, 0.0, -4.5e-7], [7.0, 8.125, 9.0], [1.0, 1.0, 0.1]])
FRAME = pd.DataFrame(A)


def save_v73(path, **arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            if scipy.sparse.issparse(array):
                stored, csc = file.create_group(name), array.tocsc()
                stored.update(
                    data=csc.data, ir=csc.indices.astype("u8"), jc=csc.indptr.astype("u8")
                )
                stored.attrs["MATLAB_sparse"] = np.uint64(array.shape[0])
            else:
                pairs = np.rec.fromarrays([array.real.T, array.imag.T], names="real,imag")
                stored = file.create_dataset(
                    name, data=pairs if np.iscomplexobj(array) else array.T
                )
            stored.attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


@pytest.mark.parametrize("save", [save_v73, lambda path, **arrays: scipy.io.savemat(path, arrays)])
def test_matlab(save, tmp_path):
    path = tmp_path / "file.mat"
    save(path, A=A, Z=1j * A, S=scipy.sparse.csc_array(A), k=np.ones((1, 1)))
    np.testing.assert_array_equal(
        [read(path, "A"), -1j * read(path, "Z"), read(path, "S").toarray()], [A] * 3
    )
    with pytest.raises(UnsettledError, match=r"several variables.*A \(4×3\)"):
        read(path)
    with pytest.raises(ValueError, match="no variable of numbers called 'a'"):
        read(path, "a")
    with pytest.raises(UnsettledError, match="limit"):
        read(path, "A", max_bytes=50)
    save(path, A=A, k=np.ones((1, 1)))
    assert read(path).shape == (4, 3)


def test_excel(tmp_path, monkeypatch):
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as book:
        FRAME.to_excel(book, sheet_name="plain")
        FRAME.add_prefix("=s").to_excel(
            book, sheet_name="moved", index=False, header=False, startrow=2, startcol=1
        )
        FRAME.replace(9.0, np.nan).to_excel(book, sheet_name="gap")
    np.testing.assert_array_equal([read(path, "plain"), read(path, "moved")], [A, A])
    with pytest.raises(ValueError, match="line 4, column 4 is empty"):
        read(path, "gap")
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ImportError, match="pip install openpyxl"):
        read(path)


def test_structs_cells_and_groups_open_by_path(tmp_path):
    cell = np.empty(2, object)
    cell[:] = "words", 2 * A
    scipy.io.savemat(
        mat := tmp_path / "p.mat", {"P": {"A": A, "C": cell}, "t": A[0]}, do_compression=True
    )
    with h5py.File(hdf := tmp_path / "p.h5", "w") as file:
        file["data/A"], file["t"] = A, A[0]
        file["data/loop"] = file["data"]
    np.testing.assert_array_equal(
        [read(mat, "P.A"), read(mat, "P.C{2}") / 2, read(hdf, "data/A")], [A] * 3
    )
    for path, inner in ((mat, "P.A"), (hdf, "data/A")):
        with pytest.raises(UnsettledError, match=rf"{inner} \(4×3\).*t \("):
            read(path)


def test_no_array_is_picked_while_another_cannot_be_read(tmp_path):
    np.savez(path := tmp_path / "p.npz", A=np.array([{}, {}]), t=A[0])
    with pytest.raises(UnsettledError, match=r"A \(not readable\)"):
        read(path)


def test_limits_count_what_is_stored(tmp_path):
    tiny = scipy.sparse.csc_array(([True], ([7], [9])), (50_000, 50_000))
    scipy.io.savemat(path := tmp_path / "p.mat", {"A": tiny})
    assert read(path).nnz == 1
    packed = {"S": scipy.sparse.csc_array(np.ones((300, 300))), "P": {"A": np.zeros((400, 400))}}
    scipy.io.savemat(path, packed, do_compression=True)
    for name in ("S", "P.A"):
        with pytest.raises(UnsettledError, match="limit"):
            read(path, name, max_bytes=10 * path.stat().st_size)


OCTAVE = """# Created by Octave 8.4.0
# name: s
# type: scalar struct
# ndims: 2
 1 1
# length: 3
# name: Z
# type: complex matrix
# rows: 1
# columns: 2
 (1,2) (3,-4)

# name: note
# type: string
# elements: 1
# length: 2
hi

# name: I
# type: int32 matrix
# ndims: 2
 2 2
  1
  2
  3
  4

# name: S
# type: sparse matrix
# nnz: 1
# rows: 2
# columns: 2
2 1 0.5

# name: t
# type: double_range
# base, limit, increment
0 0.3 0.1
"""


def test_octave(tmp_path):
    (path := tmp_path / "p.mat").write_text(OCTAVE)
    assert read(path, "s.Z").tolist() == [[1 + 2j, 3 - 4j]]
    assert read(path, "s.I").tolist() == [[1, 3], [2, 4]]
    assert read(path, "S").toarray().tolist() == [[0, 0], [0.5, 0]]
    np.testing.assert_allclose(read(path, "t"), [[0, 0.1, 0.2, 0.3]])


def test_stray_formatting_and_formulas(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "book.xlsx"
    for row in ([1.234, 2], ["900", 4]):
        book.active.append(row)
    book.active["XFD1048576"].number_format = book.create_sheet()["C9"].number_format = "0.0"
    book.save(path)
    assert read(path).tolist() == [[1.234, 2], [900, 4]]

    def with_formula(value):
        book = openpyxl.Workbook()
        book.active.append([1.5, "=A1*2"])
        book.save(path)
        with zipfile.ZipFile(path) as old, zipfile.ZipFile(tmp_path / "new.xlsx", "w") as new:
            for name in old.namelist():
                stored = old.read(name).replace(b"<v></v>", b"<v />")
                new.writestr(name, stored.replace(b"<v />", b"<v>%s</v>" % value))
        return read(tmp_path / "new.xlsx")

    assert with_formula(b"3").tolist() == [[1.5, 3]]
    for placeholder in (b"", b"0"):
        with pytest.raises(ValueError, match="line 1, column 2 was never computed"):
            with_formula(placeholder)
