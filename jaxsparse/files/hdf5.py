"""HDF5 files, which MATLAB's version 7.3 is too."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from jaxsparse.basics.extras import needed
from jaxsparse.files.content import Reading, Shape, check_size, parsing
from jaxsparse.files.matlab import ITEM_BYTES
from jaxsparse.files.variables import Variable, checked_sparse, reading_of

_MOST_CELLS = 10_000


def read(path: Path, name: str | None, max_bytes: float) -> Reading:
    h5py = needed("h5py", "h5py", "reading MATLAB v7.3 files")
    with parsing("MATLAB v7.3"), h5py.File(path, "r") as file:
        walk = _Walk(h5py, max_bytes, by_matlab=path.suffix.lower() == ".mat")
        return reading_of(list(walk.members("", file, ())), name)


class _Walk:
    def __init__(self, h5py: Any, max_bytes: float, by_matlab: bool) -> None:
        self.h5py, self.max_bytes, self.by_matlab = h5py, max_bytes, by_matlab

    def members(self, prefix: str, group: Any, parents: tuple[Any, ...]) -> Iterator[Variable]:
        for key in group:
            link = group.get(key, getlink=True)
            if isinstance(link, self.h5py.ExternalLink):  # other files are never opened
                yield Variable(prefix + key, None)
            elif isinstance(link, self.h5py.HardLink) and key not in ("#refs#", "#subsystem#"):
                yield from self._variables(prefix + key, group[key], (*parents, group))

    def _variables(self, path: str, stored: Any, parents: tuple[Any, ...]) -> Iterator[Variable]:
        kind = np.bytes_(stored.attrs.get("MATLAB_class", "")).decode()
        if stored in parents or kind == "char" or "MATLAB_empty" in stored.attrs:
            return
        if "MATLAB_sparse" in stored.attrs:
            shape = (int(stored.attrs["MATLAB_sparse"]), len(stored["jc"]) - 1)
            yield Variable(path, shape, partial(self._sparse, stored, shape))
        elif kind not in ("", "struct", "cell", *ITEM_BYTES):
            yield Variable(path, None)
        elif isinstance(stored, self.h5py.Group):
            yield from self.members(path + ("." if kind else "/"), stored, parents)
        elif isinstance(stored, self.h5py.Dataset) and stored.size:
            yield from self._dataset(path, stored, bool(kind) or self.by_matlab, parents)

    def _dataset(
        self, path: str, stored: Any, turned: bool, parents: tuple[Any, ...]
    ) -> Iterator[Variable]:
        dtype = stored.dtype
        if stored.external or stored.is_virtual:
            yield Variable(path, None)
        elif dtype.kind in "biufc" or set(dtype.names or ()) == {"real", "imag"}:
            shape = stored.shape[::-1] if turned else stored.shape
            yield Variable(
                path, shape, lambda: self._values(stored).T if turned else self._values(stored)
            )
        elif self.h5py.check_ref_dtype(dtype) and stored.size <= _MOST_CELLS:
            for place, reference in enumerate(np.ravel(stored[()]), 1):
                yield from self._variables(
                    f"{path}{{{place}}}", stored.file[reference], (*parents, stored)
                )
        elif not self.h5py.check_string_dtype(dtype):
            yield Variable(path, None)

    def _values(self, stored: Any) -> np.ndarray:
        check_size(stored.shape, stored.dtype.itemsize, self.max_bytes)
        array = np.asarray(stored[()])
        return array["real"] + 1j * array["imag"] if array.dtype.names else array

    def _sparse(self, group: Any, shape: Shape) -> Any:
        if "data" not in group:
            return scipy.sparse.csc_array(shape)
        parts = tuple(self._values(group[part]) for part in ("data", "ir", "jc"))
        return checked_sparse(scipy.sparse.csc_array(parts, shape))
