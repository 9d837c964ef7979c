"""Volatility models for thousands of series at once, with exact derivatives from JAX."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxvol import breaks as breaks
    from jaxvol import qar as qar
    from jaxvol import risk as risk
    from jaxvol.analysis.designs import Design as Design
    from jaxvol.analysis.forecast import Forecast as Forecast
    from jaxvol.analysis.simulation import Simulation as Simulation
    from jaxvol.analysis.simulation import simulate as simulate
    from jaxvol.api.backtesting import backtest as backtest
    from jaxvol.api.bootstrap import Bootstrap as Bootstrap
    from jaxvol.api.comparison import Selection as Selection
    from jaxvol.api.comparison import lr_test as lr_test
    from jaxvol.api.comparison import select as select
    from jaxvol.api.experiments import MonteCarlo as MonteCarlo
    from jaxvol.api.experiments import monte_carlo as monte_carlo
    from jaxvol.api.fit import Fit as Fit
    from jaxvol.api.fit import load as load
    from jaxvol.api.fitting import filter as filter
    from jaxvol.api.fitting import fit as fit
    from jaxvol.api.league import Comparison as Comparison
    from jaxvol.api.outliers import clip_outliers as clip_outliers
    from jaxvol.api.race import compare as compare
    from jaxvol.api.rolling import Rolling as Rolling
    from jaxvol.api.rolling import rolling as rolling
    from jaxvol.estimation.loglik import loglik as loglik
    from jaxvol.io.returns import read_prices as read_prices
    from jaxvol.io.returns import read_returns as read_returns
    from jaxvol.io.scanning import scan_returns as scan_returns
    from jaxvol.models import *  # noqa: F403
    from jaxvol.warnings import ConvergenceWarning as ConvergenceWarning
    from jaxvol.warnings import DataWarning as DataWarning
    from jaxvol.warnings import EngineWarning as EngineWarning
    from jaxvol.warnings import JaxvolWarning as JaxvolWarning
    from jaxvol.warnings import RegimeWarning as RegimeWarning

__version__ = "0.1.0"

# Names load on first use, so that the command's help does not wait for JAX. Any other public name
# is one of `jaxvol.models`.
_HOMES = {
    "analysis.designs": ("Design",),
    "analysis.forecast": ("Forecast",),
    "analysis.simulation": ("Simulation", "simulate"),
    "api.backtesting": ("backtest",),
    "api.bootstrap": ("Bootstrap",),
    "api.comparison": ("Selection", "lr_test", "select"),
    "api.experiments": ("MonteCarlo", "monte_carlo"),
    "api.fit": ("Fit", "load"),
    "api.fitting": ("filter", "fit"),
    "api.outliers": ("clip_outliers",),
    "api.league": ("Comparison",),
    "api.race": ("compare",),
    "api.rolling": ("Rolling", "rolling"),
    "estimation.loglik": ("loglik",),
    "io.returns": ("read_prices", "read_returns"),
    "io.scanning": ("scan_returns",),
    "warnings": (
        "ConvergenceWarning",
        "DataWarning",
        "EngineWarning",
        "JaxvolWarning",
        "RegimeWarning",
    ),
}
_NAMESPACES = ("breaks", "qar", "risk")

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name == "__all__":
            listed = [name for names in _HOMES.values() for name in names]
            return sorted([*listed, *_NAMESPACES, *import_module("jaxvol.models").__all__])
        if name in _NAMESPACES:
            return import_module(f"jaxvol.{name}")
        for home, names in _HOMES.items():
            if name in names:
                return getattr(import_module(f"jaxvol.{home}"), name)
        if name[0].isupper() and name in (models := import_module("jaxvol.models")).__all__:
            return getattr(models, name)
        raise AttributeError(f"module 'jaxvol' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__getattr__("__all__"), "__version__"]
