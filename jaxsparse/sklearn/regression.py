"""The regressors."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, Self

import jax
import numpy as np
import scipy.sparse
from sklearn import base
from sklearn.model_selection import check_cv
from sklearn.utils import validation

from jaxsparse import solvers
from jaxsparse.basics import checks
from jaxsparse.sklearn.samples import Samples, sample_weights
from jaxsparse.sklearn.solving import DEFAULT_SHARE, FLOATS, Options, coefficients_by
from jaxsparse.solvers.lasso import lasso_path

_MOST_DENSE_ENTRIES = 2**22  # up to which a sparse X is made dense, as that is faster


class _Linear(base.MultiOutputMixin, base.RegressorMixin, base.BaseEstimator):
    solver: str
    fit_intercept: bool
    coef_: np.ndarray
    n_iter_: Any

    def predict(self, X: Any) -> np.ndarray:
        """X · `coef_` + `intercept_`."""
        validation.check_is_fitted(self)
        X = validation.validate_data(self, X, reset=False, accept_sparse="csr", dtype=FLOATS)
        return X @ self.coef_.T + self.intercept_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _checked(self, X: Any, y: Any, sample_weight: Any) -> Samples:
        X, y = validation.validate_data(
            self, X, y, accept_sparse="csr", multi_output=True, y_numeric=True, dtype=FLOATS
        )
        small = X.shape[0] * X.shape[1] <= _MOST_DENSE_ENTRIES
        if scipy.sparse.issparse(X) and (small or self.solver == "vamp"):
            X = X.toarray()
        y = validation.check_array(y, ensure_2d=False, dtype=X.dtype)
        checks.flag("fit_intercept", self.fit_intercept)
        return Samples(X, y, sample_weights(sample_weight, len(y)))

    def _problem(self, samples: Samples, given: Options) -> tuple[Any, np.ndarray, dict[str, Any]]:
        """A, the targets as rows, and the solver's options."""
        options, X = dict(given or {}), samples.X
        if self.solver == "omp" and self.fit_intercept and not scipy.sparse.issparse(X):
            norms = np.sqrt(samples.weights @ X**2)
            if np.allclose(norms, 1, atol=1e-4):  # as scikit-learn's OMP runs
                options.setdefault("normalize", False)
        with jax.enable_x64(True):
            return *samples.problem(self.fit_intercept), options

    def _fit(self, samples: Samples, k: int | None, options: Options) -> Self:
        A, targets, options = self._problem(samples, options)
        coefficients, steps = coefficients_by(self.solver, A, targets, k, options)
        x_mean, y_mean = samples.means(self.fit_intercept)
        offsets = (y_mean - coefficients @ x_mean).astype(samples.X.dtype)
        if samples.y.ndim == 1:
            coefficients, offsets, steps = coefficients[0], offsets[0], int(steps[0])  # type: ignore[assignment]
        self.coef_, self.n_iter_ = coefficients, steps
        self.intercept_ = offsets if self.fit_intercept else 0.0
        return self


