"""From checked arrays to the primitive."""

import jax

from jaxsparse.core import primitive
from jaxsparse.core.algorithm import Algorithm
from jaxsparse.core.grid import Grid
from jaxsparse.core.job import Job, Operands
from jaxsparse.core.loop import Settings
from jaxsparse.core.lowering import has_kernel
from jaxsparse.core.placement import within_mesh_of
from jaxsparse.core.solution import Solution


def dispatch(algorithm: Algorithm, settings: Settings, operands: Operands) -> Solution:
    leaves, structure = jax.tree.flatten(operands)
    grid, request = Grid(), operands.request
    if request.y.ndim == 2 and not settings.joint:
        shared = jax.tree.map(lambda _: False, operands)
        own = shared._replace(request=jax.tree.map(lambda leaf: leaf.ndim == 2, request))
        grid = grid.enlarged(jax.tree.leaves(own))
    m, n = operands.source.A.shape
    native = primitive.native_setting() if has_kernel(algorithm, settings, operands) else "0"
    job = Job(algorithm, settings, (m, n), structure, grid, native)
    with within_mesh_of(leaves):
        return job.solution(primitive.solve(job, leaves))
