"""The likelihood ratio under a quasi-likelihood: a weighted sum of chi-squares (Kent 1982).

The weights are the eigenvalues of the sandwich covariance over the inverse Hessian. Restrictions on
the mean take theirs from the alternative's covariances. Those on the variance share one (Francq and
Zakoian 2009), which is far less noisy: the variance of the score of the innovations' scale over its
information. For a Gaussian likelihood that is (kurtosis - 1) / 2.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxvol._util.linalg import diagonal_scale, invert_definite, outer
from jaxvol._util.typing import Floats, Scalars
from jaxvol.estimation.covariances import COVARIANCE_KINDS
from jaxvol.estimation.estimates import Estimates
from jaxvol.estimation.filtering import period_shape
from jaxvol.estimation.fitted_state import FittedState
from jaxvol.inference.restrictions import Restrictions
from jaxvol.models.model import Model
from jaxvol.models.parameters import Params
from jaxvol_kernels import Order, Panel, Stage

# A smaller weight is taken as 1, so that a well-specified model keeps the textbook p-value. It is
# mostly sampling error, and would move the size of a 5% test by about one point.
_MIN_WEIGHT = 1.1
# A Bartlett-type correction for tests of a power or a shift, which weak ARCH effects barely
# identify. Both constants were chosen by simulation: the greatest excess of the ratio at one degree
# of freedom, and the strength of the ARCH effects at which it has halved.
_MAX_EXCESS, _HALVING_STRENGTH = 0.8, 50.0


class ScaledChiSquare(NamedTuple):
    """For each series, the ratio over `scale` is about chi-square with `df` degrees of freedom."""

    scale: Floats
    df: Floats


def null_distribution(
    restrictions: Restrictions, null: Callable[[], FittedState], alternative: Estimates
) -> ScaledChiSquare:
    """Match two moments of the weighted sum (Satterthwaite 1946), for the fits or their refits.

    `null` is called only if its residuals are needed, since its data may lie on a device.
    """
    n_mean = len(restrictions.on_mean)
    counts = np.array([n_mean, restrictions.df - n_mean])
    weights = np.ones((2, len(alternative.params)))
    if uses_sandwich(restrictions):
        weights[0] = _sandwich_weight(restrictions, alternative)
    if counts[1] and not restrictions.on_distribution:
        weights[1] = _scale_weight(null())
    weights = np.where(weights > _MIN_WEIGHT, weights, 1.0)
    if counts[1] and restrictions.on_news_shape:
        excess = _MAX_EXCESS / np.sqrt(counts[1])
        weights[1] *= 1 + excess / (1 + _arch_strength(null()) / _HALVING_STRENGTH)
    total, squares = counts @ weights, counts @ weights**2
    return ScaledChiSquare(squares / total, total**2 / squares)


def uses_sandwich(restrictions: Restrictions) -> bool:
    """Return whether the alternative's covariances are needed, and mean something."""
    unweighted = restrictions.on_distribution or restrictions.irregularity
    return bool(restrictions.on_mean) and not unweighted


def _sandwich_weight(restrictions: Restrictions, alternative: Estimates) -> Floats:
    """Return the mean eigenvalue for the mean's restrictions, or NaN without a covariance."""
    names = restrictions.on_mean
    columns = [restrictions.alternative.model.param_names.index(name) for name in names]
    blocks = alternative.covariances[:, :, columns][:, :, :, columns]
    sandwich, hessian = (blocks[:, COVARIANCE_KINDS.index(kind)] for kind in ("robust", "hessian"))
    with np.errstate(all="ignore"):
        scale = diagonal_scale(hessian)
        inverse, definite = invert_definite(hessian / outer(scale, scale))
        trace = np.einsum("nij,nji->n", sandwich / outer(scale, scale), inverse)
    return np.where(definite, trace / len(names), np.nan)


@dataclass(frozen=True)
class _ScaleLikelihood:
    """That of standardised residuals, in their log scale. The constants are the fit's estimates."""

    model: Model

    def stages(self) -> tuple[Stage, ...]:
        return (Stage(self._start, self._step),)

    def _start(self, params: Scalars, constants: Scalars, _: None) -> tuple[Any, tuple[()]]:
        return (params[0], self.model.named(constants)), ()

    def _step(self, context: tuple[Any, Params], state: Any, row: Scalars) -> tuple[Any, Scalars]:
        log_scale, params = context
        params = {**params, **dict(zip(self.model.shape_names, row[1:], strict=True))}
        log_density = self.model.dist.log_density(params, row[0] * jnp.exp(-log_scale))
        return state, (log_density - log_scale,)


def _scale_weight(fitted: FittedState) -> Floats:
    z, params = fitted.std_residuals, fitted.estimates.params
    known = np.isfinite(z)
    lengths, weights = known.sum(axis=1), np.full(len(z), np.nan)
    if (rows := lengths > 0).any():
        shapes = fitted.outputs(period_shape) if fitted.model.shape_names else ()
        columns = np.column_stack([values[known] for values in (z, *shapes)])
        panel = Panel.packed(columns, lengths[rows], params[rows])
        at, engine = np.zeros((len(panel), 1)), fitted.estimator.engine
        totals = engine.totals(_ScaleLikelihood(fitted.model), at, panel, Order.SCORES)
        variance = totals.scores[:, 0, 0] - totals.gradient[:, 0] ** 2 / panel.lengths
        with np.errstate(all="ignore"):
            weights[rows] = variance / -totals.hessian[:, 0, 0]
    return weights


def _arch_strength(fitted: FittedState) -> Floats:
    """Return the weighted Gaussian ratio of the fitted volatility against a constant one."""
    known = np.isfinite(fitted.std_residuals)
    nobs = known.sum(axis=1)

    def mean(values: Floats) -> Floats:
        return values.sum(axis=1, where=known) / nobs

    with np.errstate(all="ignore"):
        squares, variances = fitted.std_residuals**2, fitted.paths.volatility**2
        gain = np.log(mean(squares * variances) / mean(squares)) - mean(np.log(variances))
        kurtosis = mean(squares**2) / mean(squares) ** 2
        return np.maximum(nobs * gain, 0) / np.maximum((kurtosis - 1) / 2, 1)
