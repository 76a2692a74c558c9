"""Which solvers take the option `groups`."""

from typing import Any

from jaxsparse.steps.groups import Groups


def refusal(solver: str) -> TypeError:
    return TypeError(
        f"{solver} cannot take groups; ost, omp, somp, iht, htp, ompr, cosamp, two_stage, "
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
