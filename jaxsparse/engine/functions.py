"""From an algorithm to a solver function."""

import inspect
from collections.abc import Callable
from inspect import Parameter
from typing import Any

from jaxsparse.engine.call import call
from jaxsparse.engine.documenting import with_options
from jaxsparse.engine.options import Options, check_names
from jaxsparse.engine.solution import Solution
from jaxsparse.steps.algorithm import Algorithm, GrowingAlgorithm


def solver(
    algorithm: type[Algorithm] | Algorithm, name: str | None = None
) -> Callable[..., Solution]:
    """The function `(A, y, k, **options)` that runs an algorithm, with every shared option.

    Given a class, its fields become further keyword options. Given an instance, they are fixed.
    k is required, optional or absent as the algorithm's `default_k` says.

    Args:
        name: For messages and a sweep's labels. The default is the class's, in lower case.
    """
    kind = algorithm if isinstance(algorithm, type) else type(algorithm)
    if not issubclass(kind, Algorithm):
        raise TypeError(f"solver needs an Algorithm or a subclass of it, but got {algorithm!r}")
    title, own = name or kind.__name__.lower(), _fields(kind) if algorithm is kind else {}
    signature = inspect.Signature(
        [
            *(Parameter(array, Parameter.POSITIONAL_OR_KEYWORD) for array in ("A", "y")),
            *_sparsity(kind),
            *own.values(),
            Parameter("options", Parameter.VAR_KEYWORD),
        ]
    )

    def solve(*arguments: Any, **keywords: Any) -> Solution:
        try:
            given = signature.bind(*arguments, **keywords).arguments
        except TypeError as error:
            raise TypeError(f"{error} in a call of {title}{signature}") from None
        options = given.get("options", {})
        check_names(title, options, Options, own)
        fields = {field: given[field] for field in own if field in given}
        instance = algorithm(**fields) if isinstance(algorithm, type) else algorithm
        return call(title, instance, given["A"], given["y"], given.get("k"), options)

    solve.__name__ = solve.__qualname__ = title
    refused = ["groups"] * (not kind.takes_groups) + ["x0"] * issubclass(kind, GrowingAlgorithm)
    solve.__doc__, solve.__module__ = with_options(kind.__doc__, Options, refused), kind.__module__
    # A stored sweep knows a solver by the text of what it wraps.
    vars(solve).update(__signature__=signature, __wrapped__=kind)
    return solve


def _sparsity(kind: type[Algorithm]) -> list[Parameter]:
    default = kind.default_k(100, 200)  # any size shows which of the three cases it is
    k = Parameter("k", Parameter.POSITIONAL_OR_KEYWORD)
    return [k] if default is None else [k.replace(default=None)] if default else []


def _fields(kind: type[Algorithm]) -> dict[str, Parameter]:
    """The arguments of its constructor, as keywords."""
    _self, *parameters = inspect.signature(kind.__init__).parameters.values()
    named = [p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    for parameter in named:
        # A field named `joint` is allowed, and hides the shared option.
        if parameter.name in {"A", "y", "k", "options", *Options.__annotations__} - {"joint"}:
            raise TypeError(
                f"{kind.__name__} has a field {parameter.name!r}, which every solver already "
                "takes; rename it. A step finds k, max_k and x0 in `problem`"
            )
    return {p.name: p.replace(kind=Parameter.KEYWORD_ONLY, annotation=p.empty) for p in named}
