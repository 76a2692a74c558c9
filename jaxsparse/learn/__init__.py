"""Solvers unrolled into networks, whose step sizes are learned end to end."""

from jaxsparse.learn.relaxation import relaxed_hard_threshold
from jaxsparse.learn.storage import load, save
from jaxsparse.learn.training import Log, fit, nmse_db
from jaxsparse.learn.unrolled import Unrolled

__all__ = ["Log", "Unrolled", "fit", "load", "nmse_db", "relaxed_hard_threshold", "save"]
