"""Diebold-Mariano and the model confidence set, on forecasts of equal expected loss."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.optimize import brentq
from scipy.signal import lfilter

import jaxvol as jv
from bench.calibration.check import Check, Outcome, Panel, power, rejections
from bench.calibration.designs import Design
from bench.calibration.errors import Floats

Forecasts = Callable[[Panel], tuple[Floats, Floats]]

# Left out of the comparison, while the forecasts forget their start.
_WARM_UP = 250


def _squares(panel: Panel) -> Floats:
    return (panel.returns.to_numpy() - panel.mean) ** 2


def _qlike(squares: Floats, forecast: Floats) -> Floats:
    return (np.log(forecast) + squares / forecast)[_WARM_UP:]


def _ewma(panel: Panel, decay: float) -> Floats:
    start = panel.volatility[0] ** 2
    return start + lfilter([0, 1 - decay], [1, -decay], _squares(panel) - start, axis=0)


def _two_ewmas(panel: Panel) -> tuple[Floats, Floats]:
    """One decays too fast, and the other so slowly that it is just as bad."""
    variance, slow = panel.volatility**2, _ewma(panel, 0.99)

    def excess(decay: float) -> float:
        return float(np.mean(_qlike(variance, _ewma(panel, decay)) - _qlike(variance, slow)))

    return _ewma(panel, brentq(excess, 0.5, 0.95, xtol=1e-5)), slow


def _noisy(persistence: float, sd: float, panel: Panel) -> tuple[Floats, Floats]:
    """The true variance, times two independent AR(1) errors in its logarithm."""
    shocks = np.random.default_rng(panel.seed).standard_normal((2, *panel.volatility.shape))
    errors = lfilter([sd * np.sqrt(1 - persistence**2)], [1, -persistence], shocks, axis=1)
    first, second = panel.volatility**2 * np.exp(errors)
    return first, second


def _biased(panel: Panel) -> tuple[Floats, Floats]:
    """A fifth too low, and as much too high as has the same loss."""
    high = brentq(lambda factor: np.log(factor / 0.8) + 1 / factor - 1 / 0.8, 1, 2)
    return 0.8 * panel.volatility**2, high * panel.volatility**2


def _true_and_slow(panel: Panel) -> tuple[Floats, Floats]:
    return panel.volatility**2, _ewma(panel, 0.99)


def _losses(panel: Panel, forecasts: Forecasts) -> list[Floats]:
    return [_qlike(_squares(panel), forecast) for forecast in forecasts(panel)]


def _diebold_mariano(forecasts: Forecasts, panel: Panel, blocks: int | None = None) -> Outcome:
    first, second = panel.shared(_losses, forecasts)
    return rejections(jv.risk.diebold_mariano(first, second, blocks=blocks)["pvalue"])


def _confidence_set(forecasts: Forecasts, panel: Panel) -> Outcome:
    losses = dict(enumerate(panel.shared(_losses, forecasts)))
    return rejections(np.min(jv.risk.model_confidence_set(losses), axis=1))


def _typical(design: Design) -> bool:
    return "/0.98/" in str(design)


CHECKS = [
    *(
        Check(f"{test}: {name}", partial(run, forecasts), applies=_typical, quick=False)
        for test, run in (
            ("diebold_mariano", _diebold_mariano),
            ("diebold_mariano, blocks=6", partial(_diebold_mariano, blocks=6)),
            ("model_confidence_set", _confidence_set),
        )
        for name, forecasts in (
            ("two EWMAs", _two_ewmas),
            ("opposite biases", _biased),
            ("persistent errors", partial(_noisy, 0.98, 0.5)),
        )
    ),
    Check(
        "diebold_mariano: independent errors", partial(_diebold_mariano, partial(_noisy, 0, 0.3))
    ),
    power(
        "diebold_mariano, power: truth against ewma(0.99)",
        partial(_diebold_mariano, _true_and_slow),
        0.8,
        applies=lambda design: _typical(design) and design.n_obs == 2_500,
        quick=False,
    ),
]
