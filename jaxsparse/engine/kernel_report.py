"""`uses_kernel`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax

from jaxsparse.engine import kernels, lowering
from jaxsparse.engine.job import Job
from jaxsparse.engine.primitive import SOLVE


@dataclass(frozen=True)
class KernelReport:
    """The answer of `uses_kernel`. It is true if every solve runs on a kernel.

    Attributes:
        reason: Why one does not, or None.
    """

    reason: str | None

    def __bool__(self) -> bool:
        return self.reason is None

    def __repr__(self) -> str:
        return "yes" if self else f"no: {self.reason}"


def uses_kernel(function: Callable[..., Any], /, *arguments: Any, **options: Any) -> KernelReport:
    """Whether `function(*arguments, **options)` would solve on the CPU kernels, and if not, why.

    The function is a solver, or any function that calls solvers and that `jax.jit` could trace. It
    is only traced, so nothing is solved.

    Returns:
        A report that is true or false. Its `reason` says why it is false.

    >>> import numpy as np, jaxsparse as js
    >>> js.uses_kernel(js.stomp, np.eye(3), [1.0, -5.0, 2.0], 2)
    no: StOMP has no kernel
    """
    calls = SOLVE.calls_in(lambda: jax.tree.leaves(function(*arguments, **options)))
    given = [leaf for leaf in jax.tree.leaves((arguments, options)) if isinstance(leaf, jax.Array)]
    reasons = [_reason(job, types, given) for job, types in calls] or ["it calls no solver"]
    return KernelReport(next(filter(None, reasons), None))


def _reason(job: Job, types: list[Any], given: list[jax.Array]) -> str | None:
    if refusal := kernels.refusal(job.settings, job.structure, job.operands(types).request.y.dtype):
        return refusal
    if not (usable := kernels.usable_kernels()):
        return f"the kernels are off: {usable.reason}"
    if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        return "jax.disable_jit runs the definition"
    concrete = [array for array in given if not isinstance(array, jax.core.Tracer)]
    platforms = {device.platform for array in concrete for device in array.devices()}
    if others := (platforms or {jax.default_backend()}) - {"cpu"}:
        return f"kernels are for the CPU, and this runs on a {min(others).upper()}"
    # A type does not show how an array is split along automatic axes, but the argument does.
    leaves = [next((a for a in concrete if jax.typeof(a) == kind), _like(kind)) for kind in types]
    return lowering.sharding_refusal(job, leaves)


def _like(kind: Any) -> jax.ShapeDtypeStruct:
    sharding = None if kind.sharding.mesh.empty else kind.sharding
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, sharding=sharding)
