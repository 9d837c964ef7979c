"""`CovarianceEstimator`: `fit_covariance` in the style of scikit-learn."""

import importlib
import inspect
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxvol.models.model import Model
from jaxvol.multivariate.fitting import DEFAULT_MARGINS, fit_covariance
from jaxvol.multivariate.settings import Settings


class _Parameters:
    """What scikit-learn's `clone` and searches need, where it is not installed."""

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        return {name: getattr(self, name) for name in inspect.signature(type(self)).parameters}

    def set_params(self, **params: Any) -> Self:
        for name in params.keys() - self.get_params().keys():
            raise ValueError(f"There is no parameter {name!r}.")
        vars(self).update(params)
        return self


def _base() -> Any:
    """skfolio accepts only subclasses of its own base, which is a scikit-learn estimator."""
    for module, name in ("skfolio.moments", "BaseCovariance"), ("sklearn.base", "BaseEstimator"):
        try:
            return getattr(importlib.import_module(module), name)
        except ImportError:
            continue
    return _Parameters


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
        """Fit to returns, as in `jv.fit`. `y` is ignored."""
        settings = {
            name: value for name, value in self.get_params(False).items() if name != "horizon"
        }
        self.model_ = fit_covariance(X, **settings)
        margins, matrix = self.model_.margins, self.model_.covariance(self.horizon) / self.horizon
        names = pd.Index(list(margins))
        self.covariance_ = np.array(matrix.reindex(index=names, columns=names))
        means = margins[list(matrix.index)].forecast(self.horizon).mean.mean(axis=1)
        self.location_, self.n_features_in_ = np.array(means.reindex(names)), len(names)
        if all(isinstance(name, str) for name in names):
            self.feature_names_in_ = np.array(names, dtype=object)
        return self
