"""The shared options in words, for `help`."""

import inspect
import textwrap
from collections.abc import Callable
from typing import Any, TypeVar, get_args

F = TypeVar("F", bound=Callable[..., Any])

_MEANINGS = {
    "atol": "Stop once ‖y − Ax‖ ≤ atol + rtol·‖y‖. Set it to the norm of the noise.",
    "rtol": "The default is 32 epsilons.",
    "gap_tol": "Stop once the objective is proven to be within this share of the least.",
    "max_steps": "The most steps to take.",
    "observed": "Booleans of shape (m,) or (batch, m): which entries of y were measured.",
    "groups": "An integer label for each column. Groups enter and leave whole, and k counts them.",
    "joint": "Take the rows of y for channels that share one support (MMV).",
    "keep": "Columns that are always in use, such as an intercept. They count towards k.",
    "x0": "An estimate to start from.",
    "whiten": "Solve the equivalent system with orthonormal rows, which often recovers more.",
    "normalize": "Choose columns as if all had norm 1. The default is True.",
    "max_k": "The largest k to make room for, where k is traced or left out.",
    "iterate": '"best" returns the x of least residual that it met, and "last" its last one.',
    "search": "An index from `js.search`, which stands in for the product Aᴴr.",
    "history": "Record x and the norm of the residual after each step.",
}


def with_shared_options(*, without: str = "") -> Callable[[F], F]:
    """A decorator that lists a solver's shared options at the end of its docstring.

    They are those of the `TypedDict` in its `**options: Unpack[...]`.

    Args:
        without: The names of any that it refuses, with blanks between them.
    """

    def documented(function: F) -> F:
        (takes,) = get_args(function.__annotations__["options"])
        function.__doc__ = with_options(function.__doc__, takes, without.split())
        # Spelt out in full, the types of the arrays would fill the first screen of `help`.
        parameters = inspect.signature(function).parameters.values()
        vars(function)["__signature__"] = inspect.Signature(
            [p.replace(annotation=p.empty) for p in parameters]
        )
        return function

    return documented


def with_options(docstring: str | None, takes: type, without: list[str]) -> str:
    without = [*without, *["joint"] * ("groups" in without)]
    entries = (
        textwrap.fill(f"{name}: {meaning}", 96, initial_indent=" " * 4, subsequent_indent=" " * 8)
        for name, meaning in _MEANINGS.items()
        if name in takes.__annotations__ and name not in without
    )
    return "\n".join([inspect.cleandoc(docstring or ""), "", "Shared options:", *entries])
