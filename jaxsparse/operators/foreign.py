"""Operators from users' own functions and from other libraries, and a test for them."""

import sys
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Inexact, PRNGKeyArray

from jaxsparse.basics import checks
from jaxsparse.basics.numerics import matmul, norm, power_of_two_near
from jaxsparse.operators.algebra import Operator, operand
from jaxsparse.operators.base import signal_shape
from jaxsparse.operators.stored import Diagonal, Matrix, SparseMatrix, is_sparse


class _Function(Operator):
    # The user's function and its adjoint or None, flattened and split into arrays and the rest.
    arrays: tuple[Array | None, ...]
    others: tuple[Any, ...] = eqx.field(static=True)
    structure: Any = eqx.field(static=True)
    sizes: tuple[int, int] = eqx.field(static=True)
    native: np.dtype = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, int]:
        return self.sizes

    @property
    def dtype(self) -> np.dtype:
        return self.native

    def _mv(self, x: Inexact[Array, " n"]) -> Inexact[Array, " m"]:
        return _precisely(self._functions()[0], x)

    def _rmv(self, y: Inexact[Array, " m"]) -> Inexact[Array, " n"]:
        adjoint = self._functions()[1]
        return super()._rmv(y) if adjoint is None else _precisely(adjoint, y)

    def _functions(self) -> Any:
        return jax.tree.unflatten(self.structure, eqx.combine(self.arrays, self.others))


def _precisely(function: Callable[[Array], Array], v: Array) -> Array:
    with jax.default_matmul_precision("highest"):
        return function(v).astype(v.dtype)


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
    forward = _bound("fn", fn, params, jax.ShapeDtypeStruct((n,), native), m)
    backward = adjoint and _bound("adjoint", adjoint, params, jax.ShapeDtypeStruct((m,), native), n)
    leaves, structure = jax.tree.flatten((forward, backward))
    numeric = [eqx.is_array(leaf) or isinstance(leaf, float | complex) for leaf in leaves]
    arrays = tuple(
        jnp.asarray(checks.owned(a) if isinstance(a, np.ndarray) else a) if yes else None
        for a, yes in zip(leaves, numeric, strict=True)
    )
    others = tuple(None if yes else other for other, yes in zip(leaves, numeric, strict=True))
    operator = _Function(arrays, others, structure, (m, n), native)
    try:
        jax.eval_shape(operator.rmv, jax.ShapeDtypeStruct((m,), native))
    except (AssertionError, NotImplementedError, TypeError, ValueError) as error:
        raise ValueError(
            "JAX cannot transpose fn; it must be linear in x, or come with adjoint="
        ) from error
    return operator


def _bound(
    name: str, function: Any, params: Any, argument: jax.ShapeDtypeStruct, size: int
) -> Partial:
    """A function of one vector, as a pytree whose leaves include all traced values it needs."""
    bound = Partial(function) if params is None else Partial(function, params)
    closure = eqx.filter_make_jaxpr(lambda f, v: f(v))(bound, argument)
    result = closure[1]
    if getattr(result, "shape", None) != (size,):
        raise ValueError(
            f"{name} must map shape {argument.shape} to ({size},), but it returns {result}"
        )
    if result.dtype.kind == "c" and argument.dtype.kind != "c":
        raise TypeError(f"{name} returns {result.dtype}, so pass that as dtype")
    if not any(map(checks.is_traced, closure[0].consts)):
        return bound
    converted = eqx.filter_closure_convert(lambda v: bound(v), argument)
    return Partial(lambda f, v: f(v.astype(argument.dtype)), converted)


@operand.register(object)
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
    key = jax.random.key(0) if key is None else checks.random_key(key)
    difference, size = _inner_products(operator, key)
    mismatch = 0.0 if difference == 0 else float(difference / size)
    limit = float(np.finfo(operator.dtype).eps) ** 0.5 if rtol is None else rtol
    if not mismatch <= limit:
        raise AssertionError(
            f"⟨y, Ax⟩ and ⟨Aᴴy, x⟩ differ by {mismatch:.2g}, relative, which is above {limit:.2g}: "
            "the product is not linear, or the adjoint is wrong or not conjugated"
        )
    return mismatch


@eqx.filter_jit
def _inner_products(operator: Operator, key: PRNGKeyArray) -> tuple[Array, Array]:
    """The distance between ⟨y, Ax⟩ and ⟨Aᴴy, x⟩ over some x and y, and their size."""
    keys = jax.random.split(key)
    y, x = (
        jax.random.normal(key, (4, size), operator.dtype)
        for key, size in zip(keys, operator.shape, strict=True)
    )
    forward, backward = operator.mv(x), operator.rmv(y)
    peak = power_of_two_near(jnp.abs(forward).max())
    left, right = matmul(y.conj(), forward.T / peak), matmul(backward.conj() / peak, x.T)
    return norm((left - right).ravel()), norm(left.ravel()) + norm(right.ravel())
