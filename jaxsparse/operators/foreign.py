"""Operators from users' own functions and from other libraries, and a test for them."""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact, PRNGKeyArray

from jaxsparse import _checks as checks
from jaxsparse._numerics import matmul, norm, power_of_two_near
from jaxsparse.operators.base import Operator, signal_shape
from jaxsparse.operators.stored import Diagonal, Matrix, SparseMatrix, is_sparse


class _Function(Operator):
    params: Any  # the arrays of the user's `params`
    call: "_Call" = eqx.field(static=True)
    sizes: tuple[int, int] = eqx.field(static=True)
    native: np.dtype = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, int]:
        return self.sizes

    @property
    def dtype(self) -> np.dtype:
        return self.native

    def _mv(self, x: Inexact[Array, " n"]) -> Inexact[Array, " m"]:
        return self.call(self.call.forward, self.params, x)

    def _rmv(self, y: Inexact[Array, " m"]) -> Inexact[Array, " n"]:
        if self.call.adjoint is None:
            return super()._rmv(y)
        return self.call(self.call.adjoint, self.params, y)


@dataclass(frozen=True)
class _Call:
    forward: Callable[..., Array]
    adjoint: Callable[..., Array] | None
    fixed: Any  # the rest of `params`, flattened; None if there are none

    def __call__(self, function: Callable[..., Array], arrays: Any, v: Array) -> Array:
        if self.fixed is None:
            return function(v).astype(v.dtype)
        structure, others = self.fixed
        leaves = [other if a is None else a for a, other in zip(arrays, others, strict=True)]
        return function(jax.tree.unflatten(structure, leaves), v).astype(v.dtype)


def from_function(
    fn: Callable[..., Array],
    shape: tuple[int, int],
    dtype: Any = np.float32,
    params: Any = None,
    *,
    adjoint: Callable[..., Array] | None = None,
) -> Operator:
    """The operator of a linear JAX function `fn(x)`, or `fn(params, x)` if `params` is given.

    Arrays in the pytree `params` can change without a new compilation, and have gradients.
    Arrays that `fn` closes over are compiled in as constants. The adjoint comes from
    `jax.linear_transpose`, unless you give it as a function with the same signature.

    >>> from_function(jnp.cumsum, (3, 3), jnp.float32).rmv([1.0, 1.0, 1.0]).tolist()
    [3.0, 2.0, 1.0]
    """
    sizes = signal_shape("shape", shape)
    if len(sizes) != 2:
        raise ValueError(f"shape must be (m, n), but shape = {shape!r}")
    (m, n), native = sizes, checks.working_dtype(np.empty(0, dtype))
    leaves, structure = jax.tree.flatten(params)
    arrays = tuple(
        jnp.asarray(leaf) if eqx.is_inexact_array_like(leaf) or eqx.is_array(leaf) else None
        for leaf in leaves
    )
    others = tuple(leaf if a is None else None for a, leaf in zip(arrays, leaves, strict=True))
    call = _Call(fn, adjoint, None if params is None else (structure, others))
    operator = _Function(arrays, call, (m, n), native)

    for name, function, (given, wanted) in (("fn", fn, (n, m)), ("adjoint", adjoint, (m, n))):
        if function is not None:
            bound = function if params is None else jax.tree_util.Partial(function, params)
            _check_result(name, bound, jax.ShapeDtypeStruct((given,), native), wanted)
    try:
        jax.eval_shape(operator.rmv, jax.ShapeDtypeStruct((m,), native))
    except (AssertionError, NotImplementedError, TypeError, ValueError) as error:
        raise ValueError(
            "JAX cannot transpose fn; it must be linear in x, or come with adjoint="
        ) from error
    return operator


def _check_result(name: str, function: Any, argument: jax.ShapeDtypeStruct, size: int) -> None:
    result = jax.eval_shape(lambda v: function(v), argument)
    if getattr(result, "shape", None) != (size,):
        raise ValueError(
            f"{name} must map shape {argument.shape} to ({size},), but it returns {result}"
        )
    if result.dtype.kind == "c" and argument.dtype.kind != "c":
        raise TypeError(f"{name} returns {result.dtype}, so pass that as dtype")


