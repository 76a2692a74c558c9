"""The programs to compile, by name. Only `worker.py` may import this."""

from collections.abc import Callable, Sequence
from inspect import signature
from typing import Any

import equinox as eqx
import jax
import numpy as np
import optax
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

import jaxsparse as js
from benchmarks.accelerators import plain
from benchmarks.problems import Shape
from jaxsparse.basics import devices as meshes
from jaxsparse.ensembles import drawing
from jaxsparse.montecarlo import entrants, programs

_LAM, _CHANNELS = 0.1, 8


def compiled(name: str, shape: Shape, devices: Sequence[Any]) -> Any:
    m, n, k, signals, *_ = shape
    one = jax.sharding.SingleDeviceSharding(devices[0])

    def on_one(function: Callable[..., Any], *shapes: tuple[int, ...]) -> Any:
        types = (jax.ShapeDtypeStruct(shape, np.float32, sharding=one) for shape in shapes)
        return jax.jit(function).lower(*types).compile()

    if name == "a sweep's chunk":
        return _chunk(shape, Mesh(np.array(devices), (meshes.AXIS,)))
    if name == "a training step":
        return _training_step(shape, one)
    if name == "omp, columns on four chips":
        mesh = Mesh(np.array(devices), ("columns",), axis_types=(AxisType.Explicit,))
        A = jax.ShapeDtypeStruct(
            (m, n), "f", sharding=NamedSharding(mesh, PartitionSpec(None, "columns"))
        )
        Y = jax.ShapeDtypeStruct((signals, m), "f", sharding=NamedSharding(mesh, PartitionSpec()))
        return jax.jit(lambda A, Y: js.omp(A, Y, k).values).lower(A, Y).compile()
    if name == "the gradient of omp":
        gradient = jax.grad(lambda A, Y: (js.omp(A, Y, k).values ** 2).sum(), (0, 1))
        return on_one(gradient, (m, n), (signals, m))
    solve = _solver(name.removesuffix(", a matrix each"), k)
    if name.endswith(", a matrix each"):
        return on_one(jax.vmap(solve), (signals, m, n), (signals, 1, m))
    if name == "somp":
        return on_one(jax.vmap(solve, (None, 0)), (m, n), (signals // _CHANNELS, _CHANNELS, m))
    return on_one(solve, (m, n), (signals, m))


def _solver(name: str, k: int) -> Callable[..., Any]:
    if name.startswith("plain "):
        baseline = getattr(plain, name.removeprefix("plain "))
        return lambda A, Y: baseline(A, Y, _LAM if baseline is plain.lasso else k)
    if name == "iht with a step":
        return lambda A, Y: js.iht(A, Y, k, step=0.65).x
    solver = getattr(js, name)
    own = (
        {"lam": _LAM}
        if name == "lasso"
        else {"k": k}
        if "k" in signature(solver).parameters
        else {}
    )
    return lambda A, Y: solver(A, Y, **own).x


def _chunk(shape: Shape, mesh: Mesh) -> Any:
    """The three programs of a sweep of `omp`. The last, which solves and scores, is returned."""
    m, n, k, trials, *_ = shape
    key, share = programs.spec_of(jax.random.key(0), mesh, meshes.WHOLE), trials // mesh.size
    draw = programs.matrix_program(drawing.matrix_source("gaussian"), None, m, n, share, key)
    A = programs.spec_of(draw.out_info, mesh, meshes.SPLIT)
    signal, noise = drawing.signal_source("gaussian"), drawing.noise_source("y")
    draw = programs.signal_program(signal, None, noise, None, (share, 1), key, A)
    x, y = programs.spec_of(draw.out_info, mesh, meshes.SPLIT)
    omp = entrants.entrant("omp", {})
    return programs.solver_program(omp, omp.styles()[0], k, False, A, x, y)


def _training_step(shape: Shape, sharding: Any) -> Any:
    m, n, k, signals, *_ = shape
    A = np.random.default_rng(0).standard_normal((m, n), np.float32)
    model, optimizer = js.learn.Unrolled("iht", A, k, depth=16), optax.adam(0.01)
    learning, rest = eqx.partition(model, model.trainable())
    frozen, static = eqx.partition(rest, eqx.is_array)

    def step(learning: Any, frozen: Any, state: Any, x: Any, y: Any) -> Any:
        def loss(learning: Any) -> Any:
            return js.learn.nmse_db(eqx.combine(learning, frozen, static)(y), x)

        updates, state = optimizer.update(jax.grad(loss)(learning), state)
        return optax.apply_updates(learning, updates), state

    batch = np.zeros((signals, n), "f"), np.zeros((signals, m), "f")
    arguments = (learning, frozen, optimizer.init(learning), *batch)
    types = jax.tree.map(
        lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=sharding), arguments
    )
    return jax.jit(step).lower(*types).compile()
