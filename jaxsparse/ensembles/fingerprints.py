"""A mark of all that a user's function is and uses, which is the same in every process."""

import dis
import hashlib
import importlib.util
import sys
import sysconfig
from collections import defaultdict
from collections.abc import Iterator, Mapping, Set
from functools import partial
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import jax
import numpy as np

_LIBRARIES = (
    *(Path(sysconfig.get_path(name)) for name in ("stdlib", "purelib", "platlib")),
    Path(__file__).parent.parent,
)
_PLAIN = (type(None), bool, int, float, complex, str, bytes, range, np.generic, np.dtype)


def fingerprint(value: Any) -> str:
    """It covers code, defaults, closures, the globals that the code names, and objects' state.

    An installed library's functions and classes count by name, so that an upgrade is no change.
    """
    return _Marks()(value)[:16]


class _Marks:
    def __init__(self) -> None:
        self._known: dict[int, tuple[Any, str]] = {}  # holds each value, so that its id stays

    def __call__(self, value: Any) -> str:
        if isinstance(value, _PLAIN):
            return repr(value)
        if id(value) not in self._known:
            self._known[id(value)] = value, "a cycle"
            text = repr([type(value).__name__, *map(self, _parts(value, self))])
            self._known[id(value)] = value, hashlib.sha256(text.encode()).hexdigest()
        return self._known[id(value)][1]


def _parts(value: Any, mark: _Marks) -> Any:
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        return [jax.random.key_data(value)]
    if isinstance(value, jax.Array | np.ndarray):
        array = np.asarray(value)
        content = (
            array.tolist() if array.dtype == object else hashlib.sha256(array.tobytes()).digest()
        )
        return array.dtype, array.shape, content
    if isinstance(value, list | tuple):
        return value
    if isinstance(value, Mapping):
        return list(value.items())
    if isinstance(value, Set):
        return sorted(map(mark, value))
    if isinstance(value, partial):
        return value.func, value.args, value.keywords
    if isinstance(value, MethodType):
        return value.__func__, value.__self__
    if isinstance(value, property):
        return [value.fget]
    if isinstance(value, ModuleType):
        return [value.__name__]
    if isinstance(value, CodeType):
        return value.co_code, value.co_consts, value.co_names
    if isinstance(value, FunctionType):
        return _of_function(value)
    if isinstance(value, type):
        return _of_class(value)
    if hasattr(value, "__wrapped__") and _is_library(sys.modules.get(type(value).__module__)):
        return [value.__wrapped__]  # as from `jax.jit` or a cache
    return _of_object(value)


def _of_function(function: FunctionType) -> Any:
    closure = [_content(cell) for cell in function.__closure__ or ()]
    code, scope = function.__code__, function.__globals__
    if _is_installed(code.co_filename):  # a wrapper, such as `jax.vmap` makes, holds the user's
        return function.__module__, function.__qualname__, closure
    names = defaultdict(set)
    for instruction in _instructions(code):
        if instruction.opcode in dis.hasname:
            names[instruction.opname].add(instruction.argval)
    used = [
        scope[name] for name in sorted(names["LOAD_GLOBAL"] | names["LOAD_NAME"]) if name in scope
    ]
    used += map(_own_module, sorted(names["IMPORT_NAME"]))
    members = _members([*used, *closure], sorted(set().union(*names.values())))
    defaults = function.__defaults__, function.__kwdefaults__
    return code, defaults, vars(function), closure, used, members


def _members(values: list[Any], names: list[str]) -> list[Any]:
    """What these names reach in the user's own modules among `values`, as in `package.module.f`."""
    found, waiting, seen = [], list(values), set()
    while waiting:
        module = waiting.pop()
        if isinstance(module, ModuleType) and module not in seen and not _is_library(module):
            seen.add(module)
            members = [vars(module)[name] for name in names if name in vars(module)]
            found += members
            waiting += members
    return found


def _own_module(name: str) -> ModuleType | None:
    """One that a function imports when it runs, unless it is installed or cannot be imported."""
    try:
        spec = importlib.util.find_spec(name.partition(".")[0])
        places = spec and (
            spec.submodule_search_locations or [str(spec.origin)] * spec.has_location
        )
        return (
            importlib.import_module(name)
            if places and not _is_installed(next(iter(places)))
            else None
        )
    except (ImportError, ValueError):
        return None


def _of_class(kind: type) -> Any:
    if _is_library(sys.modules.get(kind.__module__)):
        return kind.__module__, kind.__qualname__
    members = {
        name: member
        for name, member in vars(kind).items()
        if isinstance(member, FunctionType) or not name.startswith(("__", "_abc"))
    }
    return kind.__qualname__, kind.__bases__, members


def _of_object(value: Any) -> Any:
    """By the state that a copy would get."""
    try:
        recipe = value.__reduce_ex__(4)
    except Exception:  # a lock or an open file has none, and any class may refuse
        return type(value), getattr(value, "__dict__", None)
    if isinstance(recipe, str):
        return [recipe]
    return type(value), [list(p) if isinstance(p, Iterator) else p for p in recipe[1:5]]


def _content(cell: Any) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # a variable that has no value yet
        return None


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _instructions(inner)


def _is_library(module: ModuleType | None) -> bool:
    if module is None or module.__name__ == "__main__":
        return False
    known = vars(module)
    return _is_installed(known.get("__file__") or next(iter(known.get("__path__", _LIBRARIES)), ""))


def _is_installed(file: str | Path) -> bool:
    path = Path(file)
    return "site-packages" in path.parts or any(map(path.is_relative_to, _LIBRARIES))
