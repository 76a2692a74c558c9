"""A module's structure as JSON, and back. Nothing is imported or run on the word of a file."""

import dataclasses
import inspect
import typing
from collections.abc import Iterator, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxsparse import operators
from jaxsparse.operators import algebra, stored


class UnknownCodeError(LookupError):
    """A description names a class or a function that the caller did not supply."""


def described(value: Any) -> Any:
    """Plain values stand for themselves, arrays are left out, and code is only named."""
    if isinstance(value, np.integer | np.bool_):
        return value.item()
    if eqx.is_array(value):
        return {"array": None}
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, np.dtype):
        return {"dtype": value.name}
    if type(value) in (tuple, list):
        return {type(value).__name__: [described(item) for item in value]}
    if type(value) is dict and all(isinstance(key, str) for key in value):
        return {"dict": {key: described(item) for key, item in value.items()}}
    if isinstance(value, eqx.Module):
        defaults, fields = _default_functions(type(value)), {}
        for field in dataclasses.fields(value):
            item = getattr(value, field.name)
            is_default = field.name in defaults and item is defaults[field.name]
            fields[field.name] = {"default": None} if is_default else described(item)
        return {"module": _name(type(value)), "fields": fields}
    return {"code": _name(value)}


def rebuilt(description: Any, path: str, arrays: Mapping[str, Any], kind: type | None) -> Any:
    """The value again. `kind` is the user's class, whose annotations name any others."""
    known = _library() | {each.__name__: each for each in _classes_in(kind, set())}

    def named(name: str) -> Any:
        if name not in known:
            raise UnknownCodeError(name)
        return known[name]

    def module(cls: Any, fields: dict[str, Any], path: str) -> Any:
        if set(fields) != {field.name for field in dataclasses.fields(cls)}:
            raise UnknownCodeError(f"{cls.__name__} with the fields {', '.join(fields)}")
        instance, defaults = object.__new__(cls), _default_functions(cls)
        for name, item in fields.items():
            value = defaults[name] if item == {"default": None} else built(item, f"{path}.{name}")
            object.__setattr__(instance, name, value)
        return instance

    def built(item: Any, path: str) -> Any:
        match item:
            case {"array": _}:
                return arrays[path]
            case {"dtype": str(name)}:
                return np.dtype(name)
            case {"tuple": list(items)} | {"list": list(items)}:
                values = [built(each, f"{path}.{i}") for i, each in enumerate(items)]
                return tuple(values) if "tuple" in item else values
            case {"dict": dict(items)}:
                return {key: built(each, f"{path}.{key}") for key, each in items.items()}
            case {"module": str(name), "fields": dict(fields)}:
                return module(named(name), fields, path)
            case {"code": str(name)}:
                return named(name)
            case dict() | list():
                raise ValueError(f"{path} cannot be {item!r}")
        return item

    return built(description, path)


def differences(stored: Any, given: Any, name: str = "") -> Iterator[str]:
    """In words, each plain value that both descriptions have, and in which they differ."""
    if isinstance(stored, dict) and isinstance(given, dict):
        for key in stored.keys() & given.keys() - {"code"}:
            yield from differences(stored[key], given[key], key)
    elif isinstance(stored, list) and isinstance(given, list):
        for pair in zip(stored, given, strict=False):
            yield from differences(*pair, name)
    elif not isinstance(stored, dict) and stored is not None and repr(stored) != repr(given):
        yield f"it has {name} = {stored!r}, and yours has {given!r}"


def _library() -> dict[str, Any]:
    """What needs no help from the caller: operators, Equinox's networks and JAX's activations."""
    public = (getattr(operators, name) for name in operators.__all__)
    parts = (algebra.Product, algebra.Multiple, algebra.KnownNorms, algebra.Adjoint, stored.Matrix)
    names = {f"jaxsparse.{c.__name__}": c for c in (*public, *parts) if _is_module_class(c)}
    names |= {f"equinox.nn.{name}": c for name, c in vars(eqx.nn).items() if _is_module_class(c)}
    activations = {name: f for name, f in vars(jax.nn).items() if callable(f) and name[0] != "_"}
    return names | {f"jax.nn.{name}": function for name, function in activations.items()}


def _name(value: Any) -> str:
    own = getattr(value, "__name__", type(value).__name__)
    return next((name for name, each in _library().items() if each is value), own)


def _is_module_class(value: Any) -> bool:
    return isinstance(value, type) and issubclass(value, eqx.Module)


def _default_functions(cls: Any) -> dict[str, Any]:
    """Those of its constructor, such as the last activation of an `MLP`."""
    parameters = inspect.signature(cls.__init__).parameters.values()
    return {
        p.name: p.default for p in parameters if p.default is not p.empty and callable(p.default)
    }


def _classes_in(annotation: Any, seen: set[type]) -> Iterator[type]:
    if _is_module_class(annotation) and annotation not in seen:
        seen.add(annotation)
        yield annotation
        for field in dataclasses.fields(annotation):
            yield from _classes_in(field.type, seen)
    for argument in typing.get_args(annotation):
        yield from _classes_in(argument, seen)
