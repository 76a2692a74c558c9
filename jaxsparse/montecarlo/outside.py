"""What a config names outside itself: a matrix's file, a trained model, and the user's code."""

import importlib
import os
import sys
from dataclasses import dataclass, replace
from functools import reduce
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxsparse import extend as ex
from jaxsparse.basics.named_files import named_file
from jaxsparse.ensembles.drawing import matrix_source
from jaxsparse.ensembles.fingerprints import fingerprint
from jaxsparse.ensembles.sources import Source, digest
from jaxsparse.montecarlo.entrants import Entrant
from jaxsparse.montecarlo.signatures import Signature


def is_code(value: Any) -> bool:
    return isinstance(value, str) and ":" in value


def is_model(value: Any) -> bool:
    return isinstance(value, eqx.Module) and hasattr(value, "with_matrix")


def imported(name: str, folder: Path) -> Any:
    """What "module:function" names. The module may lie in `folder` or the working one."""
    module, _, attribute = name.partition(":")
    places = [str(folder.absolute()), os.getcwd()]
    sys.path[:0] = places
    try:
        importlib.invalidate_caches()
        return reduce(getattr, attribute.split("."), importlib.import_module(module))
    except (AttributeError, ImportError, SyntaxError, TypeError, ValueError) as error:
        raise ValueError(
            f"cannot import {name!r}: {error}. It must be module:function, for a module that is "
            "installed, or lies beside the config or in the working folder"
        ) from error
    finally:
        for place in places:
            sys.path.remove(place)


def own_solver(name: str, folder: Path) -> Any:
    found = imported(name, folder)
    if isinstance(found, type) and issubclass(found, ex.Algorithm):
        return ex.solver(found)
    if not callable(found):
        raise TypeError(f"{name!r} must be a solver function, but is a {type(found).__name__}")
    return found


def matrix_in(text: str, folder: Path) -> Source:
    """That of "FILE" or "FILE:name"."""
    from jaxsparse import files  # which most sweeps need not load

    path, name = named_file(text, folder)
    return replace(matrix_source(files.read(_found(path, folder), name)), name=text)


def content_of(matrix: Any) -> str:
    """A mark that tells it from any other matrix or operator."""
    if eqx.is_array(matrix):
        return digest(matrix)
    leaves, structure = jax.tree.flatten(matrix)
    return digest([leaves, repr(jax.tree.unflatten(structure, [None] * len(leaves)))])


def is_same_matrix(A: Any, B: Any) -> bool:
    """To rounding, since one of them may have been stored in 32 bits."""
    if A is None or jax.tree.structure(A) != jax.tree.structure(B):  # type: ignore[operator]
        return False
    pairs = zip(jax.tree.leaves(A), jax.tree.leaves(B), strict=True)
    return all(a.shape == b.shape and np.allclose(a, b, 1e-5, 0) for a, b in pairs)


def model_entrant(table: dict[str, Any], label: str | None, folder: Path) -> Entrant:
    """From `model`, a file or an `Unrolled`, and the `method` that a file of own layers needs."""
    from jaxsparse import learn  # which most sweeps need not load, with Optax

    given, method = table.pop("model"), table.pop("method", None)
    if table:
        raise ValueError(f"a model takes only method and label, but was given {', '.join(table)}")
    if isinstance(given, learn.Unrolled):
        model, name = given, getattr(given.method, "__name__", str(given.method))
    elif isinstance(given, str | os.PathLike):
        method = imported(method, folder) if is_code(method) else method
        model, name = learn.load(_found(Path(given), folder), method), Path(given).stem
    else:
        raise TypeError(f"model must be a file's name or an Unrolled, but is {given!r}")
    is_own = not isinstance(model.method, str)
    arrays = jax.tree.leaves(eqx.filter(model, model.trainable()))
    names = ("k", "l", "depth", "weights", "threshold", "normalize", "whiten")
    settings = [getattr(model, name) for name in names]
    mark = fingerprint([None if is_own else model.method, *settings, arrays])
    return Entrant(
        _Model(model),
        options=(),
        given=frozenset(),
        built_in=False,
        label=label or name,
        identity=f"{label or name} #{mark}",
        signature=Signature({}, None, False),
        code=model.method if is_own else None,
        trained_on=model.A if model.has_learned_weights else None,
    )


@dataclass(frozen=True, eq=False)
class _Model:
    model: Any

    def __call__(self, A: Any, y: Any) -> Any:
        return self.model.with_matrix(A)(y)


def _found(path: Path, folder: Path) -> Path:
    """Beside the config, or else from the working folder."""
    return path if path.exists() and not (folder / path).exists() else folder / path
