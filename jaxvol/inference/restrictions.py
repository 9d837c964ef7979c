"""What a null hypothesis restricts in its alternative, which decides the ratio's distribution."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxvol.estimation.fitted_state import FittedState
from jaxvol.models.parameters import Component
from jaxvol.models.variances.base import defines

_UNIDENTIFIED = "not identified under the null"


@dataclass(frozen=True)
class Restrictions:
    null: FittedState
    alternative: FittedState

    @cached_property
    def df(self) -> int:
        return self.alternative.estimator.n_estimated - self.null.estimator.n_estimated

    @cached_property
    def on_mean(self) -> list[str]:
        """The parameters of the mean that only the alternative estimates."""
        null, alternative = (_estimated(each, each.model.mean) for each in self._both)
        return sorted(alternative - null)[: self.df]

    @cached_property
    def on_distribution(self) -> bool:
        """Whether the null says something of the innovations' distribution, as regimes do too."""
        null, alternative = (
            (each.model.dist, _estimated(each, each.model.dist)) for each in self._both
        )
        return null != alternative or any(e.model.variance.n_components > 1 for e in self._both)

    @property
    def on_news_shape(self) -> bool:
        """Whether the power or the shift of the news impact curve is restricted."""
        null, alternative = (_estimated(each, each.model.variance) for each in self._both)
        # These act only through the news' slope, so they are not identified where that is 0.
        return bool(self._roles(alternative - null) & {"shift", "power"})

    @property
    def normal_on_boundary(self) -> bool:
        """Whether the null is the normal, which lies just beyond the alternative's range."""
        return self.null.model.dist.is_normal and self.alternative.model.dist.has_normal_limit

    @property
    def integrated(self) -> bool:
        """Whether the null has a persistence of one, and the alternative is of another kind."""
        null, alternative = (each.model for each in self._both)
        is_alike = isinstance(alternative.variance, type(null.variance))
        return null.extras.always_integrated and not is_alike

    @cached_property
    def irregularity(self) -> str | None:
        """Why the ratio is far from any chi-square distribution, if it is (Davies 1987)."""
        null, alternative = (each.model for each in self._both)
        parts = (null.dist, alternative.dist), (null.variance, alternative.variance)
        if any(larger.n_components > smaller.n_components for smaller, larger in parts):
            return f"An extra component or regime is {_UNIDENTIFIED}"
        if null.has_prior or alternative.has_prior:
            return "Estimates under a prior do not maximise the likelihood"
        if any(defines(each.variance, "quasi_log_density") for each in (null, alternative)):
            return "The likelihood is a quasi-likelihood of the model's own"
        if self._added & {*alternative.mean.ar_names} and self._added & {
            *alternative.mean.ma_names
        }:
            return f"An extra pair of AR and MA roots may cancel, and is {_UNIDENTIFIED}"
        if self.integrated:
            return "The null has a unit root in the variance"
        if self._unidentified_variance:
            return f"Some of the variance's parameters are {_UNIDENTIFIED}"
        return None

    @property
    def _both(self) -> tuple[FittedState, FittedState]:
        return self.null, self.alternative

    @cached_property
    def _added(self) -> set[str]:
        return _present(self.alternative) - _present(self.null)

    @property
    def _unidentified_variance(self) -> bool:
        null, alternative = (each.model for each in self._both)
        estimated = _estimated(self.alternative, alternative.variance)
        if alternative.names_in_role("trend") and not null.names_in_role("trend"):
            return True
        slopes = set(null.names_in_role("news", "asymmetry"))
        without_news = null.names_in_role("news") and not slopes & _present(self.null)
        if without_news or (null.extras.ignores_returns and not null.variance_regressors):
            return bool(self._roles(estimated) - {"intercept", "news", "asymmetry"})
        # Extra lags of both alpha and beta allow a common factor, as in ARMA.
        added = self._roles(self._added & estimated)
        return "news" in added and bool(added & {"memory", "rotation", "shift"})

    def _roles(self, names: set[str]) -> set[str]:
        """Return the roles that these parameters have in the alternative."""
        return {p.role for p in self.alternative.model.parameters if p.name in names}


def _estimated(fitted: FittedState, part: Component) -> set[str]:
    names = {parameter.name for parameter in part.parameters if not parameter.derived}
    return names - {*fitted.estimator.fixed, *fitted.model.shape_names}


def _present(fitted: FittedState) -> set[str]:
    """Return the parameters' names, less those that are fixed at zero."""
    fixed = zip(fitted.estimator.fixed, fitted.estimates.fixed.T, strict=False)
    return set(fitted.model.param_names) - {name for name, values in fixed if np.any(values == 0)}
