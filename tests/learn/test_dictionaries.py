import jax
import numpy as np
import pytest
import scipy.sparse
from helpers import problem, relative_error
from matplotlib.figure import Figure

import jaxsparse as js
from jaxsparse.learn.dictionaries import ksvd

slow = pytest.mark.slow


def planted(dtype=np.float32, noise=0.0):
    """The synthetic experiment of the K-SVD paper."""
    A, _, Y = problem(20, 50, 3, dtype=dtype, batch=(1500,), noise=noise)
    return A, Y


def learned(Y, n=50, seed=0, **options):
    return js.learn.dictionary(Y, n, key=jax.random.key(seed), progress=False, **options)


def share_found(A, truth):
    return (abs(truth.conj().T @ np.asarray(A)).max(axis=1) > 0.99).mean()


@pytest.mark.parametrize(
    "options",
    [
        {"k": 3},
        pytest.param({"k": 3, "method": "ksvd"}, marks=slow),
        pytest.param({"k": 5, "atol": 0.3}, marks=slow),
        pytest.param({"lam": 0.2}, marks=slow),
    ],
)
def test_a_planted_dictionary_is_found(options):
    truth, Y = planted(noise=0.02)
    A, log = learned(Y, **options)
    assert share_found(A, truth) >= 0.9 and log.loss[-1] < log.loss[0]
    np.testing.assert_allclose(np.linalg.norm(A, axis=0), 1, rtol=1e-5)


def test_an_atom_that_is_only_faint_stays():
    truth, X, _ = problem(20, 50, 3, batch=(1500,))
    X[:, 0] *= 0.5
    assert share_found(learned(X @ truth.T, k=3, start=truth)[0], truth) == 1


@slow
def test_complex_signals_with_gaps():
    truth, Y = planted(np.complex64)
    observed = np.random.default_rng(0).random(Y.shape) < 0.8
    A, _ = learned(np.where(observed, Y, np.nan), k=3, observed=observed)
    assert share_found(A, truth) >= 0.9


def test_the_key_decides_and_the_scale_does_not():
    Y = planted()[1].astype(float)
    first, again, other = (
        learned(Y * s, k=3, seed=seed, steps=3)[0] for s, seed in [(1, 0), (2.0**300, 0), (1, 1)]
    )
    assert (first == again).all() and relative_error(first, other) > 0.1


def test_unused_and_duplicated_atoms_are_replaced():
    truth, Y = planted()
    Y[:, 0], start = 0, truth * (np.arange(20) > 0)[:, None]
    start[:, 1], start[:, 2] = start[:, 0], np.eye(20)[0]
    A, log = learned(Y, k=3, start=start, steps=1, method="ksvd")
    assert log.replaced.tolist() == [2] and abs(A[0]).max() == 0
    assert abs(A.T @ A - np.eye(50)).max() < 0.99


@slow
def test_a_pass_of_ksvd_takes_the_svds_of_the_paper(x64):
    A, X, Y = problem(8, 6, 2, dtype=np.float64, batch=(1000,), noise=0.1)
    codes = scipy.sparse.csc_array(X)
    found, _ = ksvd.updated(
        A, ksvd.Terms(codes.indptr, codes.indices, codes.data), Y - X @ A.T, None
    )
    for j in range(6):
        users = X[:, j] != 0
        errors = (Y - X @ A.T + np.outer(X[:, j], A[:, j]))[users]
        atom = np.linalg.svd(errors, full_matrices=False)[2][0]
        A[:, j] = atom * np.sign(atom @ A[:, j])
        X[users, j] = errors @ A[:, j]
    assert relative_error(found, A) < 1e-7


def test_errors():
    Y = planted()[1]
    for signals, options, error, words in [
        (Y, {}, TypeError, "needs k"),
        (Y, {"k": 3, "lam": 1}, TypeError, "lam alone"),
        (Y, {"k": 21}, ValueError, "from 1 to"),
        (Y[0], {"k": 3}, ValueError, "each row"),
        (0 * Y, {"k": 3}, ValueError, "nothing to learn"),
        (np.where(Y > 2, np.nan, Y), {"k": 3}, ValueError, "observed"),
        (Y, {"k": 3, "start": np.ones((50, 20))}, ValueError, r"\(20, 50\)"),
        (Y, {"k": 3, "method": "k-svd"}, ValueError, "did you mean 'ksvd'"),
    ]:
        with pytest.raises(error, match=words):
            learned(signals, **options)


def test_patches_are_sliding_windows_and_average_back():
    image = np.random.default_rng(0).standard_normal((5, 7, 3)).astype(np.float32)
    patches = js.operators.Patches(image.shape, (2, 3, 3))
    windows = np.lib.stride_tricks.sliding_window_view(image, (2, 3, 3)).reshape(20, 18)
    assert (patches.extract(image) == windows).all()
    assert relative_error(patches.average(windows), image) < 1e-6
    covers = patches.rmv(np.ones(360))
    assert relative_error(patches.column_norms() ** 2, covers) < 1e-6 and covers.max() == 6


def test_the_dct_dictionary_has_exact_zeros_and_draws_as_a_mosaic():
    A = np.asarray(js.operators.overcomplete_dct((8, 8), 256))
    wave = np.cos(np.pi * 8 * np.arange(8) / 16).round()
    np.testing.assert_array_equal(A[:, 8] == 0, np.tile(wave, 8) == 0)
    mosaic = js.plot.atoms(A, ax=Figure().subplots()).images[0].get_array()
    assert mosaic.shape == (143, 143)
    np.testing.assert_allclose(mosaic[0, 72:80], 0.5 + wave / 2, atol=1e-6)
