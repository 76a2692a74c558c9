"""Making JAX primitives.

All that jaxsparse uses of `jax.extend`, `jax.interpreters` and undocumented attributes is here.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

Leaves = Sequence[Array]
Tangents = Sequence[Array | None]  # None stands for zero

SHOWS_EXPORTS = hasattr(getattr(mlir, "LoweringParameters", None), "for_export")
"""Whether a lowering can tell that it is for `jax.export`. If not, each is taken to be."""

CAN_TRANSPOSE = hasattr(ad, "primitive_transposes") and hasattr(ad, "is_undefined_primal")
"""Whether a primitive can be linear. If not, none may be used as if it were."""


def current_trace() -> Any:
    """Equal to an earlier one only within the same transformation, loop body or branch."""
    return getattr(core, "get_opaque_trace_state", object)()


def reads(function: Callable[[Any], Any], tree: Any) -> Any:
    """For each array of its argument, whether a function computes with it or returns it."""
    program = jax.make_jaxpr(function)(tree).jaxpr
    inputs = (value for equation in program.eqns for value in equation.invars)
    used = set(map(id, [*program.outvars, *inputs]))
    return jax.tree.unflatten(jax.tree.structure(tree), [id(v) in used for v in program.invars])


class Primitive:
    """A function of a hashable `static` and a list of arrays, with rules of its own.

    Unlike those of `jax.custom_jvp`, they survive inside `lax.scan`. Each takes `static` first.

    Args:
        run: From concrete leaves to the results.
        types: From the leaves' types to each result's shape, dtype and sharding.
        batched: From leaves, and which of them have a new first axis, to results that all have it.
        differentiated: From leaves and their tangents to results and theirs.
        lowered: From leaves, `on_cpu` and `exporting` to the results, in plain JAX.
        transposed: If it is linear in some leaves: from the leaves, with None for those, and the
            results' cotangents to those of the leaves.
    """

    def __init__(
        self,
        name: str,
        *,
        run: Callable[[Any, Leaves], Leaves],
        types: Callable[[Any, Sequence[Any]], Sequence[tuple]],
        batched: Callable[[Any, Leaves, Sequence[bool]], Leaves],
        differentiated: Callable[[Any, Leaves, Tangents], tuple[Leaves, Tangents]],
        lowered: Callable[..., Leaves],
        transposed: Callable[[Any, Tangents, Tangents], Tangents] | None = None,
    ) -> None:
        self._primitive = primitive = core.Primitive(name)
        primitive.multiple_results = True
        primitive.def_impl(_as_bound(lambda *leaves, static: run(static, leaves)))
        primitive.def_abstract_eval(_as_bound(partial(_types, types)))
        batching.primitive_batchers[primitive] = _as_bound(partial(_batched, batched))
        ad.primitive_jvps[primitive] = _as_bound(partial(_differentiated, differentiated))
        for platform in (None, "cpu", "tpu"):
            rule = _as_bound(partial(_lowered, lowered, platform))
            mlir.register_lowering(primitive, rule, platform=platform)
        if transposed and CAN_TRANSPOSE:
            ad.primitive_transposes[primitive] = _as_bound(partial(_transposed, transposed))

    def __call__(self, static: Any, leaves: Leaves) -> list[Array]:
        return self._primitive.bind(*leaves, static=static, x64=jax.enable_x64.value)

    def calls_in(
        self, function: Callable[..., Any], *arguments: Any, nested: bool = True
    ) -> list[tuple[Any, list[Any]]]:
        """The `static` and the types of the leaves, for each call that a function makes.

        Args:
            nested: Whether to look inside `jit` and loops too.
        """
        equations = _equations(jax.make_jaxpr(function)(*arguments), nested)
        return [
            (equation.params["static"], [leaf.aval for leaf in equation.invars])
            for equation in equations
            if equation.primitive is self._primitive
        ]


def _equations(program: Any, nested: bool = True) -> Iterator[Any]:
    for equation in program.eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params) if nested else ():
            yield from _equations(inner)


def _as_bound(rule: Callable[..., Any]) -> Callable[..., Any]:
    """A rule may run long after the call, and outside the caller's `jax.enable_x64`."""

    def scoped(*arguments: Any, x64: bool, static: Any) -> Any:
        with jax.enable_x64(x64), jax.numpy_dtype_promotion("standard"):
            return rule(*arguments, static=static)

    return scoped


def _types(rule: Callable[..., Any], *leaves: Any, static: Any) -> list[Any]:
    varying = frozenset().union(*map(_varying, leaves))
    return [
        _with_varying(jax.core.ShapedArray(shape, dtype, sharding=sharding), varying)
        for shape, dtype, sharding in rule(static, leaves)
    ]


def _batched(rule: Callable[..., Any], leaves: Leaves, axes: Sequence[Any], *, static: Any) -> Any:
    moved = [
        leaf if axis is None else jnp.moveaxis(leaf, axis, 0)
        for leaf, axis in zip(leaves, axes, strict=True)
    ]
    results = rule(static, moved, [axis is not None for axis in axes])
    return results, [0] * len(results)


def _differentiated(rule: Callable[..., Any], leaves: Leaves, tangents: Any, *, static: Any) -> Any:
    moving = [
        None if isinstance(tangent, ad.Zero) or tangent.dtype == jax.dtypes.float0 else tangent
        for tangent in tangents
    ]
    results, found = rule(static, leaves, moving)
    return results, [
        ad.Zero(jax.typeof(result).to_tangent_aval()) if tangent is None else tangent
        for result, tangent in zip(results, found, strict=True)
    ]


def _transposed(rule: Callable[..., Any], cotangents: Any, *leaves: Any, static: Any) -> Any:
    known = [None if ad.is_undefined_primal(leaf) else leaf for leaf in leaves]
    return rule(static, known, [None if isinstance(c, ad.Zero) else c for c in cotangents])


def _lowered(
    rule: Callable[..., Any], platform: str | None, context: Any, *leaves: Any, static: Any
) -> Any:
    exporting = not SHOWS_EXPORTS or context.module_context.lowering_parameters.for_export

    def in_jax(*leaves: Array) -> Leaves:
        return rule(static, leaves, platform == "cpu", exporting)

    def for_a_tpu(*leaves: Array) -> Leaves:
        program = jax.make_jaxpr(in_jax)(*leaves)
        values = [*program.jaxpr.invars, *(v for e in _equations(program) for v in e.outvars)]
        if any(getattr(value.aval, "dtype", None) == jnp.complex128 for value in values):
            raise TypeError(  # its compiler would abort the process
                "a TPU has no complex128, which complex data and Fourier transforms need in double "
                "precision; pass complex64 or float32"
            )
        return core.jaxpr_as_fun(program)(*leaves)

    # Each device works alone, so loops need not track which values differ between devices.
    plain = [_with_varying(leaf, frozenset()) for leaf in context.avals_in]
    lower = mlir.lower_fun(for_a_tpu if platform == "tpu" and jax.enable_x64.value else in_jax)
    return lower(context.replace(avals_in=plain), *leaves)


def _varying(leaf: Any) -> frozenset[str]:
    """The axes of an enclosing `shard_map` along which a value differs, if JAX tracks them."""
    return getattr(getattr(leaf, "manual_axis_type", None), "varying", frozenset())


def _with_varying(leaf: Any, axes: frozenset[str]) -> Any:
    if axes == _varying(leaf):
        return leaf
    return leaf.update(manual_axis_type=leaf.manual_axis_type.update(varying=axes))
