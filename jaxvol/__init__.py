"""Volatility models for thousands of series at once, with exact derivatives from JAX."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxvol.analysis.simulation import Simulation, simulate
    from jaxvol.api.fit import Fit
    from jaxvol.api.fitting import filter, fit
    from jaxvol.estimation.loglik import loglik
    from jaxvol.io.returns import read_returns
    from jaxvol.models import ARCH, ARMA, EGARCH, GARCH, GJR, Model, Normal, StudentT
    from jaxvol.warnings import ConvergenceWarning, DataWarning, EngineWarning, JaxvolWarning

__version__ = "0.1.0"

__all__ = [
    "ARCH",
    "ARMA",
    "EGARCH",
    "GARCH",
    "GJR",
    "ConvergenceWarning",
    "DataWarning",
    "EngineWarning",
    "Fit",
    "JaxvolWarning",
    "Model",
    "Normal",
    "Simulation",
    "StudentT",
    "filter",
    "fit",
    "loglik",
    "read_returns",
    "simulate",
]

# Names load on first use, so that the command's help does not wait for JAX.
_HOMES = {
    "analysis.simulation": ("Simulation", "simulate"),
    "api.fit": ("Fit",),
    "api.fitting": ("filter", "fit"),
    "estimation.loglik": ("loglik",),
    "io.returns": ("read_returns",),
    "warnings": ("ConvergenceWarning", "DataWarning", "EngineWarning", "JaxvolWarning"),
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in __all__:
            raise AttributeError(f"module 'jaxvol' has no attribute {name!r}")
        home = next((home for home, names in _HOMES.items() if name in names), "models")
        return getattr(import_module(f"jaxvol.{home}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
