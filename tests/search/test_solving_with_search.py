"""Solvers with an index, against the plain solvers."""

import jax
import numpy as np
import pytest
from helpers import SOLVERS, bodies, gaussian, problem, relative_error, true_residual_norm
from search.test_search import BUILDERS

import jaxsparse as js
from jaxsparse.search import Pool, SignScan

KINDS = list(BUILDERS)
PAIRS = [*zip([*SOLVERS, "somp"], 4 * KINDS, strict=False), ("ompr", "lsh"), ("cosamp", "dci")]


@pytest.mark.parametrize(
    ("name", "kind"),
    [*PAIRS[:4], *(pytest.param(*pair, marks=pytest.mark.slow) for pair in PAIRS[4:])],
)
def test_with_every_atom_a_candidate_the_answer_is_exact(name, kind, x64):
    A, _, ys = problem(24, 70, 6, dtype=np.float64, batch=(3,), noise=0.05)
    A = A * np.linspace(0, 5, 70)
    index = BUILDERS[kind](A, candidates=70)
    plain, searched = (getattr(js, name)(A, ys, 6, max_steps=12, search=s) for s in (None, index))
    np.testing.assert_allclose(searched.x, plain.x, atol=1e-9)
    np.testing.assert_array_equal(searched.status, plain.status)


@pytest.mark.parametrize(
    ("name", "kind"), [("omp", "lsh"), ("cosamp", "sign_scan"), ("htp", "dci")]
)
def test_too_few_candidates_give_no_duplicate_or_padding(name, kind):
    A, _, ys = problem(24, 70, 8, batch=(20,))
    solution = getattr(js, name)(A, ys, 8, search=BUILDERS[kind](A, candidates=2))
    for indices, mask, values in zip(solution.indices, solution.mask, solution.values, strict=True):
        atoms = np.asarray(indices)[np.asarray(mask)]
        assert len(set(atoms)) == len(atoms) == np.count_nonzero(values) and (atoms < 70).all()
    np.testing.assert_allclose(
        solution.residual_norm, true_residual_norm(A, ys, solution), 1e-3, 1e-5
    )


@pytest.mark.parametrize("name", ["iht", "htp", "subspace_pursuit"])
def test_a_pool_stops_only_where_the_plain_solver_would(name, x64):
    A, _, ys = problem(40, 300, 6, dtype=np.complex128, batch=(10,), noise=0.05)
    solver = getattr(js, name)
    pooled = solver(A, ys, 6, search=Pool(A, candidates=20), iterate="last")
    assert pooled.ok.all()
    np.testing.assert_allclose(
        solver(A, ys, 6, x0=pooled.x, max_steps=1, iterate="last").x, pooled.x, atol=1e-9
    )


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_omp_with_a_pool_is_plain_omp(dtype, x64):
    for seed in range(30):
        rng = np.random.default_rng(seed)
        A = gaussian(rng, (48, 300), dtype)
        A = [
            A,
            A.cumsum(axis=1),
            A + 3,
            A[:, rng.integers(150, size=300)],
            A * rng.random(300) ** 4,
        ][seed % 5]
        y = A[:, :12] @ gaussian(rng, 12, dtype) + [0, 0.01, 3][seed % 3] * gaussian(rng, 48, dtype)
        plain, pooled = (js.omp(A, y, 40, search=s) for s in (None, Pool(A, candidates=30)))
        np.testing.assert_allclose(A[:, pooled.indices], A[:, plain.indices])
        np.testing.assert_allclose(pooled.values, plain.values, 1e-6, 1e-8)
        assert (pooled.status, pooled.num_steps) == (plain.status, plain.num_steps)


def test_omp_on_a_large_matrix(both_paths):
    from sklearn.linear_model import orthogonal_mp

    A, _, y = problem(256, 2**15, 20, noise=0.01)
    expected = orthogonal_mp(A, y, n_nonzero_coefs=40)
    np.testing.assert_allclose(js.omp(A, y, 40).x, expected, atol=1e-4)


@pytest.mark.parametrize("kind", ["lsh", "dci", "sign_scan"])
def test_a_step_makes_nothing_of_the_size_of_a(kind):
    m, n = 16, 1009
    A, _, y = problem(m, n, 2)
    index = BUILDERS[kind](A, candidates=50)

    def sizes(jaxpr, in_loop):
        for equation in jaxpr.eqns:
            inner = bodies(equation)
            for body in inner:
                yield from sizes(body, in_loop or equation.primitive.name == "while")
            if in_loop and not inner:
                reads_all = equation.primitive.name not in ("gather", "dynamic_slice")
                yield from (v.aval.size for v in equation.outvars + equation.invars * reads_all)

    traced = jax.make_jaxpr(lambda index, y: js.ompr(A, y, 2, search=index).values)(index, y)
    seen = set(sizes(traced.jaxpr, False))
    assert m in seen and m * n not in seen
    assert any(size % n == 0 for size in seen if size) == (kind == "sign_scan")


def test_under_jit_vmap_and_grad_with_other_options():
    A, x, ys = problem(64, 200, 4, batch=(3,))
    index = SignScan(A, candidates=60)

    @jax.jit
    def solve(A, ys, index):
        def one(y):
            return js.omp(A, (1 + 1j) * y, 6, search=index, keep=[0], normalize=False).x.real

        found, pullback = jax.vjp(jax.vmap(one), ys)
        return found, pullback(found)[0]

    found, gradient = solve(A, ys, index)
    assert relative_error(found, x) < 1e-5
    np.testing.assert_allclose((gradient * ys).sum(), (x**2).sum(), 1e-4)  # x is linear in y
    assert np.isnan(solve(A[::-1], ys, index)[0]).all()


def test_a_gradient_in_a_without_jit():
    A, _, y = problem(12, 20, 2)
    plain, searched = (
        jax.grad(lambda A, s=s: js.htp(A, y, 2, search=s).x.sum())(A) for s in (None, Pool(A))
    )
    assert abs(plain).max() > 0.1
    np.testing.assert_allclose(searched, plain, atol=1e-5)


def test_a_pool_for_nonnegative_omp_holds_positive_matches():
    A = np.eye(4)
    solution = js.omp(A, [1, -5, -4, -3], 1, nonnegative=True, search=Pool(A, candidates=1))
    assert solution.x.tolist() == [1, 0, 0, 0]
