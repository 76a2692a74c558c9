"""The solvers as scikit-learn estimators. Float64 data gets float64, whatever JAX's mode."""

from jaxsparse.basics.extras import needed

needed("sklearn", "scikit-learn", "jaxsparse.sklearn")

from jaxsparse.sklearn.coding import SparseCoder  # noqa: E402
from jaxsparse.sklearn.learning import DictionaryLearning  # noqa: E402
from jaxsparse.sklearn.regression import SparseRegressor, SparseRegressorCV  # noqa: E402

__all__ = ["DictionaryLearning", "SparseCoder", "SparseRegressor", "SparseRegressorCV"]
