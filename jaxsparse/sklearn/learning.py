"""The transformer that learns its atoms."""

from typing import Any, Literal, Self

import jax
import numpy as np
from sklearn import base, utils
from sklearn.utils import validation

from jaxsparse import learn
from jaxsparse.basics import checks
from jaxsparse.sklearn.solving import DEFAULT_SHARE, FLOATS, coefficients_by


class DictionaryLearning(
    base.ClassNamePrefixFeaturesOutMixin, base.TransformerMixin, base.BaseEstimator
):
    """Learns atoms by `js.learn.dictionary`, and codes samples as it did while learning.

    Args:
        n_components: How many atoms. The default is the number of features.
        n_nonzero_coefs: k, for coding by `omp`. The default is a tenth of the features.
        alpha: If given, codes come from `lasso` with this as `lam`, as in scikit-learn's class.
        method: "online" or "ksvd".
        max_iter: The number of steps. None is the method's default.
        batch_size: How many samples are coded at once.
        dict_init: The atoms to start from, one in each row.

    Attributes:
        components_: An atom of unit norm in each row, so that samples ≈ codes · components_.
        error_: For each step, the squared error of its codes over the samples' energy, in dB.

    >>> X = [[3.0, 4.0], [-6.0, -8.0]]
    >>> abs(DictionaryLearning(1, 1, random_state=0).fit(X).components_).round(3).tolist()
    [[0.6, 0.8]]
    """

    def __init__(
        self,
        n_components: int | None = None,
        n_nonzero_coefs: int | None = None,
        *,
        alpha: float | None = None,
        method: Literal["online", "ksvd"] = "online",
        max_iter: int | None = None,
        batch_size: int | None = None,
        dict_init: Any = None,
        random_state: Any = None,
        verbose: bool = False,
    ) -> None:
        self.n_components, self.n_nonzero_coefs, self.alpha = n_components, n_nonzero_coefs, alpha
        self.method, self.max_iter, self.batch_size = method, max_iter, batch_size
        self.dict_init, self.random_state, self.verbose = dict_init, random_state, verbose

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn `components_` from the rows of X."""
        X = validation.validate_data(self, X, dtype=FLOATS)
        start = None if self.dict_init is None else validation.check_array(self.dict_init).T
        n = self.n_components
        if n is None:
            n = X.shape[1] if start is None else start.shape[1]
        n = checks.static_integer("n_components", n, 1)
        for name in ("n_nonzero_coefs", "max_iter"):
            if getattr(self, name) is not None:
                checks.static_integer(name, getattr(self, name), 1)
        if self.alpha is not None:
            checks.real_number("alpha", self.alpha, zero_allowed=False)
        if start is not None and start.shape != (X.shape[1], n):
            raise ValueError(
                f"dict_init must have shape {n, X.shape[1]}, but has shape {start.T.shape}"
            )
        if self.alpha is not None and self.n_nonzero_coefs is not None:
            raise ValueError("pass n_nonzero_coefs for omp or alpha for the lasso, but not both")
        seed = utils.check_random_state(self.random_state).randint(2**31 - 1)
        with jax.enable_x64(True):
            A, log = learn.dictionary(
                X,
                n,
                self._sparsity(n),
                key=jax.random.key(seed),
                lam=self.alpha,
                method=self.method,
                start=start,
                steps=self.max_iter,
                batch_size=self.batch_size,
                progress=bool(self.verbose),
            )
        self.components_, self.error_ = np.array(A).T, log.loss
        self.n_components_ = self._n_features_out = n
        self.n_iter_ = len(log.loss)
        return self

    def transform(self, X: Any) -> np.ndarray:
        """The codes, of shape (samples, atoms)."""
        validation.check_is_fitted(self)
        X = validation.validate_data(self, X, reset=False, dtype=FLOATS)
        A = self.components_.T.astype(X.dtype)
        if self.alpha is None:
            return coefficients_by("omp", A, X, self._sparsity(self.n_components_), None)[0]
        return coefficients_by("lasso", A, X, None, {"lam": self.alpha})[0]

    def inverse_transform(self, X: Any) -> np.ndarray:
        """The samples that these codes stand for."""
        validation.check_is_fitted(self)
        return validation.check_array(X) @ self.components_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _sparsity(self, n: int) -> int | None:
        if self.alpha is not None:
            return None
        if self.n_nonzero_coefs is None:
            return min(max(int(DEFAULT_SHARE * self.n_features_in_), 1), n)
        return min(self.n_nonzero_coefs, self.n_features_in_, n)