def as_operator(A: Any) -> Operator:
    """An operator for an array, a SciPy or JAX sparse matrix, or a Lineax operator."""
    found = structured(A)
    return Matrix(A) if found is None else found


def structured(A: Any) -> Operator | None:
    """A as an operator, unless it should be a dense array."""
    if isinstance(A, Operator):
        return A
    if is_sparse(A):
        return SparseMatrix(A)
    lineax = sys.modules.get("lineax")
    if lineax and isinstance(A, lineax.AbstractLinearOperator):
        return _from_lineax(lineax, A)
    if hasattr(A, "matvec") and hasattr(A, "rmatvec"):
        raise TypeError(
            f"A is a {type(A).__name__}, a LinearOperator that JAX cannot trace. Write its product "
            "in jax.numpy and pass js.operators.from_function(fn, A.shape, A.dtype); or, if it "
            "is small, pass the matrix A @ np.eye(A.shape[1])"
        )
    return None


def _from_lineax(lineax: Any, A: Any) -> Operator:
    if isinstance(A, lineax.MatrixLinearOperator):
        return Matrix(A.matrix)
    if isinstance(A, lineax.DiagonalLinearOperator):
        return Diagonal(lineax.diagonal(A))
    dtype = checks.working_dtype(*jax.tree.leaves((A.in_structure(), A.out_structure())))
    return from_function(_lineax_product, (A.out_size(), A.in_size()), dtype, A)


def _lineax_product(A: Any, x: Array) -> Array:
    """Its input and output are pytrees of fixed dtypes, which we see flattened."""
    leaves, structure = jax.tree.flatten(A.in_structure())
    pieces = jnp.split(x, np.cumsum([leaf.size for leaf in leaves[:-1]], dtype=int))

    def applied(part: Callable[[Array], Array]) -> Array:
        given = [
            part(piece).reshape(leaf.shape).astype(leaf.dtype)
            for piece, leaf in zip(pieces, leaves, strict=True)
        ]
        result = A.mv(jax.tree.unflatten(structure, given))
        return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(result)])

    if jnp.iscomplexobj(x) and any(leaf.dtype.kind != "c" for leaf in leaves):
        return applied(jnp.real) + 1j * applied(jnp.imag)
    return applied(jnp.asarray)


def adjoint_test(A: Any, key: PRNGKeyArray | None = None, *, rtol: float | None = None) -> float:
    """Check that ⟨y, Ax⟩ = ⟨Aᴴy, x⟩ for random x and y, and return the relative mismatch.

    It raises `AssertionError` above `rtol`, which defaults to the square root of epsilon.

    >>> adjoint_test(np.eye(3)) < 1e-6
    True
    """
    operator = as_operator(A)
    keys = jax.random.split(jax.random.key(0) if key is None else checks.random_key(key))
    y, x = (
        jax.random.normal(key, (4, size), operator.dtype)
        for key, size in zip(keys, operator.shape, strict=True)
    )
    forward, backward = operator.mv(x), operator.rmv(y)
    peak = power_of_two_near(jnp.abs(forward).max())
    left, right = matmul(y.conj(), forward.T / peak), matmul(backward.conj() / peak, x.T)
    difference, size = norm((left - right).ravel()), norm(left.ravel()) + norm(right.ravel())
    mismatch = 0.0 if difference == 0 else float(difference / size)
    limit = float(np.finfo(operator.dtype).eps) ** 0.5 if rtol is None else rtol
    if not mismatch <= limit:
        raise AssertionError(
            f"⟨y, Ax⟩ and ⟨Aᴴy, x⟩ differ by {mismatch:.2g}, relative, which is above {limit:.2g}: "
            "the product is not linear, or the adjoint is wrong or not conjugated"
        )
    return mismatch
