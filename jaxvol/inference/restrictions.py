"""What a null hypothesis restricts in its alternative, which decides the ratio's distribution."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxvol.estimation.fitted_state import FittedState
from jaxvol.models import BetaT, ComponentGARCH, ConstantVariance, Normal, SkewT, StudentT
from jaxvol.models.parameters import Component
from jaxvol.models.variances.power import PowerVariance

# The normal lies at infinitely many degrees of freedom, just beyond the range of these.
_FAT_TAILED = (StudentT(), SkewT(), BetaT())
# These act only through alpha, so they are not identified where it is 0.
_NEWS_SHAPES = {"shift", "delta", "power"}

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
        return bool(_stems(alternative - null) & _NEWS_SHAPES)

    @property
    def normal_on_boundary(self) -> bool:
        return self.null.model.dist == Normal() and self.alternative.model.dist in _FAT_TAILED

    @property
    def integrated(self) -> bool:
        """Whether the null has a persistence of one, and the alternative is of another kind."""
        null, alternative = (each.model.variance for each in self._both)
        return null.always_integrated and not isinstance(alternative, type(null))

    @cached_property
    def irregularity(self) -> str | None:
        """Why the ratio is far from any chi-square distribution, if it is (Davies 1987)."""
        null, alternative = (each.model for each in self._both)
        parts = (null.dist, alternative.dist), (null.variance, alternative.variance)
        if any(larger.n_components > smaller.n_components for smaller, larger in parts):
            return f"An extra component or regime is {_UNIDENTIFIED}"
        if {"ar", "ma"} <= _stems(self._added):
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
        null, alternative = (each.model.variance for each in self._both)
        estimated = _estimated(self.alternative, alternative)
        if isinstance(alternative, ComponentGARCH) and not isinstance(null, ComponentGARCH):
            return True
        # Gamma is a slope of its own in GJR and EGARCH, but multiplies alpha in the power models.
        slopes = {"alpha"} if isinstance(alternative, PowerVariance) else {"alpha", "gamma"}
        has_slopes = "alpha" in _stems(set(self.null.model.param_names))
        homoskedastic = has_slopes and not slopes & _stems(_present(self.null))
        if homoskedastic or isinstance(null, ConstantVariance):
            return bool(_stems(estimated) - {"omega", *slopes})
        # Extra lags of both alpha and beta allow a common factor, as in ARMA.
        added = _stems(self._added & estimated)
        return "alpha" in added and bool(added & ({"beta", "gamma", "shift"} - slopes))


def _estimated(fitted: FittedState, part: Component) -> set[str]:
    names = {parameter.name for parameter in part.parameters if not parameter.derived}
    return names - set(fitted.estimator.fixed)


def _present(fitted: FittedState) -> set[str]:
    """Return the parameters' names, less those that are fixed at zero."""
    fixed = zip(fitted.estimator.fixed, fitted.estimates.fixed.T, strict=False)
    return set(fitted.model.param_names) - {name for name, values in fixed if np.any(values == 0)}


def _stems(names: set[str]) -> set[str]:
    return {name.partition("[")[0] for name in names}
