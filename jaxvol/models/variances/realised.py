"""Variances that read a measure beside the return: realised GARCH, and the high-low range."""

import math
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np

from jaxvol._util.ragged import left_aligned
from jaxvol._util.typing import Floats, Indices
from jaxvol._util.validation import require_count
from jaxvol.models.distributions.base import Distribution
from jaxvol.models.inputs import RANGE, REALISED
from jaxvol.models.parameters import LagOrder, Parameter, Params, Scalar, Start, as_lags
from jaxvol.models.variances.base import Presample, Variance
from jaxvol.models.variances.extras import FirstStepData
from jaxvol.models.variances.lagged import LaggedVariance, LagState, betas, gammas, split_evenly

_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
# Beyond this, z^2 in a log variance would make one outlier explode the filter.
_MAX_IMPUTED_Z = 5.0
# Sums of the gammas and the betas, the mean log variance, and sigma_u.
_STARTS = (
    ((0.4, 0.56, -0.3, 0.5), (0.25, 0.7, -0.2, 0.75), (0.12, 0.86, -0.2, 0.8)),
    ((0.3, 0.3, -0.1, 1.0),),
    ((0.03, 0.965, -0.2, 1.0),),
)


@dataclass(frozen=True, init=False)
class RealGARCH(LaggedVariance):
    """The log-linear realised GARCH of Hansen, Huang and Shek (2012).

    `ln h = omega + sum gamma[j] ln x[t-j] + sum beta[i] ln h[t-i]`, for a realised measure x.

    The measurement equation is `ln x = xi + phi ln h + tau[1] z + tau[2] (z^2 - 1) + u`, where u is
    normal with standard deviation `sigma_u`. A missing ln x is replaced by its mean given z.

    Args:
        p: The number of lagged measures, or a list of their lags.
        q: The number of lagged variances, or a list of their lags.

    Examples:
        >>> print(*(parameter.name for parameter in RealGARCH().parameters))
        omega gamma[1] beta[1] xi phi tau[1] tau[2] sigma_u
    """

    term = "realgarch"
    inputs = (REALISED,)
    measurement_parameters = ("xi", "phi", "tau[1]", "tau[2]", "sigma_u")
    exponential = True
    _suits_float32 = True
    _start_groups = _STARTS

    def __init__(self, p: LagOrder = 1, q: LagOrder = 1) -> None:
        super().__init__(as_lags("p", p, minimum=1), q)

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        # The logarithm keeps the variance positive, and a second beta is often negative.
        lowest = 0.0 if len(self.q) == 1 else -math.inf
        return (
            Parameter("omega", role="intercept"),
            *gammas(self.p),
            *betas(self.q, lowest),
            *map(Parameter, self.measurement_parameters[:-1]),
            Parameter("sigma_u", 1e-4, domain=(0.0, math.inf), reciprocal=True),
        )

    def to_level(self, params: Params, variance: Scalar) -> Scalar:
        return jnp.log(variance)

    def to_variance(self, params: Params, level: Scalar) -> Scalar:
        return jnp.exp(level)

    def _expected_measure(
        self, params: Params, residual: Scalar, level: Scalar, *, bounded: bool = False
    ) -> Scalar:
        z = residual * jnp.exp(-0.5 * level)
        z = jnp.clip(z, -_MAX_IMPUTED_Z, _MAX_IMPUTED_Z) if bounded else z
        leverage = params["tau[1]"] * z + params["tau[2]"] * (z**2 - 1)
        return params["xi"] + params["phi"] * level + leverage

    def observe(
        self, params: Params, state: LagState, residual: Scalar, inputs: Params
    ) -> LagState:
        measure = jnp.log(inputs[REALISED])
        return self._advance(params, state, lambda lag: params[f"gamma[{lag}]"] * measure)

    def measurement_density(
        self, params: Params, state: LagState, residual: Scalar, inputs: Params
    ) -> Scalar:
        error = jnp.log(inputs[REALISED]) - self._expected_measure(params, residual, state[0])
        sigma = params["sigma_u"]
        return -0.5 * (error / sigma) ** 2 - jnp.log(sigma) - _LOG_ROOT_TWO_PI

    def draw_inputs(
        self, params: Params, state: LagState, residual: Scalar, noises: Params
    ) -> Params:
        error = params["sigma_u"] * noises[REALISED]
        return {REALISED: jnp.exp(self._expected_measure(params, residual, state[0]) + error)}

    def news(self, params: Params, lag: int, residual: Scalar, level: Scalar) -> Scalar:
        return params[f"gamma[{lag}]"] * self._expected_measure(
            params, residual, level, bounded=True
        )

    def expected_news(self, params: Params, dist: Distribution, lag: int, level: Scalar) -> Scalar:
        return params[f"gamma[{lag}]"] * (params["xi"] + params["phi"] * level)

    def presample_news(
        self, params: Params, dist: Distribution, lag: int, presample: Presample
    ) -> Scalar:
        return self.expected_news(params, dist, lag, jnp.log(presample.variance))

    def news_slope(self, params: Params, dist: Distribution, lag: int) -> Scalar:
        return params[f"gamma[{lag}]"] * params["phi"]

    def rescale(self, params: Params, scale: Scalar) -> Params:
        shift = 2 * jnp.log(scale)
        return {
            "omega": params["omega"] + shift * (1 - self.beta_sum(params)),
            "xi": params["xi"] - shift * params["phi"],
        }

    def centre_inputs(self, params: Params, log_means: Params) -> Params:
        total = sum(params[f"gamma[{lag}]"] for lag in self.p)
        return {"omega": total * log_means[REALISED], "xi": -log_means[REALISED]}

    @property
    def without_gaps(self) -> "RealGARCH | None":
        return _CompleteRealGARCH(self.p, self.q) if type(self) is RealGARCH else None

    def forecasts_exactly(self, dist: Distribution) -> bool:
        return dist.is_normal

    def forecast_factors(self, params: Params, horizon: int, power: int = 1) -> Scalar:
        """Multiply the moment-generating functions of the future shocks to ln x, for normal z."""
        weights = power * self._impulse(params, "gamma", horizon, feedback=params["phi"])
        linear, square = weights * params["tau[1]"], weights * params["tau[2]"]
        room = 1 - 2 * square
        with np.errstate(all="ignore"):
            of_z = np.where(room <= 0, np.inf, (linear**2 / room - np.log(room)) / 2 - square)
        return np.exp(np.cumsum(of_z + (weights * params["sigma_u"]) ** 2 / 2, axis=0))

    def _start(self, *point: float) -> Start:
        gamma, beta, level, sigma = point
        return {
            "omega": level * (1 - beta if self.q else 1),
            **split_evenly("gamma", self.p[:1], gamma),
            **split_evenly("beta", self.q[:1], beta),
            **{"xi": -level, "phi": 1.0, "tau[1]": -0.05, "tau[2]": 0.05, "sigma_u": sigma},
        }


