"""Groups, against plain NumPy readings of the block methods and the optimality conditions."""

import jax
import numpy as np
import pytest
from helpers import gaussian, problem, relative_error, slow_but_for

import jaxsparse as js

GREEDY = ["ost", "omp", "iht", "htp", "ompr", "cosamp", "subspace_pursuit"]
SIZES = [1, 2, 3, 4, 5, 3, 2, 4, 1, 5, 3, 3, 2, 2, 4, 4]


def grouped(seed=0, m=36, dtype=np.float64, noise=0.05):
    """Shuffled groups of unequal size with odd labels, of which three are in use."""
    rng = np.random.default_rng(seed)
    labels = rng.permutation(np.repeat(7 * np.arange(len(SIZES)) - 20, SIZES))
    A = gaussian(rng, (m, labels.size), dtype) + 0.3 * gaussian(rng, (m, 1), dtype)
    A /= np.linalg.norm(A, axis=0)
    x = gaussian(rng, labels.size, dtype) * np.isin(labels, [-6, 1, 22])
    return A, x, A @ x + noise * gaussian(rng, m, dtype), labels


def norms(z, labels):
    return np.array([np.linalg.norm(z[labels == label]) for label in np.unique(labels)])


def top(z, labels, count):
    return np.isin(labels, np.unique(labels)[np.argsort(-norms(z, labels))[:count]])


def fit(A, y, support):
    x = np.zeros(A.shape[1], A.dtype)
    x[support] = np.linalg.lstsq(A[:, support], y)[0]
    return x


def two_steps(name, A, y, labels, k):
    starts_full = name in ("ost", "htp", "ompr", "subspace_pursuit")
    x = fit(A, y, top(A.conj().T @ y, labels, k * starts_full))
    for _ in range(2 * (name != "ost")):
        c, used = A.conj().T @ (y - A @ x), x != 0
        if name == "omp":
            x = fit(A, y, used | top(c, labels, 1))
        elif name == "iht":
            x = (x + 0.5 * c) * top(x + 0.5 * c, labels, k)
        elif name in ("htp", "ompr"):
            allowed = used | top(c * ~used, labels, 1 if name == "ompr" else k)
            x = fit(A, y, top((x + c) * allowed, labels, k))
        elif name == "cosamp":
            wide = fit(A, y, used | top(c, labels, 2 * k))
            x = wide * top(wide, labels, k)
        else:
            new = fit(A, y, top(fit(A, y, used | top(c, labels, k)), labels, k))
            x = min(x, new, key=lambda x: np.linalg.norm(y - A @ x))
    return x


@pytest.mark.parametrize("name", slow_but_for("omp", "htp", among=GREEDY))
def test_steps_are_those_of_the_block_method(name, x64):
    options = {"step": 0.5} if name == "iht" else {}
    for seed in range(5):
        A, _, y, labels = grouped(seed, dtype=complex if name == "ompr" else float, noise=0.3)
        sizes = 10.0 ** np.random.default_rng(seed).uniform(-3, 3, labels.size)
        found = getattr(js, name)(
            A * sizes, y, 4, groups=labels, max_steps=2, iterate="last", **options
        )
        expected = two_steps(name, A, y, labels, 4)
        assert relative_error(found.x * sizes, expected) < 1e-9
        assert (found.support == (expected != 0)).all()


@pytest.mark.parametrize(
    "name", slow_but_for(among=["omp", "iht", "cosamp", "lasso", "basis_pursuit"])
)
def test_groups_of_one_atom_give_the_plain_answer(name, x64):
    A, _, y = problem(20, 30, 3, dtype=np.float64, noise=0.02)
    A[:, -1] = 0  # so that it can share a group, which keeps the call on the code for groups
    solve, size = getattr(js, name), 3 if name in GREEDY else 0.1
    for labels in (np.arange(30)[::-1], np.minimum(np.arange(30), 28)):
        assert relative_error(solve(A, y, size, groups=labels).x, solve(A, y, size).x) < 1e-3


