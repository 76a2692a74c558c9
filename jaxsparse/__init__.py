"""Sparse recovery in JAX: find a k-sparse x from y = Ax + noise.

Names load on first use, so importing this package does not import JAX.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from jaxsparse import solvers

__all__ = [
    "Choice",
    "History",
    "Solution",
    "Status",
    "basis_pursuit",
    "choose_k",
    "cosamp",
    "extend",
    "files",
    "foba",
    "half_thresholding",
    "hard_threshold",
    "htp",
    "iht",
    "irls",
    "lasso",
    "lasso_path",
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
    "reweighted_l1",
    "romp",
    "search",
    "soft_threshold",
    "somp",
    "stomp",
    "subspace_pursuit",
    "theory",
    "tuned_iht",
    "tuned_ist",
    "tuned_two_stage",
    "two_stage",
    "uses_kernel",
    "vamp",
]

if TYPE_CHECKING:
    from jaxsparse import extend, files, learn, montecarlo, operators, plot, search, theory
    from jaxsparse import sklearn as sklearn
    from jaxsparse.choosing.choice import Choice, choose_k
    from jaxsparse.engine.kernel_report import uses_kernel
    from jaxsparse.engine.solution import History, Solution
    from jaxsparse.solvers.basis_pursuit import basis_pursuit
    from jaxsparse.solvers.foba import foba
    from jaxsparse.solvers.half_thresholding import half_thresholding
    from jaxsparse.solvers.iht import iht
    from jaxsparse.solvers.lasso import lasso, lasso_path
    from jaxsparse.solvers.mp import mp
    from jaxsparse.solvers.ols import ols
    from jaxsparse.solvers.omp import omp, somp
    from jaxsparse.solvers.ompr import htp, ompr
    from jaxsparse.solvers.ost import ost
    from jaxsparse.solvers.reweighted import irls, reweighted_l1
    from jaxsparse.solvers.romp import romp
    from jaxsparse.solvers.stomp import stomp
    from jaxsparse.solvers.tuned import tuned_iht, tuned_ist, tuned_two_stage
    from jaxsparse.solvers.two_stage import cosamp, subspace_pursuit, two_stage
    from jaxsparse.solvers.vamp import vamp
    from jaxsparse.steps.status import Status
    from jaxsparse.steps.thresholding import hard_threshold, partial_hard_threshold, soft_threshold

    __version__: str
else:
    # `sklearn` needs an extra, so it stays out of `__all__`, where `import *` would fail on it.
    _SUBMODULES = (
        "extend",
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
        "choosing.choice": ("Choice", "choose_k"),
        "engine.kernel_report": ("uses_kernel",),
        "engine.solution": ("History", "Solution"),
        "solvers.lasso": ("lasso_path",),
        "steps.status": ("Status",),
        "steps.thresholding": ("hard_threshold", "partial_hard_threshold", "soft_threshold"),
    }

    def __getattr__(name: str) -> Any:
        if name == "__version__":
            return import_module("importlib.metadata").version(__name__)
        if name in _SUBMODULES:
            return import_module(f"{__name__}.{name}")
        for module, names in _MODULES.items():
            if name in names:
                return getattr(import_module(f"{__name__}.{module}"), name)
        if name in solvers.NAMES:
            return solvers.named(name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
