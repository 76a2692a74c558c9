"""One file for a model: a NumPy archive of its arrays, with its settings as JSON."""

import os
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxsparse.basics.archives import Archive
from jaxsparse.learn.layer import Layer
from jaxsparse.learn.layers.adapters import AlgorithmStep
from jaxsparse.learn.methods import one_of
from jaxsparse.learn.sensing import matrix_or_operator
from jaxsparse.learn.structure import UnknownCodeError, described, differences, rebuilt
from jaxsparse.learn.unrolled import Unrolled
from jaxsparse.operators.algebra import Operator
from jaxsparse.steps.algorithm import Algorithm

_ARCHIVE = Archive("model", version=2)  # which only adds to format 1
_SETTINGS = (
    *("k", "l", "depth", "weights", "learn_matrix", "checkpoint"),
    *("threshold", "tied", "normalize", "whiten"),
)
# The arrays of a named method or a function that are not stored by their place in the model.
_NAMES = {
    "layers.step": "step_sizes",
    "layers.momentum": "momenta",
    "layers.log_threshold": "log_thresholds",
    "prepared.left": "spectrum.left",
    "prepared.values": "spectrum.values",
    "prepared.right": "spectrum.right",
}


def save(path: str | os.PathLike[str], model: Unrolled) -> None:
    """Write `model` to `path`, atomically. Your own code is not stored, so `load` needs it."""
    if not isinstance(model, Unrolled):
        raise TypeError(
            f"model must be an Unrolled, but is a {type(model).__name__}; call save(path, model), "
            "or eqx.tree_serialise_leaves for another kind of module"
        )
    is_own = isinstance(model.method, type)
    header = {
        "method": model.method if isinstance(model.method, str) else None,
        "momentum": not is_own and model.momenta is not None,
        **{name: getattr(model, name) for name in _SETTINGS},
    }
    if is_own:
        layers = model.layers
        header["own"] = described(layers.algorithm if isinstance(layers, AlgorithmStep) else layers)
    if isinstance(model.A, Operator):
        header["operator"] = described(model.A)
    leaves = jax.tree.leaves_with_path(eqx.filter(model, eqx.is_array))
    arrays = {_name(where, is_own): array for where, array in leaves}
    for name, array in arrays.items():
        if getattr(array.dtype, "kind", "V") not in "biufc":
            raise TypeError(f"{name} has the dtype {array.dtype}, which the file cannot hold")
    _ARCHIVE.write(Path(path), header, arrays)


def load(path: str | os.PathLike[str], method: Any = None, *, A: Any = None) -> Unrolled:
    """Read a model that `save` wrote.

    Args:
        method: For a model of your own step: that function, or the class of the layer or algorithm.
            If that holds other code of yours, pass an instance; its arrays are replaced.
        A: For a model whose operator holds code of yours, as `from_function` does: that operator.
    """
    settings, arrays = _ARCHIVE.read(Path(path))
    stored_method, own, operator = (settings.pop(k, None) for k in ("method", "own", "operator"))
    _check_code(path, stored_method, own, method)
    A = None if A is None else matrix_or_operator(A)
    if A is not None and operator is None:
        raise TypeError(f"{path} holds its own matrix; to use another, call with_matrix")

    def stored(where: Any, expected: Any) -> Any:
        if not isinstance(expected, jax.ShapeDtypeStruct):
            return expected
        array = arrays.pop(name := _name(where, own is not None))
        if array.shape != expected.shape or array.dtype.kind != expected.dtype.kind:
            raise ValueError(f"{name} has shape {array.shape} and dtype {array.dtype}")
        return jnp.asarray(array)

    try:
        mend = "pass that operator as A"
        matrix = A
        if A is None:
            matrix = arrays["A"] if operator is None else rebuilt(operator, "A", arrays, None)
        mend = "pass an instance as method, in place of the class"
        if isinstance(method, type):
            where = "layers.algorithm" if issubclass(method, Algorithm) else "layers"
            layers = rebuilt(own, where, arrays, method)
            method = layers if settings["tied"] else one_of(layers, 0)
        outline = eqx.filter_eval_shape(Unrolled, stored_method or method, matrix, **settings)
        model = jax.tree.map_with_path(stored, outline)
        for difference in differences(own, described(method)):
            raise ValueError(difference)
        if arrays:
            raise ValueError(f"it has no place for {', '.join(arrays)}")
    except UnknownCodeError as error:
        raise TypeError(f"{path} needs your {error.args[0]}, which is code; {mend}") from None
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        cause = "is damaged" if own is None and A is None else "is damaged, or is for other code"
        raise ValueError(f"{path} {cause}: its parts do not make a model ({error})") from None
    return model if A is None else model.with_matrix(model.A)


def _check_code(path: Any, stored_method: Any, own: Any, method: Any) -> None:
    if stored_method is not None:
        if method is not None:
            raise TypeError(f"{path} unrolls {stored_method!r}, so it takes no method")
        return
    kind = method if isinstance(method, type) else type(method)
    is_class = issubclass(kind, Layer | Algorithm)
    if own is None and (is_class or not callable(method)):
        raise TypeError(f"{path} unrolls a step of your own; pass that function as method")
    name = own.get("module") if isinstance(own, dict) else None
    if own is not None and (not is_class or name != kind.__name__):
        raise TypeError(f"{path} unrolls your {name}; pass that class as method")


def _name(where: Any, is_own: bool) -> str:
    name = jax.tree_util.keystr(where, simple=True, separator=".")
    return name if is_own else _NAMES.get(name, name)
