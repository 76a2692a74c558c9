"""A solve as one JAX primitive, which carries its batching, its derivative and its lowering.

All that jaxsparse uses of `jax.extend`, `jax.interpreters` and undocumented attributes is here.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from jaxsparse.core import lowering
from jaxsparse.core.derivatives import tangents_of
from jaxsparse.core.job import Job
from jaxsparse.core.placement import explicit_sharding
from jaxsparse.native import loader

_SHOWS_EXPORTS = hasattr(getattr(mlir, "LoweringParameters", None), "for_export")

_solve = Primitive("jaxsparse_solve")
_solve.multiple_results = True


def bind(job: Job, leaves: Sequence[Array]) -> list[Array]:
    """The leaves of the solution."""
    return _solve.bind(*leaves, job=job)


def job_in(function: Callable[..., Any], *arguments: Any) -> Job:
    """The job of a function that makes one solve."""
    equations = jax.make_jaxpr(function)(*arguments).eqns
    (solve,) = (equation for equation in equations if equation.primitive is _solve)
    return solve.params["job"]


def native_setting() -> str:
    """The user's choice of kernels, or none if they could not be kept out of an export."""
    return loader.setting() if _SHOWS_EXPORTS else "0"


def usable_kernels() -> loader.Kernels:
    if not _SHOWS_EXPORTS:
        return loader.Kernels(None, f"JAX {jax.__version__} does not tell when it exports")
    return loader.kernels(loader.setting())


_compiled = jax.jit(bind, static_argnums=0)


@_solve.def_impl
def _run(*leaves: Array, job: Job) -> list[Array]:
    job = replace(job, placement=lowering.placement_of(job, leaves))
    if jax.config.jax_disable_jit:  # type: ignore[attr-defined]  # step by step, for a debugger
        return lowering.lowered(job, *leaves, on_cpu=True, kernels_allowed=False)
    if lowering.needs_threads(job, leaves):
        return lowering.on_threads(job, leaves)
    return _compiled(job, leaves)


@_solve.def_abstract_eval
def _types(*leaves: Any, job: Job) -> list[Any]:
    placement = job.placement or lowering.placement_of(job, leaves)
    sharding = explicit_sharding(leaves, placement)
    varying = frozenset().union(*map(_varying, leaves))
    return [
        _with_varying(jax.core.ShapedArray(shape, dtype, sharding=sharding(len(shape))), varying)
        for shape, dtype in job.fields(leaves)
    ]


def _batched(leaves: Sequence[Array], axes: Sequence[int | None], *, job: Job) -> Any:
    grid = job.grid.enlarged([axis is not None for axis in axes])
    moved = [
        leaf if axis is None else jnp.moveaxis(leaf, axis, 0)
        for leaf, axis in zip(leaves, axes, strict=True)
    ]
    fields = bind(replace(job, grid=grid, placement=None), moved)
    return fields, [0] * len(fields)


def _differentiated(leaves: Sequence[Array], tangents: Sequence[Any], *, job: Job) -> Any:
    fields = bind(job, leaves)
    moving = [None if isinstance(tangent, ad.Zero) else tangent for tangent in tangents]
    return fields, [
        ad.Zero(jax.typeof(field).to_tangent_aval()) if tangent is None else tangent
        for field, tangent in zip(fields, tangents_of(job, fields, leaves, moving), strict=True)
    ]


def _lowered(context: Any, *leaves: Any, job: Job, on_cpu: bool) -> Any:
    allowed = _SHOWS_EXPORTS and not context.module_context.lowering_parameters.for_export
    form = partial(lowering.lowered, job, on_cpu=on_cpu, kernels_allowed=allowed)
    # Each device solves alone, so the loop need not track which values differ between devices.
    plain = [_with_varying(leaf, frozenset()) for leaf in context.avals_in]
    return mlir.lower_fun(form, multiple_results=True)(context.replace(avals_in=plain), *leaves)


def _varying(leaf: Any) -> frozenset[str]:
    """The axes of an enclosing `shard_map` along which a value differs, if JAX tracks them."""
    return getattr(getattr(leaf, "manual_axis_type", None), "varying", frozenset())


def _with_varying(leaf: Any, axes: frozenset[str]) -> Any:
    if axes == _varying(leaf):
        return leaf
    return leaf.update(manual_axis_type=leaf.manual_axis_type.update(varying=axes))


batching.primitive_batchers[_solve] = _batched
ad.primitive_jvps[_solve] = _differentiated
mlir.register_lowering(_solve, partial(_lowered, on_cpu=False))
mlir.register_lowering(_solve, partial(_lowered, on_cpu=True), platform="cpu")
