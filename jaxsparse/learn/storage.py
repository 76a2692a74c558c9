"""One file for a model: a NumPy archive of its arrays, with its settings as JSON."""

import json
import os
import zipfile
import zlib
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsparse._files import replacing
from jaxsparse.learn.layers import Step
from jaxsparse.learn.unrolled import Unrolled

FORMAT_VERSION = 1
_HEADER = "jaxsparse_model"
_SETTINGS = ("k", "l", "depth", "weights", "learn_matrix", "checkpoint")
_UNREADABLE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    KeyError,
    NotImplementedError,
    RuntimeError,
)


def save(path: str | os.PathLike[str], model: Unrolled) -> None:
    """Write `model` to `path`, atomically. A step of your own is code, and is not stored."""
    if not isinstance(model, Unrolled):
        raise TypeError(
            f"model must be an Unrolled, but is a {type(model).__name__}; call save(path, model)"
        )
    header = {
        "format": FORMAT_VERSION,
        "method": None if callable(model.method) else model.method,
        "momentum": model.momenta is not None,
        **{name: getattr(model, name) for name in _SETTINGS},
    }
    arrays: dict[str, Any] = {_name(where): a for where, a in jax.tree.leaves_with_path(model)}
    with replacing(Path(path)) as draft, draft.open("wb") as file:
        np.savez(file, **arrays | {_HEADER: json.dumps(header)})


def load(path: str | os.PathLike[str], method: Step | None = None) -> Unrolled:
    """Read a model that `save` wrote. One with a step of your own needs it again as `method`."""
    with Path(path).open("rb") as file:
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                settings = json.loads(str(archive[_HEADER]))
                newer = settings["format"] > FORMAT_VERSION
                arrays = (
                    {} if newer else {name: archive[name] for name in archive if name != _HEADER}
                )
        except (*_UNREADABLE, OSError, TypeError, ValueError):
            raise ValueError(f"{path} is not a jaxsparse model, or is cut off or damaged") from None
    version, stored_method = settings.pop("format"), settings.pop("method", None)
    if newer:
        raise ValueError(
            f"{path} has format {version}, but this release reads up to {FORMAT_VERSION}; "
            "upgrade jaxsparse"
        )
    if stored_method is None and not callable(method):
        raise TypeError(f"{path} unrolls a step of your own; pass that function as method")
    if stored_method is not None and method is not None:
        raise TypeError(f"{path} unrolls {stored_method!r}, so it takes no method")
    if any(jax.dtypes.canonicalize_dtype(a.dtype) != a.dtype for a in arrays.values()):
        raise ValueError(f"{path} holds 64-bit arrays; turn on JAX's x64 mode to load it whole")

    step: Any = stored_method or method

    def stored(where: Any, expected: jax.ShapeDtypeStruct) -> jax.Array:
        array = arrays[_name(where)]
        if array.shape != expected.shape or array.dtype.kind != expected.dtype.kind:
            raise ValueError(f"{_name(where)} has shape {array.shape} and dtype {array.dtype}")
        return jnp.asarray(array)

    try:
        outline = jax.eval_shape(lambda A: Unrolled(step, A, **settings), arrays["A"])
        return jax.tree.map_with_path(stored, outline)
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged: its parts do not make a model ({error})") from None


def _name(where: Any) -> str:
    return jax.tree_util.keystr(where, simple=True, separator=".")
