"""The span of a growing set of atoms, in the form that suits the dictionary."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp

from jaxsparse.steps.dictionary import Dictionary
from jaxsparse.steps.problem import Problem
from jaxsparse.steps.spans.basis import Basis
from jaxsparse.steps.spans.gram import GramSpan
from jaxsparse.steps.spans.grouped import Grouped
from jaxsparse.steps.spans.span import Refitting, Span

__all__ = ["Basis", "Span", "empty_span", "is_span", "without_spans"]

_MOST_BASIS_ENTRIES = 2**25  # on an operator; beyond it the fits are iterative


def empty_span(A: Dictionary, problem: Problem) -> Span:
    """A `Span` of no atoms, in the form that is fastest on A."""
    m, slots = A.shape[0], problem.max_k
    if A.groups is not None:
        return Grouped(jnp.int32(0))
    if not A.gathers(slots) and slots * m > _MOST_BASIS_ENTRIES:
        return Refitting(jnp.int32(0))
    return (Basis if A.gram is None else GramSpan).empty(A, problem)


def is_span(node: Any) -> bool:
    return isinstance(node, Span)


def without_spans(tree: Any) -> Any:
    """A span follows from the support, and is too large to compare or copy in each step."""
    return eqx.filter(tree, is_span, inverse=True, is_leaf=is_span)
