"""`CovarianceEstimator`: `fit_covariance` in the style of scikit-learn."""

import importlib
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxvol.data.dataset import Dataset
from jaxvol.models.model import Model
from jaxvol.multivariate.fitting import DEFAULT_MARGINS, fit_covariance
from jaxvol.multivariate.settings import Settings

_SETTINGS = ("model", "margins", "shrinkage", "likelihood", "dist", "decay", "min_obs")


def _base() -> Any:
    """skfolio accepts only subclasses of its own base, which is a scikit-learn estimator."""
    for module, name in ("skfolio.moments", "BaseCovariance"), ("sklearn.base", "BaseEstimator"):
        try:
            return getattr(importlib.import_module(module), name)
        except ImportError:
            continue
    return object


class CovarianceEstimator(_base()):  # type: ignore[misc]
    """`fit(X)` sets `covariance_`, as scikit-learn's estimators do. It serves as one of skfolio's.

    Args:
        model, margins, shrinkage, likelihood, dist, decay, min_obs: As in `fit_covariance`.
        horizon: `covariance_` is the forecast over so many periods divided by their number, so it
            is for one period, as an optimiser expects.

    Attributes:
        covariance_: An array in the order of the columns. An excluded series' entries are NaN.
        location_: The margins' forecast means.
        model_: The `Covariance`.

    Examples:
        >>> returns = np.random.default_rng(0).normal(size=(200, 3))
        >>> CovarianceEstimator("ccc", margins="constvar").fit(returns).covariance_.shape
        (3, 3)
    """

    # skfolio's base reads this.
    assume_centered = False

    def __init__(
        self,
        model: str = Settings.model,
        margins: Model | str = DEFAULT_MARGINS,
        shrinkage: str = Settings.shrinkage,
        likelihood: str = Settings.likelihood,
        dist: str = Settings.dist,
        decay: float = Settings.decay,
        min_obs: int = Settings.min_obs,
        horizon: int = 1,
    ) -> None:
        self.model, self.margins, self.shrinkage = model, margins, shrinkage
        self.likelihood, self.dist, self.decay = likelihood, dist, decay
        self.min_obs, self.horizon = min_obs, horizon

    def fit(self, X: Any, y: None = None) -> Self:
        """Fit to returns, and set `covariance_`, `location_` and `model_`.

        Args:
            X: Returns, dates x series, as in `jv.fit`.
            y: Ignored.

        Returns:
            This estimator.
        """
        settings = {name: getattr(self, name) for name in _SETTINGS}
        self.model_ = fit_covariance(X, **settings)
        margins, matrix = self.model_.margins, self.model_.covariance(self.horizon) / self.horizon
        names = pd.Index(list(margins))
        self.covariance_ = np.array(matrix.reindex(index=names, columns=names))
        means = margins[list(matrix.index)].forecast(self.horizon).mean.mean(axis=1)
        self.location_, self.n_features_in_ = np.array(means.reindex(names)), len(names)
        if all(isinstance(name, str) for name in names):
            self.feature_names_in_ = np.array(names, dtype=object)
        elif hasattr(self, "feature_names_in_"):
            del self.feature_names_in_
        return self

    def score(self, X_test: Any, y: None = None) -> float:
        """Return the mean normal log-likelihood of rows under `location_` and `covariance_`.

        This is the score of scikit-learn's estimators, which its searches maximise. Missing values
        and excluded series are left out.

        Args:
            X_test: Returns, dates x series, with the columns that were fitted.
            y: Ignored.

        Returns:
            The mean over the rows that have any return. Higher is better.

        Examples:
            >>> returns = np.random.default_rng(0).normal(size=(300, 2))
            >>> estimator = CovarianceEstimator("ccc", margins="constvar").fit(returns[:200])
            >>> round(estimator.score(returns[200:]))
            -3
        """
        from scipy.stats import multivariate_normal  # Slow to import.

        if not hasattr(self, "covariance_"):
            raise ValueError("This estimator has no covariance to score. Call fit first.")
        data = Dataset.of(X_test)
        self._require_fitted_columns(data.names)
        errors = data.values.T - self.location_
        patterns, pattern_of_row = np.unique(~np.isnan(errors), axis=0, return_inverse=True)
        logliks = []
        for number, known in enumerate(patterns):
            if known.any():
                density = multivariate_normal(cov=self.covariance_[np.ix_(known, known)])
                rows = errors[pattern_of_row.ravel() == number]
                logliks.append(np.atleast_1d(density.logpdf(rows[:, known])))
        if not logliks:
            raise ValueError("X_test has no returns of the fitted series. Give rows with some.")
        return float(np.concatenate(logliks).mean())

    def _require_fitted_columns(self, names: pd.Index) -> None:
        fitted = list(getattr(self, "feature_names_in_", names))
        are_named = all(isinstance(name, str) for name in names)
        if len(names) != self.n_features_in_ or (are_named and list(names) != fitted):
            raise ValueError(
                f"X_test must have the {self.n_features_in_:,} columns that were fitted, in the "
                "same order. Select those."
            )
