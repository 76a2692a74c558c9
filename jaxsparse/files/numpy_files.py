"""NumPy files. Each is measured from its header before it is read."""

import zipfile
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np
import scipy.sparse

from jaxsparse.files.content import Content, FormatError, Reading, Shape, check_size, parsing
from jaxsparse.files.variables import Variable, checked_sparse, reading_of

_PICKLED = "it holds pickled objects, which are never loaded; save an array of numbers instead"


def npy(path: Path, max_bytes: float) -> np.ndarray:
    with parsing(".npy"), path.open("rb") as file:
        shape, dtype = _npy_header(file)
        if dtype.hasobject:
            raise FormatError(_PICKLED)
        check_size(shape, dtype.itemsize, max_bytes)
        return np.load(path, allow_pickle=False)


def npz(path: Path, name: str | None, max_bytes: float) -> Reading:
    with parsing(".npz"), zipfile.ZipFile(path) as archive:
        headers = {}
        for member in archive.namelist():
            with archive.open(member) as file:
                headers[member.removesuffix(".npy")] = _npy_header(file)
        if name is None and {"format", "shape", "data"} <= set(headers):
            check_size((sum(member.file_size for member in archive.infolist()),), 1, max_bytes)
            return Reading(Content(checked_sparse(scipy.sparse.load_npz(path))), [])

        def load(key: str) -> np.ndarray:
            shape, dtype = headers[key]
            if dtype.hasobject:
                raise FormatError(_PICKLED)
            check_size(shape, dtype.itemsize, max_bytes)
            with archive.open(f"{key}.npy") as file:
                return np.lib.format.read_array(file, allow_pickle=False)

        return reading_of(
            (
                Variable(key, shape if dtype.kind in "biufc" else None, partial(load, key))
                for key, (shape, dtype) in headers.items()
                if dtype.kind not in "US"
            ),
            name,
        )


def _npy_header(file: IO[bytes]) -> tuple[Shape, np.dtype]:
    first = np.lib.format.read_magic(file) == (1, 0)
    read = np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(file)
    return shape, dtype
