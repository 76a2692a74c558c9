"""Is this matrix good enough, and for what k? Coherence, isometry, and the limits of ℓ1."""

from jaxsparse.theory.acceleration import Agreement, index_agreement
from jaxsparse.theory.coherence import babel, coherence, erc, welch_bound
from jaxsparse.theory.dimension import intrinsic_dimension
from jaxsparse.theory.guarantees import Condition, Report, guarantees
from jaxsparse.theory.isometry import (
    Bounds,
    IHTSteps,
    Isometry,
    iht_steps,
    isometry_constants,
    rip_constant,
)
from jaxsparse.theory.rates import Convergence, convergence, ompr_steps
from jaxsparse.theory.transitions import l1_phase_transition, statistical_dimension

__all__ = [
    "Agreement",
    "Bounds",
    "Condition",
    "Convergence",
    "IHTSteps",
    "Isometry",
    "Report",
    "babel",
    "coherence",
    "convergence",
    "erc",
    "guarantees",
    "iht_steps",
    "index_agreement",
    "intrinsic_dimension",
    "isometry_constants",
    "l1_phase_transition",
    "ompr_steps",
    "rip_constant",
    "statistical_dimension",
    "welch_bound",
]
