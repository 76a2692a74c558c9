"""Sparse recovery in JAX: find a k-sparse x from y = Ax + noise.

Names load on first use, so importing this package does not import JAX.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__all__ = [
    "History",
    "Solution",
    "Status",
    "basis_pursuit",
    "cosamp",
    "files",
    "hard_threshold",
    "htp",
    "iht",
    "lasso",
    "learn",
    "montecarlo",
    "mp",
    "ols",
    "omp",
    "ompr",
    "operators",
    "ost",
    "partial_hard_threshold",
    "plot",
    "romp",
    "search",
    "soft_threshold",
    "somp",
    "subspace_pursuit",
    "theory",
    "tuned_iht",
    "tuned_ist",
    "tuned_two_stage",
    "two_stage",
    "vamp",
]

if TYPE_CHECKING:
    from jaxsparse import files, learn, montecarlo, operators, plot, search, theory
    from jaxsparse import sklearn as sklearn
    from jaxsparse.core.solution import History, Solution, Status
    from jaxsparse.core.thresholding import hard_threshold, partial_hard_threshold, soft_threshold
    from jaxsparse.solvers.basis_pursuit import basis_pursuit
    from jaxsparse.solvers.iht import iht
    from jaxsparse.solvers.lasso import lasso
    from jaxsparse.solvers.mp import mp
    from jaxsparse.solvers.ols import ols
    from jaxsparse.solvers.omp import omp, somp
    from jaxsparse.solvers.ompr import htp, ompr
    from jaxsparse.solvers.ost import ost
    from jaxsparse.solvers.romp import romp
    from jaxsparse.solvers.tuned import tuned_iht, tuned_ist, tuned_two_stage
    from jaxsparse.solvers.two_stage import cosamp, subspace_pursuit, two_stage
    from jaxsparse.solvers.vamp import vamp

    __version__: str
else:
    # `sklearn` needs an extra, so it stays out of `__all__`, where `import *` would fail on it.
    _SUBMODULES = (
        "files",
        "learn",
        "montecarlo",
        "operators",
        "plot",
        "search",
        "sklearn",
        "theory",
    )
    _MODULES = {
        "core.solution": ("History", "Solution", "Status"),
        "core.thresholding": ("hard_threshold", "partial_hard_threshold", "soft_threshold"),
        "solvers.basis_pursuit": ("basis_pursuit",),
        "solvers.iht": ("iht",),
        "solvers.lasso": ("lasso",),
        "solvers.mp": ("mp",),
        "solvers.ols": ("ols",),
        "solvers.omp": ("omp", "somp"),
        "solvers.ompr": ("htp", "ompr"),
        "solvers.ost": ("ost",),
        "solvers.romp": ("romp",),
        "solvers.tuned": ("tuned_iht", "tuned_ist", "tuned_two_stage"),
        "solvers.two_stage": ("cosamp", "subspace_pursuit", "two_stage"),
        "solvers.vamp": ("vamp",),
    }

    def __getattr__(name: str) -> Any:
        if name == "__version__":
            return import_module("importlib.metadata").version(__name__)
        if name in _SUBMODULES:
            return import_module(f"{__name__}.{name}")
        for module, names in _MODULES.items():
            if name in names:
                return getattr(import_module(f"{__name__}.{module}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
