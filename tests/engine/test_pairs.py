"""Options that arrived separately work together, or refuse clearly."""

from functools import partial
from itertools import combinations

import jax
import numpy as np
import pytest
from helpers import problem, relative_error

import jaxsparse as js
from jaxsparse.solvers import NAMES, WITHOUT_K

A = problem(60, 80, 0)[0]
X = np.zeros(80, np.float32)
X[[6, 7, 30, 31, 52, 53]] = 1.0, -1.2, 0.9, 1.1, -1.0, 1.3
OBSERVED = np.random.default_rng(0).random((2, 60)) < 0.9
OPTIONS = {
    "whiten": lambda: {"whiten": True},
    "observed": lambda: {"observed": OBSERVED},
    "groups": lambda: {"groups": np.arange(80) // 2},
    "keep": lambda: {"keep": [30, 31]},
    "search": lambda: {"search": js.search.Pool(A)},
    "schedule": lambda: {"step": [0.7, 0.5], "momentum": [0.1, 0.0]},
}
PAIRS = list(combinations(OPTIONS, 2))
CLASHES = [("whiten", "search"), ("observed", "search"), ("groups", "search")]
TAKERS = {
    "whiten": set(NAMES) - {"lasso", "basis_pursuit", "reweighted_l1", "irls"},
    "groups": {"ost", "omp", "somp", "iht", "htp", "ompr", "cosamp", "two_stage"}
    | {"subspace_pursuit", "lasso", "basis_pursuit"},
    "search": set(NAMES) - set(WITHOUT_K),
    "schedule": {"iht", "htp", "ompr"},
}


def takes(name, pair):
    return pair not in CLASHES and all(name in TAKERS.get(option, NAMES) for option in pair)


def solve(name, pair):
    options = OPTIONS[pair[0]]() | OPTIONS[pair[1]]()
    Y = np.stack([A @ X, -2 * A @ X])
    if "observed" in pair:
        options["observed"] = OBSERVED[0] if name == "somp" else OBSERVED
        Y = np.where(options["observed"], Y, np.nan)
    size = (
        [1e-4] if name == "lasso" else [] if name in WITHOUT_K else [3 if "groups" in pair else 6]
    )
    return getattr(js, name)(A, Y, *size, **options)


@pytest.mark.parametrize("pair", PAIRS, ids="+".join)
def test_every_solver_accepts_a_pair_or_names_what_it_refuses(pair):
    for name in NAMES:
        if takes(name, pair):
            if name != "reweighted_l1":  # whose rounds take long to trace
                assert jax.eval_shape(partial(solve, name, pair)).status.shape == (2,)
        else:
            with pytest.raises(
                (TypeError, ValueError), match="|".join([*pair, "step", "momentum"])
            ):
                solve(name, pair)


def some_solvers(pair):
    """`htp`, and another that changes from pair to pair."""
    others = [name for name in NAMES if takes(name, pair) and name not in ("htp", "ost")]
    return ["htp", others[7 * PAIRS.index(pair) % len(others)]] if others else []


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "pair"), [(name, pair) for pair in PAIRS for name in some_solvers(pair)], ids=str
)
def test_a_pair_recovers(name, pair):
    found = solve(name, pair)
    assert found.ok.all() and relative_error(found.x, np.stack([X, -2 * X])) < 1e-3