@pytest.mark.parametrize(
    "options", [{}, pytest.param({"l2": 0.1, "nonnegative": True}, marks=pytest.mark.slow)]
)
def test_the_group_lasso_meets_its_optimality_conditions(options, x64):
    for seed in range(3):
        A, _, y, labels = grouped(seed)
        rng = np.random.default_rng(seed)
        A, lam = A * rng.uniform(0.3, 3, labels.size), rng.uniform(0.1, 0.5, len(SIZES))
        found = js.lasso(A, y, lam, groups=labels, **options)
        x, places = np.asarray(found.x), np.unique(labels, return_inverse=True)[1]
        c, sizes = A.T @ (y - A @ x) - options.get("l2", 0) * x, norms(x, labels)
        c = np.where(x == 0, np.maximum(c, 0), c) if options else c
        used = sizes[places] > 0
        assert found.ok and 0 < used.sum() < used.size
        np.testing.assert_allclose(
            c[used], (lam[places] * x)[used] / sizes[places][used], atol=1e-8
        )
        assert (norms(c, labels) <= lam + 1e-8).all()


@pytest.mark.parametrize("name", slow_but_for("htp", among=["htp", "basis_pursuit"]))
def test_groups_recover_what_single_atoms_do_not(name):
    signal = {"name": "blocks", "block_size": 8}
    rate = js.montecarlo.success_rate(
        name, jax.random.key(0), 100, 400, 32, 40, signal=signal, groups=8
    )
    assert rate.rate >= 0.8


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "size"), [("htp", 3), ("lasso", 0.2), ("basis_pursuit", 0.3), ("basis_pursuit", 0.0)]
)
def test_gradients_match_finite_differences(name, size, x64):
    A, _, y, labels = grouped(m=14)
    rng, options = np.random.default_rng(1), {} if name == "htp" else {"gap_tol": 1e-12}
    weights, d_A, d_y = (rng.standard_normal(shape) for shape in (labels.size, A.shape, y.size))

    def loss(t):
        return (
            getattr(js, name)(A + t * d_A, y + t * d_y, size, groups=labels, **options).x @ weights
        )

    assert relative_error(jax.grad(loss)(0.0), (loss(1e-5) - loss(-1e-5)) / 2e-5) < 1e-3


@pytest.mark.slow
def test_a_path_starts_where_the_first_group_enters(x64):
    A, _, y, labels = grouped()
    weights = np.sqrt(SIZES)
    lams, path = js.lasso_path(A, y, 5, groups=labels, weights=weights)
    assert lams[0] == pytest.approx((norms(A.T @ y, labels) / weights).max())
    assert relative_error(path.x[2], js.lasso(A, y, lams[2] * weights, groups=labels).x) < 1e-6


def test_errors():
    A, _, y, labels = grouped()
    for call, error, words in [
        (lambda: js.ols(A, y, 2, groups=labels), TypeError, "ols cannot take groups"),
        (lambda: js.vamp(A, y, groups=labels), TypeError, "vamp cannot take groups"),
        (lambda: js.reweighted_l1(A, y, groups=labels), TypeError, "cannot take groups"),
        (lambda: js.omp(A, y, 17, groups=labels), ValueError, "number of groups = 16"),
        (lambda: js.omp(A, y, 2, groups=labels[1:]), ValueError, "each of the 48 atoms"),
        (lambda: js.omp(A, y, 2, groups=labels / 2), TypeError, "integer label"),
        (lambda: js.omp(A, y, 2, groups=4, keep=[0]), ValueError, "only some atoms"),
        (lambda: js.lasso(A, y, np.arange(48), groups=4), ValueError, "each of the 12 groups"),
        (lambda: jax.jit(lambda g: js.omp(A, y, 2, groups=g))(labels), TypeError, "Groups.of"),
    ]:
        with pytest.raises(error, match=words):
            call()
