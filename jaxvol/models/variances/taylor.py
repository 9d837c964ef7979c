"""The forecasts of Taylor (1986) for stochastic volatility, whose logarithm is an AR(1)."""

import math
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np

from jaxvol._util.golden_section import best_decay
from jaxvol._util.ragged import autocorrelations, left_aligned
from jaxvol._util.typing import Floats
from jaxvol._util.validation import require_count
from jaxvol.models.distributions.base import Distribution
from jaxvol.models.distributions.normal import NORMAL_ABSOLUTE_MEAN
from jaxvol.models.parameters import Parameter, Params, Scalar
from jaxvol.models.variances.base import Presample, Variance
from jaxvol.models.variances.extras import FirstStepData

_DEFAULT_LAGS = 15


@dataclass(frozen=True)
class Taylor(Variance):
    """`m = level + (phi - theta) (|e| - level) + theta (m - level)`; `s = m / sqrt(2 / pi)`.

    This ARMA(1,1) has the autocorrelations `k phi^j`, which are fitted to the first `lags` of |e|.
    `level` is the mean of |e|.
    """

    lags: int = _DEFAULT_LAGS

    def __post_init__(self) -> None:
        require_count("lags", self.lags, minimum=2)

    def __str__(self) -> str:
        return "taylor" if self.lags == _DEFAULT_LAGS else f"taylor({self.lags})"

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (
            Parameter("level", domain=(0.0, math.inf), start=0.75, units=1),
            Parameter("k", 0.0, 0.99, domain=(-1.0, 1.0), start=0.2),
            # At 1 theta is 1 too, and the volatility would never move.
            Parameter("phi", 0.01, 0.999, domain=(0.0, 1.0), start=0.97),
            Parameter("theta", derived=True),
        )

    @property
    def first_step_parameters(self) -> tuple[str, ...]:
        return "level", "k", "phi"

    @property
    def min_nobs(self) -> int:
        return 2 * self.lags

    def derive(self, params: Params) -> Params:
        k, phi = params["k"], params["phi"]
        d = (1 + phi**2 * (1 - 2 * k)) / (2 * phi * (1 - k))
        return {"theta": 1 / (d + jnp.sqrt(d**2 - 1))}

    def initial(self, params: Params, dist: Distribution, presample: Presample) -> Scalar:
        return params["level"]

    def variance(self, params: Params, state: Scalar) -> Scalar:
        return (state / NORMAL_ABSOLUTE_MEAN) ** 2

    def update(self, params: Params, state: Scalar, residual: Scalar) -> Scalar:
        level, phi, theta = params["level"], params["phi"], params["theta"]
        return level + (phi - theta) * (abs(residual) - level) + theta * (state - level)

    def first_step(self, data: FirstStepData) -> dict[str, Floats]:
        """Fit `k phi^j` to the autocorrelations of |e| by least squares."""
        sizes, lengths = left_aligned(np.abs(data.residuals))
        observed = np.nan_to_num(autocorrelations(sizes, lengths, self.lags))
        _, height, decay, _ = self.parameters

        def curve(phi: Floats) -> tuple[Floats, Floats]:
            powers = phi[:, None] ** np.arange(1, self.lags + 1)
            k = np.clip(
                np.vecdot(powers, observed) / np.vecdot(powers, powers), height.lower, height.upper
            )
            errors = observed - k[:, None] * powers
            return k, np.vecdot(errors, errors)

        phi = best_decay(lambda phi: curve(phi)[1], decay.lower, decay.upper, len(sizes))
        return {"level": sizes.sum(axis=1) / lengths, "k": curve(phi)[0], "phi": phi}

    def fitted_autocorrelations(self, params: Params, lags: Floats) -> Floats:
        """Return the autocorrelations of |e| that the model implies."""
        return np.asarray(params["k"] * params["phi"] ** lags)

    def persistence(self, params: Params, dist: Distribution) -> Scalar:
        return params["phi"]

    def long_run_variance(self, params: Params, dist: Distribution) -> Scalar:
        return self.variance(params, params["level"])
