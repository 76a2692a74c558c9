"""The derivative of a fit as a pair of linear primitives, so that a kernel can lower its gradient.

Both are defined by one function, which gives the tangents of a solution. Forward mode, higher
derivatives and other platforms run that function.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxsparse.basics.primitives import Leaves, Primitive, Tangents
from jaxsparse.basics.tangents import tangent_of
from jaxsparse.engine.job import Job
from jaxsparse.engine.kernels import shape_of
from jaxsparse.native import calls, loader

_FIELDS = 6  # of a solution with no history
_VALUES, _RESIDUAL_NORM = 1, 3  # the places of those that have tangents

Definition = Callable[[Job, list[Array], list[Array], dict[int, Array]], Tangents]


@dataclass(frozen=True)
class _Fit:
    """The static argument. The others are a solve's operands, its solution and the linear ones."""

    definition: Definition
    job: Job
    moving: tuple[int, ...]  # the places of the operands that have tangents

    def split(self, leaves: Sequence[Any]) -> tuple[list[Any], list[Any], list[Any]]:
        first = self.job.structure.num_leaves
        end = first + _FIELDS
        return list(leaves[:first]), list(leaves[first:end]), list(leaves[end:])


def tangents(
    definition: Definition, job: Job, fields: Leaves, leaves: Leaves, moving: dict[int, Array]
) -> Tangents:
    """What `definition` gives for the other arguments."""
    found = _FORWARD(_Fit(definition, job, tuple(moving)), [*leaves, *fields, *moving.values()])
    by_place = dict(zip((_VALUES, _RESIDUAL_NORM), found, strict=True))
    return [by_place.get(i) for i in range(_FIELDS)]


def _forward(fit: _Fit, leaves: Leaves, *_: Any) -> Leaves:
    """From the tangents of the operands to those of the values and the residual norm."""
    operands, fields, moves = fit.split(leaves)
    found: Any = fit.definition(
        fit.job, fields, operands, dict(zip(fit.moving, moves, strict=True))
    )
    return [found[_VALUES], found[_RESIDUAL_NORM]]


def _backward(fit: _Fit, leaves: Leaves) -> Leaves:
    """The transpose of `_forward`. The cotangent of the residual norm may be left out."""
    operands, fields, given = fit.split(leaves)

    def forward(*moves: Array) -> Leaves:
        return _forward(fit, [*operands, *fields, *moves])[: len(given)]

    zeros = [jnp.zeros_like(operands[i]) for i in fit.moving]
    return list(jax.vjp(forward, *zeros)[1](given))


def _backward_lowered(fit: _Fit, leaves: Leaves, on_cpu: bool, exporting: bool) -> Leaves:
    job, (operands, fields, given) = fit.job, fit.split(leaves)
    if not (on_cpu and not exporting and (kernels := loader.kernels(job.native))):
        return _backward(fit, leaves)
    flattening, flat = job.flattened(operands)
    places: Any = job.operands(range(len(operands)))
    of_values, of_norm = [*map(flattening.flattened_result, given), None][:2]
    of_A, of_y = calls.pull_back(
        kernels,
        shape_of(job, flattening, flat),
        (flat.source.A, flat.request.y, flat.request.observed),
        [flattening.flattened_result(field) for field in fields[:3]],
        (of_values, of_norm),
        in_A=places.source.A in fit.moving,
        normalize=job.settings.normalize,
        nonnegative=job.settings.nonnegative,
    )
    found = {places.source.A: of_A, places.request.y: of_y}
    return [flattening.summed(found[i], i, operands[i]) for i in fit.moving]


def _backward_batched(fit: _Fit, leaves: Leaves, varying: Sequence[bool]) -> Leaves:
    """The new axis joins the grid. Each of its problems gets a cotangent of its own."""
    size, count = len(leaves[varying.index(True)]), fit.job.structure.num_leaves
    along = [own or i in fit.moving or i >= count for i, own in enumerate(varying)]
    spread = [
        leaf if own == wanted else jnp.broadcast_to(leaf, (size, *leaf.shape))
        for leaf, own, wanted in zip(leaves, varying, along, strict=True)
    ]
    job = replace(fit.job, grid=fit.job.grid.enlarged(along[:count]))
    return _BACKWARD(replace(fit, job=job), spread)


def _forward_batched(fit: _Fit, leaves: Leaves, varying: Sequence[bool]) -> Leaves:
    axes = [0 if own else None for own in varying]
    return jax.vmap(lambda *leaves: _forward(fit, leaves), axes)(*leaves)


def _forward_transposed(fit: _Fit, leaves: Tangents, cotangents: Tangents) -> Tangents:
    (operands, fields, moves), (of_values, of_norm) = fit.split(leaves), cotangents
    given = [jnp.zeros_like(fields[_VALUES]) if of_values is None else of_values]
    given += [] if of_norm is None else [of_norm]
    found = _BACKWARD(fit, [*operands, *fields, *given])
    return _for_the_unknown(leaves, moves, found)


def _backward_transposed(fit: _Fit, leaves: Tangents, cotangents: Tangents) -> Tangents:
    operands, fields, given = fit.split(leaves)
    moves = [
        jnp.zeros_like(operands[i]) if move is None else move
        for i, move in zip(fit.moving, cotangents, strict=True)
    ]
    return _for_the_unknown(leaves, given, _FORWARD(fit, [*operands, *fields, *moves]))


def _for_the_unknown(leaves: Tangents, linear: Tangents, found: Leaves) -> Tangents:
    own = [new if leaf is None else None for leaf, new in zip(linear, found, strict=False)]
    return [*[None] * (len(leaves) - len(linear)), *own]


def _differentiated(definition: Callable[[_Fit, Leaves], Leaves]) -> Callable[..., Any]:
    def rule(fit: _Fit, leaves: Leaves, moves: Tangents) -> tuple[Leaves, Tangents]:
        found = tangent_of(lambda *leaves: definition(fit, leaves), tuple(leaves), tuple(moves))
        return definition(fit, leaves), found

    return rule


def _run_backward(fit: _Fit, leaves: Leaves) -> Leaves:
    by_steps = jax.config.jax_disable_jit  # type: ignore[attr-defined]
    return (_backward if by_steps else _compiled_backward)(fit, leaves)


def _types(arrays: Sequence[Any]) -> list[tuple]:
    return [(array.shape, array.dtype, array.sharding) for array in arrays]


_FORWARD: Primitive = Primitive(
    "jaxsparse_fit_tangent",
    run=_forward,
    types=lambda fit, leaves: _types([fit.split(leaves)[1][i] for i in (_VALUES, _RESIDUAL_NORM)]),
    batched=_forward_batched,
    differentiated=_differentiated(_forward),
    lowered=_forward,
    transposed=_forward_transposed,
)
_BACKWARD: Primitive = Primitive(
    "jaxsparse_fit_cotangent",
    run=_run_backward,
    types=lambda fit, leaves: _types([leaves[i] for i in fit.moving]),
    batched=_backward_batched,
    differentiated=_differentiated(_backward),
    lowered=_backward_lowered,
    transposed=_backward_transposed,
)
_compiled_backward = jax.jit(_BACKWARD.__call__, static_argnums=0)
