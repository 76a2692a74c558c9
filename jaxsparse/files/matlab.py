"""MATLAB files up to version 7. A variable is measured from its header before it is read."""

import struct
import zlib
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.io
import scipy.sparse

from jaxsparse.files.content import Reading, Shape, check_size, parsing
from jaxsparse.files.variables import Variable, checked_sparse, reading_of, root_of

ITEM_BYTES = {"double": 8, "single": 4, "logical": 1, "sparse": 0} | {
    f"{sign}int{bits}": bits // 8 for sign in ("", "u") for bits in (8, 16, 32, 64)
}
_HEADER_BYTES, _COMPRESSED, _SPARSE_CLASS = 128, 15, 5


def read(path: Path, name: str | None, max_bytes: float) -> Reading:
    with parsing("MATLAB"), path.open("rb") as file:
        return reading_of(list(_variables(file, name, max_bytes)), name)


def _variables(file: IO[bytes], name: str | None, max_bytes: float) -> Iterator[Variable]:
    def loaded(key: str) -> Any:
        file.seek(0)
        return scipy.io.loadmat(file, variable_names=[key], spmatrix=False)[key]

    def numbers(key: str, shape: Shape, kind: str, stored: int, sparse: bool) -> Any:
        check_size((stored,), 1, max_bytes)
        check_size(shape, 0 if sparse else ITEM_BYTES[kind], max_bytes)
        values = loaded(key)
        # MATLAB stores whole numbers in the smallest type that holds them.
        whole = kind == "double" and values.dtype.kind in "iu"
        return checked_sparse(values.astype(float) if whole else values)

    sizes = list(_stored_sizes(file))
    file.seek(0)
    listed = scipy.io.whosmat(file)
    sizes += [(0, False)] * (len(listed) - len(sizes))  # version 4 is never compressed
    for (key, shape, kind), (stored, sparse) in zip(listed, sizes, strict=False):
        if key.startswith("__") or kind == "char":
            continue
        if kind in ITEM_BYTES:
            yield Variable(key, shape, partial(numbers, key, shape, kind, stored, sparse))
        elif kind not in ("struct", "cell"):
            yield Variable(key, None)
        elif name is not None and root_of(name) == key:
            check_size((stored,), 1, max_bytes)
            yield from _inside(key, loaded(key))
        elif name is None and stored <= max_bytes:
            yield from _inside(key, loaded(key))
        else:
            yield Variable(key, None)


def _inside(path: str, value: Any) -> Iterator[Variable]:
    if scipy.sparse.issparse(value) or (type(value) is np.ndarray and value.dtype.kind in "biufc"):
        if 0 not in value.shape:
            yield Variable(path, value.shape, partial(checked_sparse, value))
    elif type(value) is not np.ndarray:
        yield from [Variable(path, None)] * (value is not None)
    elif value.dtype.names:
        for place, record in enumerate(value.ravel("F"), 1):
            owner = f"{path}({place})" if value.size > 1 else path
            for field in value.dtype.names:
                yield from _inside(f"{owner}.{field}", record[field])
    elif value.dtype.hasobject:
        for place, item in enumerate(value.ravel("F"), 1):
            yield from _inside(f"{path}{{{place}}}", item)


def _stored_sizes(file: IO[bytes]) -> Iterator[tuple[int, bool]]:
    """Each variable's bytes once unpacked, and whether it is sparse. SciPy tells neither."""
    header = file.read(_HEADER_BYTES)
    if 0 in header[:4]:
        return
    order = "<" if header.endswith(b"IM") else ">"
    while len(tag := file.read(8)) == 8:
        (kind, size), start = struct.unpack(f"{order}II", tag), file.tell()
        first = file.read(min(size, 4096))
        first = zlib.decompressobj().decompress(first, 20) if kind == _COMPRESSED else tag + first
        _, stored, _, _, flags = struct.unpack(f"{order}5I", first[:20])
        yield stored, flags & 0xFF == _SPARSE_CLASS
        file.seek(start + size)
