"""How much rounding to allow for. Each number counts epsilons of the size that it names.

The CPU kernels use the same numbers.
"""

import numpy as np
from numpy.typing import DTypeLike

__all__ = ["CORRELATION", "DRIFT", "FITTED_COEFFICIENT", "RANK_CUTOFF", "STEP", "UNIT_PRODUCT"]

# What a step computes

CORRELATION = 2
"""The error in a residual, or in its correlation with a unit atom. In epsilons of ‖y‖."""

UNIT_PRODUCT = 4
"""The error in the product of two unit vectors."""

STEP = 2
"""A move of a coefficient that is no move. In epsilons of the largest one, or of ‖y‖."""

FITTED_COEFFICIENT = 4
"""A coefficient of a well-conditioned fit that stands for zero. In epsilons of ‖y‖."""

RANK_CUTOFF = 16
"""A direction that is too short to count. In epsilons of the longest one."""

# What is kept up to date by subtraction, and so loses digits

UPDATED_ENERGY = 64
"""The error in a squared norm from which squares were subtracted. In epsilons of the first."""

DRIFT = 32
"""How far a residual may move from y − Ax as steps update it. In epsilons of ‖y‖."""

# Operators

TRANSFORM = 8
"""The error of a fast transform. In epsilons of its typical output."""

FILTER_NORM = 1000
"""A column norm that is lost in the FFT of a convolution. In epsilons of the kernel's peak."""

# Checks on an answer

GOAL_MARGIN = 4
"""How far below the tolerance the loop aims. In epsilons of ‖y‖."""

FIT_SLOPE = 64
"""An atom's correlation with the residual of a fit on it. In epsilons of the fit's terms."""

STALLED_SLOPE = 8
"""The same where an iteration has stalled near a fit. In square roots of epsilon, of ‖y‖."""

LINEAR_SOLVE = 1000
"""The residual at which a system on unit atoms counts as solved. In epsilons of its terms."""


def default_gap_tol(dtype: DTypeLike) -> float:
    """The relative duality gap at which a convex solver stops."""
    return float(np.finfo(dtype).eps) ** (2 / 3)
