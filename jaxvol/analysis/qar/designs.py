"""The thirteen processes of Souza (2007): ten with constant slopes, and three without."""

from typing import Any

import numpy as np

TAUS = (0.05, 0.2, 0.35, 0.5, 0.65, 0.8, 0.95)
_GARCH = ((5e-5, 0.25, 0.70), (1e-5, 0.05, 0.90), (1e-5, 0.09, 0.90))


def _normal(tau: Any) -> Any:
    from scipy.special import ndtri

    return ndtri(tau)


def _qar(slope: Any) -> tuple[None, dict[str, Any]]:
    return None, {"mu": _normal, "ar[1]": slope}


def _garch(slope: float, omega: float, alpha: float, beta: float) -> tuple[str, dict[str, Any]]:
    return "zero+ar(1)+garch", {"ar[1]": slope, "omega": omega, "alpha[1]": alpha, "beta[1]": beta}


# By number: model text and its parameters, or None and a quantile process's coefficients.
DESIGNS: dict[int, tuple[str | None, dict[str, Any]]] = dict(
    enumerate(
        [
            *map(_qar, (0.0, 0.1, 0.5, 0.9)),
            *(_garch(slope, *variance) for slope in (0.0, 0.5) for variance in _GARCH),
            _qar(lambda tau: 0.65 + 0.25 * tau),
            _qar(lambda tau: np.where(tau < 0.5, 0.5, 0.95)),
            _qar(lambda tau: 0.85 + 0.25 * tau),
        ],
        1,
    )
)
