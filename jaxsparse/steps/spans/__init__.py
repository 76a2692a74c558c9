"""The span of a growing set of atoms, in the form that suits the dictionary."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxsparse.steps.dictionary import Dense, Dictionary
from jaxsparse.steps.problem import Problem
from jaxsparse.steps.spans.basis import Basis
from jaxsparse.steps.spans.gram import GramSpan
from jaxsparse.steps.spans.grouped import Grouped
from jaxsparse.steps.spans.lookahead import LookingAhead
from jaxsparse.steps.spans.span import Refitting, Span

__all__ = [
    "Basis",
    "GramSpan",
    "LookingAhead",
    "Span",
    "empty_span",
    "holds",
    "is_span",
    "without_spans",
]

_POOL_SIZE = 768
_LEAST_POOLED_ENTRIES = 2**23  # a smaller matrix stays in cache, where a pass is cheap
_MOST_BASIS_ENTRIES = 2**25  # on an operator; beyond it the fits are iterative


def empty_span(A: Dictionary, problem: Problem) -> Span:
    """A `Span` of no atoms, in the form that is fastest on A."""
    (m, n), slots = A.shape, problem.max_k
    if A.groups is not None:
        return Grouped(jnp.int32(0))
    if not A.gathers(slots) and slots * m > _MOST_BASIS_ENTRIES:
        return Refitting(jnp.int32(0))
    if A.gram is not None:
        return GramSpan.empty(A, problem)
    if A.index is not None and A.index.is_exact and not problem.joint:
        return LookingAhead.empty(A, problem, A.index.candidates)
    large = isinstance(A, Dense) and A.serves_one_signal and m * n >= _LEAST_POOLED_ENTRIES
    if large and n >= 8 * _POOL_SIZE and slots >= 8 and not problem.joint:
        return LookingAhead.empty(A, problem, _POOL_SIZE)
    return Basis.empty(A, problem)


def is_span(node: Any) -> bool:
    return isinstance(node, Span)


def holds(tree: Any, form: type) -> bool:
    """Whether a pytree has a span of this form in it."""
    return any(isinstance(node, form) for node in jax.tree.leaves(tree, is_span))


def without_spans(tree: Any) -> Any:
    """A span follows from the support, and is too large to compare or copy in each step."""
    return eqx.filter(tree, is_span, inverse=True, is_leaf=is_span)
