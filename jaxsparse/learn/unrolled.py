"""A stack of layers on one matrix or operator, as an Equinox module."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import equinox as eqx
import jax
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact, Int

from jaxsparse.basics import checks
from jaxsparse.basics.checks import Data
from jaxsparse.basics.numerics import matmul
from jaxsparse.engine import whitened
from jaxsparse.learn import arguments, methods, sensing
from jaxsparse.learn.forward import Stack, refitted, through_layers
from jaxsparse.learn.layer import Layer
from jaxsparse.learn.layers.adapters import AlgorithmStep, Step
from jaxsparse.learn.methods import Start
from jaxsparse.learn.sensing import Linear, Sensing
from jaxsparse.operators.algebra import Operator
from jaxsparse.steps.algorithm import Algorithm, DenseAlgorithm


class Unrolled(eqx.Module):
    """`depth` layers from y to x, each with parameters of its own.

    Args:
        method: A name from `docs/learning.md`, such as "iht" or "alista"; a `Layer`; an algorithm
            written with `js.extend`; or a JAX function `(A, y, x, step) -> x`.
        A: A matrix or an operator.
        k: For "iht", "htp", "ompr", and an algorithm that takes it.
        step: One step size, or one for each layer. The default is a safe one.
        momentum: Whether to learn a multiple of the last move, starting at 0; or its first values.
        weights: The back-projection: "adjoint" for Aᴴ; "analytic" for ALISTA's; or "learned",
            which starts from those. The default is the method's own.
        l: How many atoms "ompr" may replace in a layer.
        threshold: "relative" to the size of a layer's move, which is the default, or "absolute".
        tied: Whether all layers share one set of parameters.
        normalize: Whether layers see unit columns. They do by default, unless the method is a
            `Layer` or a function.
        whiten: Whether layers see the equivalent system with orthonormal rows. A method that
            takes k then ends with a fit on A and y as given, as the solvers do.
        learn_matrix: Whether A has a gradient.
        checkpoint: Whether to recompute each layer in the backward pass, to save memory.

    Attributes:
        layers: One `Layer`. Unless tied, each of its inexact arrays has the axis of layers first.

    >>> import numpy as np
    >>> Unrolled("iht", np.eye(3), 2, depth=2, step=0.5)([1.0, -4.0, 2.0]).tolist()
    [0.0, -3.0, 1.5]
    """

    layers: Layer
    A: Linear
    # These follow from A, and are None where A is learned or they are not needed.
    W: Array | None
    prepared: Any
    norms: Float[Array, " n"] | None  # an operator's
    whitening: Inexact[Array, "rank m"] | None
    layers_in_use: Int[Array, ""] | None  # while `fit` trains only the first few

    method: str | Step | type = eqx.field(static=True)
    k: int | None = eqx.field(static=True)
    l: int | None = eqx.field(static=True)
    depth: int = eqx.field(static=True)
    weights: str = eqx.field(static=True)
    threshold: str | None = eqx.field(static=True)
    tied: bool = eqx.field(static=True)
    normalize: bool = eqx.field(static=True)
    whiten: bool = eqx.field(static=True)
    learn_matrix: bool = eqx.field(static=True)
    checkpoint: bool = eqx.field(static=True)

    def __init__(
        self,
        method: str | Layer | Algorithm | Step,
        A: Data | Operator,
        k: int | None = None,
        depth: int = 16,
        step: Data | None = None,
        momentum: bool | Data = False,
        weights: Literal["adjoint", "analytic", "learned"] | None = None,
        *,
        l: int | None = None,
        threshold: Literal["relative", "absolute"] | None = None,
        tied: bool = False,
        normalize: bool | None = None,
        whiten: bool = False,
        learn_matrix: bool = False,
        checkpoint: bool = False,
    ) -> None:
        self.A, kind = sensing.matrix_or_operator(A), methods.method_of(method)
        self.method = type(method) if isinstance(method, Layer | Algorithm) else method
        is_flag = isinstance(momentum, bool | np.bool_)
        momenta: Any = (0.0 if momentum else None) if is_flag else momentum
        given = {"k": k, "step": step, "momentum": momenta, "l": l, "threshold": threshold}
        arguments.check_options(self.method, kind, given)
        self.k = arguments.sparsity(k, self.A) if "k" in kind.takes else None
        self.l = checks.static_integer("l", 1 if l is None else l, 1) if "l" in kind.takes else None
        self.depth = checks.static_integer("depth", depth, 1)
        self.weights = arguments.weights_of(self.method, kind, weights, self.A)
        self.threshold = None
        if "threshold" in kind.takes:
            choices = ("relative", "absolute")
            self.threshold = checks.choice("threshold", threshold or "relative", choices)
        self.tied = checks.flag("tied", tied) or kind.always_tied
        by_default = isinstance(method, str | Algorithm)
        self.normalize = by_default if normalize is None else checks.flag("normalize", normalize)
        self.learn_matrix = checks.flag("learn_matrix", learn_matrix)
        if learn_matrix and self.method in ("vamp", "lista"):
            raise ValueError(
                f"{method!r} uses A only through arrays that are made from it once, so it cannot "
                "learn the matrix"
            )
        self.whiten = checks.flag("whiten", whiten)
        if whiten and learn_matrix:
            raise ValueError("whiten=True factors A once, so the model cannot learn the matrix")
        own_fit = getattr(self.method, "last_fit", Algorithm.last_fit)
        if whiten and own_fit not in (Algorithm.last_fit, DenseAlgorithm.last_fit):
            raise ValueError("whiten=True cannot unroll an algorithm that has its own last_fit")
        self.whitening = self._whitening_of(self.A)
        self.checkpoint, self.layers_in_use = checks.flag("checkpoint", checkpoint), None

        seen = self._new_sensing(checks.working_dtype(self.A))
        steps = methods.step_sizes(step, kind, seen, self.depth)
        if momenta is not None:
            momenta = methods.for_each_layer("momentum", momenta, self.depth, steps.dtype)
        start = Start(seen, steps, momenta, self.k or 0, self.l, self.threshold == "absolute")
        layers = kind.layers(start)
        self.layers = methods.one_of(layers, self.depth // 2) if self.tied else layers
        self.W, self.prepared, self.norms = self._arrays_to_keep(seen)

    @staticmethod
    def from_options(
        method: str,
        A: Data | Operator,
        k: int,
        options: Mapping[str, Any],
        depth: int | None = None,
    ) -> "Unrolled":
        """The first `depth` steps of `js.iht`, `js.htp` or `js.ompr` with these options.

        They may come from `options`, which gives the depth too, or from `tune`, with a default
        depth of 16. Those that say when to stop are left out.
        """
        return Unrolled(method, A, k, **arguments.from_solver(method, options, depth))

    def __call__(self, y: Data) -> Inexact[Array, "*batch n"]:
        """The dense x after the last layer, for y of shape (m,) or (batch, m)."""
        return _run(self, self._signals(y), False)

    def iterates(self, y: Data) -> Inexact[Array, "*batch depth n"]:
        """x after each layer."""
        return _run(self, self._signals(y), True)

    def trainable(self) -> "Unrolled":
        """This tree with True at each leaf that learns, for `eqx.partition`."""
        names = ["layers", *["A"] * self.learn_matrix, *["W"] * (self.weights == "learned")]
        marks = {name: jax.tree.map(eqx.is_inexact_array, getattr(self, name)) for name in names}
        return jax.tree.map(lambda _: False, self)._with(**marks)

    def with_matrix(self, B: Data | Operator) -> "Unrolled":
        """The same learned numbers on another matrix or operator.

        It may have another shape, unless the model has learned a matrix of weights.
        """
        A = sensing.matrix_or_operator(B)
        model = self._with(A=A, whitening=self._whitening_of(A))
        dtypes = [checks.working_dtype(each) for each in (self.A, A)]
        suits = A.shape == self.A.shape and dtypes[0].kind == dtypes[1].kind
        if self.has_learned_weights and not suits:
            raise ValueError(
                f"this model has learned weights for the shape {self.A.shape} in {dtypes[0]}, but "
                f"B has shape {A.shape} and dtype {dtypes[1]}"
            )
        if self.k is not None:
            arguments.sparsity(self.k, model.A)
        learned = self.W if self.weights == "learned" else None
        W, prepared, norms = model._arrays_to_keep(model._new_sensing(dtypes[1], learned))
        return model._with(W=W, prepared=prepared, norms=norms)

    def options(self) -> dict[str, Any]:
        """The keywords with which `js.iht`, `js.htp` or `js.ompr` gives this model's answer.

        They hold `max_steps` and `iterate`. With more steps, the schedules repeat.
        """
        if self.method not in ("iht", "htp", "ompr") or self.weights != "adjoint":
            raise TypeError(
                "only 'iht', 'htp' and 'ompr' with weights='adjoint' are an ordinary solver's "
                f"steps, but this is {arguments.name_of(self.method)} with "
                f"weights={self.weights!r}; use with_matrix to run it elsewhere"
            )
        learned = {"step": self.step_sizes, "momentum": self.momenta}
        options = {
            name: tuple(np.broadcast_to(values, self.depth).tolist())
            for name, values in learned.items()
            if values is not None
        }
        others = {"l": self.l} if self.method == "ompr" else {}
        others |= {} if self.normalize else {"normalize": False}
        others |= {"whiten": True} if self.whiten else {}
        return options | others | {"max_steps": self.depth, "iterate": "last"}

    @property
    def has_learned_weights(self) -> bool:
        """If so, it suits only the matrix that it was trained on."""
        return self.weights == "learned" or self.method == "lista"

    @property
    def step_sizes(self) -> Any:
        """That of each layer, or one number if they are tied. None if the layers have none."""
        return getattr(self.layers, "step", None)

    @property
    def momenta(self) -> Any:
        return getattr(self.layers, "momentum", None)

    @property
    def log_thresholds(self) -> Any:
        return getattr(self.layers, "log_threshold", None)

    @property
    def spectrum(self) -> Any:
        return self.prepared if self.method == "vamp" else None

    def _with(self, **fields: Any) -> "Unrolled":
        changed = copy.copy(self)
        for name, value in fields.items():
            object.__setattr__(changed, name, value)
        return changed

    def _signals(self, y: Data) -> Array:
        signals = checks.as_array("y", y)
        checks.check_shapes(self.A.shape, signals.shape)
        return checks.finite_array("y", signals, checks.working_dtype(self.A, signals))

    def _whitening_of(self, A: Linear) -> Array | None:
        dtype = checks.working_dtype(A)
        matrix = whitened.matrix_to_whiten(lax.stop_gradient(A), dtype) if self.whiten else None
        return None if matrix is None else whitened.rows_of(matrix, self.normalize)

    def _system(self, dtype: np.dtype) -> Linear:
        """A, or with `whiten` its equivalent."""
        if self.whitening is None:
            return self.A
        matrix = self.A.as_matrix(dtype) if isinstance(self.A, Operator) else self.A
        return matmul(self.whitening, matrix)

    def _new_sensing(self, dtype: np.dtype, learned: Array | None = None) -> Sensing:
        """A as the layers see it, with the weights worked out unless they were learned."""
        seen = Sensing.of(self._system(dtype), dtype, self.normalize)
        if learned is not None or self.weights == "adjoint":
            return replace(seen, weights=learned)
        return replace(seen, weights=sensing.analytic_weights(seen, self.weights == "learned"))

    def _arrays_to_keep(self, seen: Sensing) -> tuple[Array | None, Any, Array | None]:
        if self.learn_matrix:
            return seen.weights if self.weights == "learned" else None, None, None
        is_operator = isinstance(self.A, Operator) and self.whitening is None
        norms = sensing.column_norms(self.A, seen.dtype) if is_operator else None
        return None if self.method == "lista" else seen.weights, self.layers._prepare(seen), norms

    def _sensing(self, dtype: np.dtype) -> Sensing:
        if self.learn_matrix:
            seen = self._new_sensing(dtype, self.W)
            return seen.with_prepared(self.layers._prepare(seen))
        seen = Sensing.of(self._system(dtype), dtype, self.normalize, self.norms)
        return replace(seen, weights=self.W).with_prepared(self.prepared)


@eqx.filter_jit
def _run(model: Unrolled, y: Array, every_layer: bool) -> Array:
    learning, rest = eqx.partition(model, model.trainable())
    frozen, static = eqx.partition(rest, eqx.is_array)
    model = eqx.combine(learning, lax.stop_gradient(frozen), static)
    # XLA would take many seconds to sort at compile time, if a caller closed over these.
    A, y = lax.optimization_barrier((model.A, y))
    seen = model._with(A=A)._sensing(y.dtype)

    def one(y: Array) -> Array:
        stack = Stack(model.layers, model.depth, model.tied, model.checkpoint, model.layers_in_use)
        if model.whitening is None:
            return through_layers(stack, seen, y, every_layer)
        x = through_layers(stack, seen, matmul(model.whitening, y), every_layer)
        if model.k is None:
            return x
        slots = model.k
        if isinstance(model.layers, AlgorithmStep):
            slots = model.layers.algorithm.slots(model.k, A.shape[1])
        refit = partial(refitted, Sensing.of(A, y.dtype, normalize=True), y, slots)
        return jax.vmap(refit)(x) if every_layer else refit(x)

    return one(y) if y.ndim == 1 else jax.vmap(one)(y)
