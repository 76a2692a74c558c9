"""The text format that Octave's `save` writes by default."""

import math
import re
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from jaxsparse.files.content import FormatError, Reading, Shape, check_size, parsing
from jaxsparse.files.text.lines import with_pairs_as_sums
from jaxsparse.files.variables import Variable, reading_of

MARK = re.compile(r"^[#%] name: .*\s+[#%] type: ", re.MULTILINE)
_NUMBERS = re.compile(
    r"(?:(?:float|sparse|complex|bool|diagonal|u?int\d+) )*(?:matrix|scalar|bool)|(?:double_)?range"
)


class _Block(NamedTuple):
    facts: dict[str, str]
    words: list[str]  # of the lines that are no comments
    dimensions: Shape

    @staticmethod
    def of(text: str) -> "_Block":
        facts = dict(re.findall(r"^[#%] (\w+): *(.*?) *$", text, re.MULTILINE))
        facts["type"] = facts["type"].removeprefix("global ")
        words = with_pairs_as_sums(re.sub(r"(?m)^[#%].*$", "", text).replace("NA", "NaN")).split()
        if "ndims" in facts and "string" not in facts["type"]:
            count = int(facts["ndims"])
            return _Block(facts, words[count:], tuple(map(int, words[:count])))
        return _Block(facts, words, (int(facts.get("rows", 1)), int(facts.get("columns", 1))))


def read(text: str, name: str | None, max_bytes: float) -> Reading:
    with parsing("Octave"):
        blocks = map(_Block.of, re.split(r"(?m)^(?=[#%] name: )", text)[1:])
        found = [
            v for block in blocks for v in _variables(block.facts["name"], block, blocks, max_bytes)
        ]
        return reading_of(found, name)


def _variables(
    path: str, block: _Block, later: Iterator[_Block], max_bytes: float
) -> Iterator[Variable]:
    """A struct or a cell takes its parts from the later blocks."""
    kind = block.facts["type"]
    if kind == "cell":
        for place in range(1, math.prod(block.dimensions) + 1):
            yield from _variables(f"{path}{{{place}}}", next(later), later, max_bytes)
    elif "struct" in kind:
        for _ in range(int(block.facts["length"])):
            field = next(later)
            yield from _variables(f"{path}.{field.facts['name']}", field, later, max_bytes)
    elif _NUMBERS.fullmatch(kind):
        shape = block.dimensions
        if "range" in kind:
            first, last, step = map(float, block.words[:3])
            shape = (1, max(math.floor((last - first) / step * (1 + 1e-15)) + 1, 0))
        if 0 not in shape:
            yield Variable(path, shape, partial(_values, path, block, shape, max_bytes))
    elif "string" not in kind and "null" not in kind:
        for _ in range(int(block.facts.get("length", 0))):  # as the values that a function holds
            list(_variables(path, next(later), later, max_bytes))
        yield Variable(path, None)


def _values(path: str, block: _Block, shape: Shape, max_bytes: float) -> Any:
    kind = block.facts["type"]
    numbers = np.array(list(map(complex if "complex" in kind else float, block.words)))
    if "sparse" in kind:
        rows, columns, entries = numbers.reshape(int(block.facts["nnz"]), 3).T
        places = (rows.real.astype(int) - 1, columns.real.astype(int) - 1)
        return scipy.sparse.coo_array((entries, places), shape)
    check_size(shape, numbers.itemsize, max_bytes)
    if "range" in kind:
        return numbers[0] + numbers[2] * np.arange(shape[1])[None, :]
    if numbers.size != (min(shape) if "diagonal" in kind else math.prod(shape)):
        raise FormatError(f"{path} has {numbers.size} numbers, which do not fill its shape {shape}")
    if "diagonal" in kind:
        return scipy.sparse.diags_array(numbers, shape=shape).toarray()
    return numbers.reshape(shape, order="F" if "ndims" in block.facts else "C")
