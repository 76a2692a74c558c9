"""Choosing k from the data."""

import numpy as np
import pytest
import scipy.sparse
from helpers import problem

import jaxsparse as js
from jaxsparse.choosing import chance


@pytest.mark.parametrize("snr_db", [20, 40, None])
def test_k_is_within_one_and_noise_gets_none(snr_db):
    A, X, _ = problem(100, 400, 10, batch=(60,))
    clean, noise = np.sign(X) @ A.T, np.random.default_rng(1).standard_normal((60, 100))
    Y = noise if snr_db is None else clean + noise * clean.std() * 10 ** (-snr_db / 20)
    choice = js.choose_k(A, Y)
    assert (abs(choice.k - (0 if snr_db is None else 10)) <= 1).mean() >= 0.9
    assert (choice.significant == bool(snr_db)).mean() >= 0.9 and choice.solution.ok.all()
    assert (choice.solution.mask.sum(axis=1) == choice.k).all()


def test_the_chance_is_that_of_a_simulation():
    rng = np.random.default_rng(0)
    noise = rng.standard_normal((200_000, 9)) ** 2
    as_good = (noise[:, 2:].sum(axis=1) / noise.sum(axis=1) <= 0.4).mean()
    found = chance.log_chances(np.array([1, 0.9, 0.4]), 9, 6, np.dtype(float))[2]
    assert np.exp(found) == pytest.approx(15 * as_good, rel=0.05)


@pytest.mark.slow
def test_kept_atoms_gaps_complex_data_and_a_sparse_matrix():
    A, x, y = problem(40, 60, 4, dtype=np.complex64)
    observed, spare = np.arange(40) % 5 > 0, np.flatnonzero(x == 0)[:2]
    given = scipy.sparse.csr_array(A * 10.0 ** np.linspace(-3, 3, 60))
    choice = js.choose_k(given, np.where(observed, 1e9 * y, np.nan), keep=spare, observed=observed)
    assert choice.k == 6 and np.isnan(choice.scores[:2]).all()
    assert set(np.flatnonzero(choice.solution.support)) == {*spare, *np.flatnonzero(x)}
