"""The estimators, against scikit-learn's own."""

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from helpers import problem, slow_but_for
from sklearn import decomposition, linear_model
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from jaxsparse.sklearn import DictionaryLearning, SparseCoder, SparseRegressor, SparseRegressorCV

X, W, Y = problem(60, 24, 3, dtype=np.float64, batch=(2,), noise=0.02)


@pytest.mark.parametrize(
    "estimator",
    [
        SparseRegressor(),
        SparseCoder(),
        pytest.param(DictionaryLearning(3, max_iter=2), marks=pytest.mark.slow),
    ],
    ids=repr,
)
def test_scikit_learns_checks(estimator):
    check_estimator(estimator, on_skip=None)


@pytest.mark.parametrize("fit_intercept", [False, True])
def test_it_gives_scikit_learns_coefficients_in_float64(fit_intercept):
    shifted = (X + np.linspace(0, 0.2, 24)) / np.linalg.norm(X + np.linspace(0, 0.2, 24), axis=0)
    ours, theirs = (
        kind(n_nonzero_coefs=9, fit_intercept=fit_intercept).fit(shifted, Y.T + 1)
        for kind in (SparseRegressor, linear_model.OrthogonalMatchingPursuit)
    )
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-11)
    np.testing.assert_allclose(ours.intercept_, theirs.intercept_, atol=1e-11)
    assert not jax.config.jax_enable_x64


@pytest.mark.parametrize("name", slow_but_for("omp", "htp", "lasso", "basis_pursuit", "vamp"))
def test_every_solver(name):
    model = SparseRegressor(name, 6).fit(X, Y.T + 5)
    assert model.coef_.shape == W.shape and model.score(X, Y.T + 5) > 0.9


def test_a_pipeline_a_grid_and_a_constant_column():
    frame = pd.DataFrame(X).add_prefix("f").assign(constant=0.1)
    steps = make_pipeline(StandardScaler().set_output(transform="pandas"), SparseRegressor())
    search = GridSearchCV(steps, {"sparseregressor__n_nonzero_coefs": [1, 3]}, cv=2).fit(
        frame, Y[0]
    )
    model = search.best_estimator_[-1]
    assert list(model.feature_names_in_[model.coef_ != 0]) == [
        f"f{j}" for j in np.flatnonzero(W[0])
    ]
    assert SparseRegressor(n_nonzero_coefs=25).fit(frame, Y[0]).coef_[-1] == 0


def test_the_path_gives_the_errors_of_separate_solves():
    model = SparseRegressorCV(max_nonzero_coefs=5, cv=3).fit(X, Y.T)
    for k in (2, 5):
        scores = cross_val_score(
            SparseRegressor("omp", k), X, Y.T, cv=3, scoring="neg_mean_squared_error"
        )
        np.testing.assert_allclose(model.mse_path_[k - 1], -scores)
    assert model.n_nonzero_coefs_ == 3 and ((model.coef_ != 0) == (W != 0)).all()


def test_the_coder():
    theirs = decomposition.SparseCoder(X.T, transform_n_nonzero_coefs=5).transform(Y)
    coder = SparseCoder(X.T, n_nonzero_coefs=5)
    np.testing.assert_allclose(coder.transform(Y), theirs, atol=1e-11)
    np.testing.assert_allclose(coder.inverse_transform(theirs), theirs @ X.T)
    with pytest.raises(ValueError, match="in each row"):
        SparseCoder(X).fit(Y)
    with pytest.warns(ConvergenceWarning, match="MAX_STEPS on 2 of 2"):
        SparseCoder(X.T, solver_options={"max_steps": 1}).transform(Y)


@pytest.mark.parametrize("offset", [1e4, 1e6, 4e6])
def test_a_feature_with_a_large_offset_is_no_constant(offset):
    Z = np.random.default_rng(0).standard_normal((100, 20))
    features, target = (Z + offset * (np.arange(20) == 4)).astype("f"), 3 * Z[:, 4] + Z[:, 6]
    exact = np.linalg.lstsq(
        np.c_[features[:, [4, 6]].astype(float) - [offset, 0], np.ones(100)], target
    )[0]
    model = SparseRegressor(n_nonzero_coefs=2).fit(features, target)
    np.testing.assert_allclose(model.coef_[[4, 6]], exact[:2], rtol=1e-4)


@pytest.mark.parametrize("stays_sparse", [False, True])
def test_weights_and_sparse_features_give_scikit_learns_lasso(stays_sparse, monkeypatch):
    if stays_sparse:
        monkeypatch.setattr("jaxsparse.sklearn.regression._MOST_DENSE_ENTRIES", 0)
    features = scipy.sparse.csr_array(np.c_[np.maximum(X, 0), np.full(60, 0.1)])
    weights = np.arange(60) % 4
    ours = SparseRegressor("lasso", solver_options={"lam": 0.02}).fit(features, Y[0] + 3, weights)
    theirs = linear_model.Lasso(0.02 / weights.sum(), tol=1e-13, max_iter=10**5)
    theirs.fit(features.toarray(), Y[0] + 3, weights)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-8)
    np.testing.assert_allclose(ours.predict(features), theirs.predict(features), atol=1e-8)
    repeated = (np.repeat(v, weights, axis=0) for v in (features.toarray(), Y[0]))
    np.testing.assert_allclose(
        SparseRegressor("omp", 5).fit(features, Y[0], weights).coef_,
        SparseRegressor("omp", 5).fit(*repeated).coef_,
        atol=1e-10,
    )


def test_the_lasso_is_cross_validated_as_scikit_learns_is():
    weights = 1.0 + np.arange(60) % 3
    ours = SparseRegressorCV("lasso", cv=3, lams=20).fit(X, Y[0], sample_weight=weights)
    theirs = linear_model.LassoCV(alphas=ours.lams_ / weights.sum(), cv=3, tol=1e-12)
    theirs.fit(X, Y[0], sample_weight=weights)
    np.testing.assert_allclose(ours.mse_path_, theirs.mse_path_, rtol=1e-6)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-8)
    assert ours.lams_[-1] < ours.lam_ < ours.lams_[0]


def test_a_fold_gets_its_share_of_l2_and_needs_some_weight():
    ours = SparseRegressorCV("lasso", cv=2, lams=[0.06], solver_options={"l2": 0.54}).fit(X, Y[0])
    theirs = linear_model.ElasticNetCV(alphas=[0.01], l1_ratio=0.1, cv=2, tol=1e-12).fit(X, Y[0])
    np.testing.assert_allclose(ours.mse_path_.ravel(), theirs.mse_path_.ravel(), rtol=1e-6)
    with pytest.raises(ValueError, match="a fold has no sample"):
        SparseRegressorCV("lasso", cv=2).fit(X, Y[0], sample_weight=np.arange(60) < 30)


@pytest.mark.slow
def test_learned_atoms_code_unseen_samples():
    samples = problem(20, 30, 2, dtype=np.float64, batch=(900,))[2]
    model = DictionaryLearning(30, 2, random_state=0).fit(samples[:800])
    codes = model.transform(samples[800:])
    errors = np.linalg.norm(model.inverse_transform(codes) - samples[800:], axis=1)
    assert (codes != 0).sum(axis=1).max() == 2 and np.median(errors) < 0.05


def test_weights_reach_the_last_fit_of_a_cross_validated_lasso():
    weights = np.where(W[0] == W[0][W[0] != 0][0], 1e6, 1.0)
    model = SparseRegressorCV("lasso", lams=5, solver_options={"weights": weights}).fit(X, Y[0])
    assert model.coef_.any() and not model.coef_[weights > 1].any()
