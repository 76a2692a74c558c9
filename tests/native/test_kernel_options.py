"""The kernels against their definitions, under mixes of the shared options."""

from itertools import combinations

import jax
import pytest
from cases import Case

pytestmark = pytest.mark.usefixtures("kernels")

MOMENTUM = (("step", 0.5), ("momentum", 0.2))
CASES = [
    Case("omp", "complex joint keep own history"),
    Case("omp", "nonnegative joint groups observed"),
    Case("omp", "nonnegative keep raw history"),
    Case("htp", "nonnegative whiten groups keep own x0"),
    Case("iht", "nonnegative joint raw x0"),
    Case("cosamp", "complex groups raw own"),
    Case("mp", "complex keep observed history"),
    Case("romp", "complex whiten raw observed"),
    Case("ost", "complex joint groups whiten history"),
    Case("ols", "complex keep whiten own"),
    Case("ompr", "complex joint groups keep observed x0 history", (("l", 2),)),
    Case("subspace_pursuit", "joint whiten raw keep"),
    Case("iht", "complex joint groups", MOMENTUM),
    Case("htp", "nonnegative joint"),
    Case("romp", "keep own", (("max_support", 5),)),
    Case("lasso", "keep own"),
    Case("basis_pursuit", "keep observed nonnegative"),
]


def slow(cases):
    return [pytest.param(case, marks=pytest.mark.slow) for case in cases]


def test_the_cases_hold_every_pair_of_options():
    options = {option for case in CASES for option in case.mix.split()}
    mixed = {pair for case in CASES for pair in combinations(sorted(case.mix.split()), 2)}
    impossible = {("complex", "nonnegative"), ("observed", "own")}
    assert len(options) == 11 and set(combinations(sorted(options), 2)) - mixed == impossible


@pytest.mark.parametrize("case", CASES[:3] + slow(CASES[3:]), ids=str)
def test_in_double_precision_every_problem_agrees(case):
    with jax.enable_x64(True):
        assert case.agreement(double=True).all()


@pytest.mark.parametrize("case", slow([*CASES[:2], *CASES[3:6], CASES[7]]), ids=str)
def test_in_single_precision_only_near_ties_differ(case):
    assert case.agreement(double=False).mean() >= 0.94
