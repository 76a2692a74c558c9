"""Sparse recovery in JAX: find a k-sparse x from y = Ax + noise.

Names load on first use, so importing this package does not import JAX.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__all__ = [
    "History",
    "Solution",
    "Status",
    "cosamp",
    "hard_threshold",
    "htp",
    "iht",
    "montecarlo",
    "mp",
    "omp",
    "ompr",
    "ost",
    "partial_hard_threshold",
    "plot",
    "romp",
    "subspace_pursuit",
    "two_stage",
]

if TYPE_CHECKING:
    from jaxsparse import montecarlo, plot
    from jaxsparse.core.solution import History, Solution, Status
    from jaxsparse.core.thresholding import hard_threshold, partial_hard_threshold
    from jaxsparse.solvers.iht import iht
    from jaxsparse.solvers.mp import mp
    from jaxsparse.solvers.omp import omp
    from jaxsparse.solvers.ompr import htp, ompr
    from jaxsparse.solvers.ost import ost
    from jaxsparse.solvers.romp import romp
    from jaxsparse.solvers.two_stage import cosamp, subspace_pursuit, two_stage

    __version__: str
else:
    _MODULES = {
        "core.solution": ("History", "Solution", "Status"),
        "core.thresholding": ("hard_threshold", "partial_hard_threshold"),
        "solvers.iht": ("iht",),
        "solvers.mp": ("mp",),
        "solvers.omp": ("omp",),
        "solvers.ompr": ("htp", "ompr"),
        "solvers.ost": ("ost",),
        "solvers.romp": ("romp",),
        "solvers.two_stage": ("cosamp", "subspace_pursuit", "two_stage"),
    }

    def __getattr__(name: str) -> Any:
        if name == "__version__":
            return import_module("importlib.metadata").version(__name__)
        if name in ("montecarlo", "plot"):
            return import_module(f"{__name__}.{name}")
        for module, names in _MODULES.items():
            if name in names:
                return getattr(import_module(f"{__name__}.{module}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
