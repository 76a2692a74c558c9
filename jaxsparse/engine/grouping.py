"""Which solvers take the options `groups` and `joint`."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxsparse.basics import checks
from jaxsparse.steps.groups import Groups


def refusal(solver: str, option: str = "groups") -> TypeError:
    return TypeError(
        f"{solver} cannot take {option}; ost, omp, somp, iht, htp, ompr, cosamp, two_stage, "
        "subspace_pursuit, lasso and basis_pursuit can, and so can an Algorithm with takes_groups"
    )


def partition(solver: str, takes_groups: bool, groups: Any, n: int) -> Groups | None:
    """None also for groups of one atom each, which need no work."""
    if groups is None:
        return None
    if not takes_groups:
        raise refusal(solver)
    found = Groups.of(groups, n)
    return None if found.count == n else found


def is_joint(solver: str, takes_groups: bool, joint: Any) -> bool:
    if checks.flag("joint", joint) and not takes_groups:
        raise refusal(solver, "joint")
    return bool(joint)


def across_channels(groups: Groups | None, n: int) -> Groups:
    """An atom's coefficients in all channels enter and leave together, as a group's do."""
    atoms: Any = np.arange(n, dtype=np.int32)
    return replace(groups or Groups(atoms, (1,) * n), joint=True)