class SparseRegressor(_Linear):
    """Linear regression with few non-zero coefficients, by any of the solvers.

    Args:
        solver: A solver's name. "somp" gives all targets one support.
        n_nonzero_coefs: k, for solvers that take one. The default is a tenth of the features,
            unless the solver can stop by a tolerance in `solver_options`.
        fit_intercept: Whether to centre X and y first.
        solver_options: Keywords for the solver. "lasso" defaults to a `lam` of 1% of the least
            that gives all zeros.

    Attributes:
        coef_: Of shape (features,), or (targets, features).
        intercept_: One for each target.
        n_iter_: The solver's steps.

    >>> X = np.random.default_rng(0).standard_normal((30, 8))
    >>> model = SparseRegressor(n_nonzero_coefs=2).fit(X, 3 * X[:, 1] - X[:, 6] + 5)
    >>> np.flatnonzero(model.coef_).tolist(), round(float(model.intercept_), 9)
    ([1, 6], 5.0)
    """

    def __init__(
        self,
        solver: str = "omp",
        n_nonzero_coefs: int | None = None,
        fit_intercept: bool = True,
        solver_options: Options = None,
    ) -> None:
        self.solver, self.n_nonzero_coefs = solver, n_nonzero_coefs
        self.fit_intercept, self.solver_options = fit_intercept, solver_options

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit one target, or one in each column of y. A weight of 2 counts a sample twice."""
        samples = self._checked(X, y, sample_weight)
        return self._fit(samples, self.n_nonzero_coefs, self.solver_options)


class SparseRegressorCV(_Linear):
    """`SparseRegressor` with k or lam chosen by cross-validation, from one path in each fold.

    Args:
        solver: "omp", "ols" or "somp", whose answer for one k is a step towards the next; or
            "lasso".
        max_nonzero_coefs: The largest k to try. The default is a tenth of the features, and 10
            at least.
        cv: Folds, as in `sklearn.model_selection.check_cv`.
        fit_intercept: Whether to centre X and y first.
        lams: For "lasso", the penalties or a count of them, as in `lasso_path`. They are for all
            the data, and a fold gets its share of each, and of any `l2`.
        solver_options: Further keywords for the solver.

    Attributes:
        n_nonzero_coefs_: The k of least mean squared error, with which all the data is fitted.
        lam_: For "lasso" instead the best penalty, out of `lams_`.
        mse_path_: That error for k = 1, 2, … or each penalty in each fold, of shape (k, folds).
    """

    def __init__(
        self,
        solver: str = "omp",
        max_nonzero_coefs: int | None = None,
        cv: Any = 5,
        fit_intercept: bool = True,
        *,
        lams: Any = 100,
        solver_options: Options = None,
    ) -> None:
        self.solver, self.max_nonzero_coefs = solver, max_nonzero_coefs
        self.cv, self.fit_intercept = cv, fit_intercept
        self.lams, self.solver_options = lams, solver_options

    def fit(self, X: Any, y: Any, groups: Any = None, sample_weight: Any = None) -> Self:
        """Choose k or lam, and fit. `groups` goes to the folds."""
        samples = self._checked(X, y, sample_weight)
        checks.choice("solver", self.solver, ("omp", "ols", "somp", "lasso"))
        folds = list(check_cv(self.cv).split(samples.X, samples.y, groups))
        path: Callable[[Samples], Any]
        if not all(samples.weights[train].any() for train, _ in folds):
            raise ValueError(
                "a fold has no sample of non-zero weight to train on; shuffle the folds"
            )
        if self.solver == "lasso":
            self.lams_ = self._penalties(samples)
            path = partial(self._along_penalties, samples.weights.sum())
        else:
            most = self.max_nonzero_coefs
            if most is None:
                most = max(10, int(DEFAULT_SHARE * samples.X.shape[1]))
            most = checks.static_integer("max_nonzero_coefs", most, 1)
            most = min(most, samples.X.shape[1], *(len(train) for train, _ in folds))
            path = partial(self._along_steps, most)
        errors = [self._errors(path, *map(samples.chosen, fold)) for fold in folds]
        self.mse_path_ = np.transpose(errors)
        best = int(np.nanmean(self.mse_path_, axis=1).argmin())
        if self.solver == "lasso":
            self.lam_ = float(self.lams_[best])
            options = dict(self.solver_options or {})
            weights = options.pop("weights", None)  # which the path has, and one lasso takes in lam
            lam = self.lam_ * (1 if weights is None else np.asarray(weights))
            return self._fit(samples, None, options | {"lam": lam})
        self.n_nonzero_coefs_ = best + 1
        return self._fit(samples, self.n_nonzero_coefs_, self.solver_options)

    def _penalties(self, samples: Samples) -> np.ndarray:
        A, targets, options = self._problem(samples, self.solver_options)
        with jax.enable_x64(True):  # with no steps, since only the penalties are wanted
            return np.array(lasso_path(A, targets, self.lams, **options | {"max_steps": 0})[0])

    def _along_penalties(self, total_weight: float, train: Samples) -> np.ndarray:
        A, targets, options = self._problem(train, self.solver_options)
        share = train.weights.sum() / total_weight
        lams, options["l2"] = share * self.lams_, share * options.get("l2", 0.0)
        return np.array(lasso_path(A, targets, lams, **options)[1].x).swapaxes(0, 1)

    def _along_steps(self, k: int, train: Samples) -> Iterator[Any]:
        A, targets, options = self._problem(train, self.solver_options)
        path = solvers.named(self.solver)(A, targets, k, history=True, **options).history
        for indices, values in zip(*jax.device_get((path.indices, path.values)), strict=True):
            where = (np.indices(indices.shape)[0].ravel(), indices.ravel())
            yield scipy.sparse.csr_array((values.ravel(), where), (len(indices), A.shape[1]))

    def _errors(self, path: Callable[..., Any], train: Samples, test: Samples) -> np.ndarray:
        """`path` gives, for each target, a row of coefficients for each candidate."""
        with jax.enable_x64(True):
            candidates = list(path(train))
        x_mean, y_mean = train.means(self.fit_intercept)
        errors = []
        for x, truth in zip(candidates, (test.targets - y_mean).T, strict=True):
            fitted = x @ test.X.T
            fitted = fitted.toarray() if scipy.sparse.issparse(fitted) else fitted
            errors.append((fitted - (x @ x_mean)[:, None] - truth) ** 2 @ test.weights)
        return np.mean(errors, axis=0) / (test.weights.sum() or np.nan)
