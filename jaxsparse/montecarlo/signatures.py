"""Which parameters of a solver ask for k, and for the norm of the noise."""

import inspect
import re
import warnings
from collections.abc import Callable, Collection
from inspect import Parameter
from typing import Any, NamedTuple

_SPARSITY = re.compile(
    r"[kKsSL]|_.*|[kK]_?\d|k_\w+|\w+_k|nnz|(?i:.*(sparsity|atoms|non_?zero|support|terms|coef).*)"
)
_NO_SPARSITY = re.compile(
    r"(?i:lam\w*|eps\w*|alpha|beta|gamma|delta|eta|mu|rho|tau|step(_?size)?"
    r"|\w*(tol|noise|sigma|snr|std|variance|thresh|weight|penalty|key|seed)\w*)"
)


class Signature(NamedTuple):
    parameters: dict[str, Parameter]
    k: str | None  # the parameter that takes it, which may be `*args`
    takes_sigma: bool

    @staticmethod
    def of(function: Callable[..., Any], name: str, given: Collection[str]) -> "Signature":
        """`given` are the parameters that options fill."""
        try:
            parameters = dict(inspect.signature(function).parameters)
        except (TypeError, ValueError):
            parameters = {"args": Parameter("args", Parameter.VAR_POSITIONAL)}
        needed = [
            parameter.name
            for parameter in list(parameters.values())[2:]
            if parameter.default is Parameter.empty
            and parameter.kind not in (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)
            and parameter.name not in (*given, "max_k")
        ]
        takes_sigma = "sigma" in needed
        others = [own for own in needed if own != "sigma"]
        return Signature(parameters, _k(parameters, others, name, given), takes_sigma)

    def arguments(self, k: Any, sigma: Any) -> tuple[list[Any], dict[str, Any]]:
        """What follows A and y, by position and by name."""
        values = ({self.k: k} if self.k else {}) | ({"sigma": sigma} if self.takes_sigma else {})
        unnamed = (Parameter.POSITIONAL_ONLY, Parameter.VAR_POSITIONAL)
        ordered = [name for name in self.parameters if name in values]
        positional = [values.pop(name) for name in ordered if self.parameters[name].kind in unnamed]
        return positional, values


def _k(
    parameters: dict[str, Parameter], needed: list[str], solver: str, given: Collection[str]
) -> str | None:
    if "k" in parameters or "k" in given:
        return None if "k" in given else "k"
    for name in needed:
        if _SPARSITY.fullmatch(name) and not _NO_SPARSITY.fullmatch(name):
            return name
    for name in needed[:1]:
        if _NO_SPARSITY.fullmatch(name):
            raise TypeError(
                f"{solver} needs {name!r}, which a trial does not supply; give it as an option. A "
                "parameter named k gets the sparsity, and one named sigma the norm of the noise"
            )
        if parameters[name].annotation not in (int, "int"):
            warnings.warn(
                f"{solver} is given the sparsity as {name}; name it k if that is right, and "
                "otherwise give it as an option",
                stacklevel=2,
            )
        return name
    first = list(parameters.values())[:3]
    return next((p.name for p in first if p.kind == Parameter.VAR_POSITIONAL), None)
