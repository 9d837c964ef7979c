"""Moving averages of past residuals: a rolling window, the EWMA, and Taylor's forecasts."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import ClassVar

import jax.numpy as jnp
import numpy as np

from jaxvol._util.golden_section import best_decay
from jaxvol._util.ragged import autocorrelations, left_aligned
from jaxvol._util.typing import Floats
from jaxvol._util.validation import require_count
from jaxvol.models.distributions.base import Distribution
from jaxvol.models.distributions.normal import NORMAL_ABSOLUTE_MEAN
from jaxvol.models.parameters import Parameter, Params, Scalar, Start
from jaxvol.models.variances.base import Presample, Variance
from jaxvol.models.variances.extras import FirstStepData

_MAX_WINDOW = 2_000
_MAX_IN_REGISTERS = 512


class _Average(Variance):
    """Its weights sum to one and it has no intercept, so it is the same in any units."""

    always_integrated: ClassVar[bool] = True

    def rescale(self, params: Params, scale: Scalar) -> Params:
        return {}

    def persistence(self, params: Params, dist: Distribution) -> Scalar:
        return 1.0

    def long_run_variance(self, params: Params, dist: Distribution) -> Scalar:
        return math.inf


@dataclass(frozen=True)
class Window(_Average):
    """The mean of the last `n` squared residuals.

    The state holds what the observations so far contribute to each of the next n variances.

    Args:
        n: The length of the window, in periods.

    Examples:
        >>> str(Window(60))
        'window(60)'
    """

    n: int = 20

    def __post_init__(self) -> None:
        if require_count("n", self.n) > _MAX_WINDOW:
            raise ValueError(f"n is {self.n}: keep the window to {_MAX_WINDOW} or less.")

    def __str__(self) -> str:
        return f"window({self.n})"

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (Parameter("length", derived=True),)

    @property
    def convolves(self) -> bool:
        return self.n > _MAX_IN_REGISTERS

    @property
    def min_nobs(self) -> int:
        return self.n + 1

    def derive(self, params: Params) -> Params:
        return {"length": float(self.n)}

    def initial(self, params: Params, dist: Distribution, presample: Presample) -> Scalar:
        return presample.variance * jnp.arange(self.n, 0, -1) / self.n

    def variance(self, params: Params, state: Scalar) -> Scalar:
        return state[0]

    def update(self, params: Params, state: Scalar, residual: Scalar) -> Scalar:
        return self._push(state, residual**2)

    def expected_update(self, params: Params, dist: Distribution, state: Scalar) -> Scalar:
        return self._push(state, state[0])

    def _push(self, state: Scalar, square: Scalar) -> Scalar:
        return jnp.append(state[1:], 0.0) + square / self.n

    def convolve(self, params: Params, state: Scalar, residuals: Scalar, amounts: Scalar) -> Scalar:
        def lagged(values: Scalar, lag: int) -> Scalar:
            return jnp.pad(values, (lag, 0))[: len(residuals)]

        # Sums of 1, 2, 4... terms: differences of a running total would never forget an outlier.
        total = jnp.pad(state, (0, len(residuals)))[: len(residuals)]
        sums, offset = residuals**2 / self.n, 1
        for bit in range(self.n.bit_length()):
            if self.n >> bit & 1:
                total, offset = total + lagged(sums, offset), offset + (1 << bit)
            sums = sums + lagged(sums, 1 << bit)
        return total


@dataclass(frozen=True)
class _Exponential(_Average):
    decay: float | str = "ml"

    term: ClassVar[str]
    # The power of |residual| and of the volatility whose difference "ls" makes small.
    power: ClassVar[int]

    def __post_init__(self) -> None:
        if isinstance(self.decay, Real) and 0 < float(self.decay) < 1:
            vars(self)["decay"] = float(self.decay)
        elif self.decay not in ("ml", "ls"):
            raise ValueError(
                "decay must be a number between 0 and 1, such as 0.94; or 'ml' or 'ls', to fit it "
                f"by likelihood or by least squares. It is {self.decay!r}."
            )

    def __str__(self) -> str:
        return self.term if self.decay == "ml" else f"{self.term}({self.decay})"

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        given = not isinstance(self.decay, str)
        return (Parameter("decay", 0.01, 1.0, domain=(0.0, math.inf), start=0.94, derived=given),)

    @property
    def first_step_parameters(self) -> tuple[str, ...]:
        return ("decay",) if self.decay == "ls" else ()

    def first_step(self, data: FirstStepData) -> dict[str, Floats]:
        """Choose the decay whose state best predicts the next residual's size."""
        (decay,) = self.parameters

        def errors(values: Floats) -> Floats:
            return data.squared_errors(self.measure, {"decay": values})

        return {"decay": best_decay(errors, decay.lower, decay.upper, len(data.residuals))}

    def derive(self, params: Params) -> Params:
        return {} if isinstance(self.decay, str) else {"decay": self.decay}

    def starts(self) -> list[list[Start]]:
        groups = ((0.9, 0.94, 0.97), (0.99, 0.997), (1.0,)) if self.decay == "ml" else ((0.94,),)
        return [[{"decay": decay} for decay in group] for group in groups]

    def update(self, params: Params, state: Scalar, residual: Scalar) -> Scalar:
        return params["decay"] * state + (1 - params["decay"]) * self.measure(residual)

    def measure(self, residual: Scalar) -> Scalar:
        """Return the volatility proxy that the state predicts."""
        return residual**2 if self.power == 2 else abs(residual)


@dataclass(frozen=True)
class EWMA(_Exponential):
    """The exponentially weighted moving average of J. P. Morgan (1995).

    `h = decay h + (1 - decay) e^2`.

    Args:
        decay: A number, or how to fit it: "ml" by likelihood, "ls" by least squared error.

    Examples:
        >>> print(*(parameter.name for parameter in EWMA(0.94).parameters))
        decay
    """

    term = "ewma"
    power = 2

    def expected_update(self, params: Params, dist: Distribution, state: Scalar) -> Scalar:
        return state


@dataclass(frozen=True)
class AbsoluteEWMA(_Exponential):
    """An exponentially weighted moving average of absolute residuals.

    `m = decay m + (1 - decay) |e|`, with the volatility `m / sqrt(2 / pi)`.

    Args:
        decay: A number, or how to fit it: "ml" by likelihood, "ls" by least squared error.

    Examples:
        >>> print(*(parameter.name for parameter in AbsoluteEWMA().parameters))
        decay
    """

    term = "ewma_abs"
    power = 1
    kinked = True

    def initial(self, params: Params, dist: Distribution, presample: Presample) -> Scalar:
        return NORMAL_ABSOLUTE_MEAN * jnp.sqrt(presample.variance)

    def variance(self, params: Params, state: Scalar) -> Scalar:
        return (state / NORMAL_ABSOLUTE_MEAN) ** 2


# The forecasts of Taylor (1986) for stochastic volatility, whose logarithm is an AR(1).

_DEFAULT_LAGS = 15


@dataclass(frozen=True)
class Taylor(Variance):
    """The forecasts of Taylor (1986) for stochastic volatility.

    `m = level + (phi - theta) (|e| - level) + theta (m - level)`; `s = m / sqrt(2 / pi)`.

    This ARMA(1,1) has the autocorrelations `k phi^j`, which are fitted to the first `lags` of |e|.
    `level` is the mean of |e|.

    Args:
        lags: The number of autocorrelations to fit.

    Examples:
        >>> print(*(parameter.name for parameter in Taylor().parameters))
        level k phi theta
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
