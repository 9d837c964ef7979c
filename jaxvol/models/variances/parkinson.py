"""An autoregression in the log of the high-low range estimator of Parkinson (1980)."""

import math
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np

from jaxvol._util.ragged import left_aligned
from jaxvol._util.typing import Floats, Indices
from jaxvol._util.validation import require_count
from jaxvol.models.distributions.base import Distribution
from jaxvol.models.inputs import RANGE
from jaxvol.models.parameters import Parameter, Params, Scalar
from jaxvol.models.variances.base import Presample, Variance
from jaxvol.models.variances.extras import FirstStepData

# The root mean square of a Brownian motion's range, over its standard deviation.
RANGE_PER_VOLATILITY = math.sqrt(4 * math.log(2))

_MAX_LAGS_TRIED = 5
_MAX_LAGS = 60

Deviations = tuple[Scalar, ...]


@dataclass(frozen=True)
class Parkinson(Variance):
    """`s = scale exp(sum phi[i] (r[t-i] - range_mean))`, with r the log of the range's volatility.

    That volatility is `ln(high / low) / sqrt(4 ln 2)`. Its log is an autoregression with `p` lags
    and errors of size `range_sd`. `p` may be "bic" or "aic", which choose up to 5 for each series.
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
        state, variances = (one, *(0 * one,) * (len(self.slopes) - 1)), [0 * one]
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