class _CompleteRealGARCH(RealGARCH):
    """With nothing to impute, the state depends on omega, gamma and beta alone."""

    may_lack_inputs = False


# An autoregression in the log of the high-low range estimator of Parkinson (1980).

# The root mean square of a Brownian motion's range, over its standard deviation.
RANGE_PER_VOLATILITY = math.sqrt(4 * math.log(2))

_MAX_LAGS_TRIED = 5
_MAX_LAGS = 60

Deviations = tuple[Scalar, ...]


@dataclass(frozen=True)
class Parkinson(Variance):
    """An autoregression in the high-low range estimator of Parkinson (1980).

    `s = scale exp(sum phi[i] (r[t-i] - range_mean))`, with r the log of the range's volatility.

    That volatility is `ln(high / low) / sqrt(4 ln 2)`. Its log is an autoregression with errors of
    size `range_sd`.

    Args:
        p: The number of lags, or "bic" or "aic", which choose up to 5 for each series.

    Examples:
        >>> print(*(parameter.name for parameter in Parkinson(2).parameters))
        scale range_mean phi[1] phi[2] range_sd
    """

    p: int | str = "bic"

    inputs = (RANGE,)

    def __post_init__(self) -> None:
        if isinstance(self.p, str):
            if self.p not in ("aic", "bic"):
                raise ValueError(f"p must be a number of lags, 'aic' or 'bic', not {self.p!r}.")
        elif require_count("p", self.p) > _MAX_LAGS:
            raise ValueError(f"p is {self.p}: keep to {_MAX_LAGS} lags or less.")

    def __str__(self) -> str:
        return f"parkinson({self.p})"

    @property
    def slopes(self) -> tuple[str, ...]:
        count = _MAX_LAGS_TRIED if isinstance(self.p, str) else self.p
        return tuple(f"phi[{lag}]" for lag in range(1, count + 1))

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (
            Parameter("scale", 1e-6, domain=(0.0, math.inf), start=0.9, units=1),
            Parameter("range_mean"),
            *map(Parameter, self.slopes),
            Parameter("range_sd"),
        )

    @property
    def first_step_parameters(self) -> tuple[str, ...]:
        return "range_mean", *self.slopes, "range_sd"

    @property
    def optional(self) -> tuple[str, ...]:
        return self.slopes if isinstance(self.p, str) else ()

    @property
    def min_nobs(self) -> int:
        return 20 + 5 * len(self.slopes)

    def initial(self, params: Params, dist: Distribution, presample: Presample) -> Deviations:
        return (0.0,) * len(self.slopes)

    def variance(self, params: Params, state: Deviations) -> Scalar:
        return params["scale"] ** 2 * jnp.exp(2 * self._expected(params, state))

    def update(self, params: Params, state: Deviations, residual: Scalar) -> Deviations:
        return state

    def observe(
        self, params: Params, state: Deviations, residual: Scalar, inputs: Params
    ) -> Deviations:
        latest = jnp.log(inputs[RANGE] / RANGE_PER_VOLATILITY) - params["range_mean"]
        return latest, *state[:-1]

    def draw_inputs(
        self, params: Params, state: Deviations, residual: Scalar, noises: Params
    ) -> Params:
        deviation = self._expected(params, state) + params["range_sd"] * noises[RANGE]
        return {RANGE: RANGE_PER_VOLATILITY * jnp.exp(params["range_mean"] + deviation)}

    def expected_update(self, params: Params, dist: Distribution, state: Deviations) -> Deviations:
        return self._expected(params, state), *state[:-1]

    def forecast_factors(self, params: Params, horizon: int, power: int = 1) -> Scalar:
        one = np.ones_like(params["range_sd"])
        zero = np.zeros_like(one)
        state, variances = (one,) + (zero,) * (len(self.slopes) - 1), [zero]
        for _ in range(horizon - 1):
            state = (self._expected(params, state), *state[:-1])
            variances.append(variances[-1] + state[0] ** 2)
        return np.exp(2 * (power * params["range_sd"]) ** 2 * np.array(variances))

    def persistence(self, params: Params, dist: Distribution) -> Scalar:
        return sum(params[name] for name in self.slopes)

    def long_run_variance(self, params: Params, dist: Distribution) -> Scalar:
        return params["scale"] ** 2

    def first_step(self, data: FirstStepData) -> dict[str, Floats]:
        """Fit the autoregression by least squares, on the days that have a range."""
        residuals, inputs, _ = data
        ranges = np.where(np.isnan(residuals) | (inputs[:, :, -1] == 0), np.nan, inputs[:, :, -1])
        logs, lengths = left_aligned(np.log(ranges / RANGE_PER_VOLATILITY))
        max_order = len(self.slopes)
        orders = np.full(len(logs), max_order)
        if isinstance(self.p, str):
            # Every order is scored on the same observations.
            nobs = lengths - max_order
            penalty = np.log(nobs) if self.p == "bic" else 2.0
            fits = (_autoregression(logs, lengths, p, max_order) for p in range(max_order + 1))
            spreads = [each[:, -1] for each in fits]
            orders = np.argmin(
                [2 * nobs * np.log(sd) + p * penalty for p, sd in enumerate(spreads)], 0
            )
        estimates = np.zeros((len(logs), max_order + 2))
        for p in np.unique(orders):
            rows = np.flatnonzero(orders == p)
            estimates[rows[:, None], [*range(p + 1), -1]] = _autoregression(
                logs[rows], lengths[rows], p, p
            )
        return dict(zip(self.first_step_parameters, estimates.T, strict=True))

    def _expected(self, params: Params, state: Deviations) -> Scalar:
        return sum(params[name] * past for name, past in zip(self.slopes, state, strict=True))


def _autoregression(aligned: Floats, lengths: Indices, p: int, hold_back: int) -> Floats:
    """Return series x (the process's mean, p slopes, the errors' size), by least squares."""
    centre = aligned.sum(axis=1) / lengths
    rows = np.arange(hold_back, aligned.shape[1])
    live = rows < lengths[:, None]
    target, *lagged = ((aligned[:, rows - lag] - centre[:, None]) * live for lag in range(p + 1))
    design = np.stack([live, *lagged], axis=1, dtype=np.float64)
    moments = np.einsum("nit,nt->ni", design, target)
    inverse = np.linalg.pinv(np.nan_to_num(design @ design.mT), hermitian=True)
    fitted = np.einsum("nij,nj->ni", inverse, moments)
    errors = target - np.einsum("nit,ni->nt", design, fitted)
    mean = centre + fitted[:, 0] / (1 - fitted[:, 1:].sum(axis=1))
    return np.column_stack(
        [mean, fitted[:, 1:], np.sqrt(np.vecdot(errors, errors) / live.sum(axis=1))]
    )
