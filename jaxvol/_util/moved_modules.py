"""Released import paths of public names, such as `jaxvol.api.fit.Fit`, which editors write."""

from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

_DISTRIBUTIONS = ("base", "beta", "ged", "mixture", "normal", "skewt", "student")
_MOVED = {
    "analysis.designs": "experiments.designs",
    "analysis.diagnostics.curves": "inference.diagnostics.acf_qq",
    "analysis.forecast": "forecasting.forecast",
    "analysis.simulation": "forecasting.simulation",
    "api.backtesting": "risk.backtests.api",
    "api.bootstrap": "inference.bootstrap",
    "api.break_figure": "breaks._plot",
    "api.comparison": "evaluation.selection",
    "api.experiments": "experiments.study",
    "api.fit": "univariate.result",
    "api.fitting": "univariate.fitting",
    "api.league": "evaluation.ranking",
    "api.losses": "risk.forecast_comparison",
    "api.outliers": "data.outliers",
    "api.quantile_fit": "qar.result",
    "api.quantile_regression": "qar.api",
    "api.race": "evaluation.compare",
    "api.rolling": "evaluation.rolling",
    "api.segments": "breaks._segment_fits",
    "api.tails": "risk.evt.tail",
    "api.variance_breaks": "breaks._tests",
    "estimation.result": "univariate.base_result",
    "estimation.stored": "data.on_disk",
    "report.summary": "univariate.summary",
    **{f"models.laws.{name}": f"models.distributions.{name}" for name in _DISTRIBUTIONS},
}
# Names that have left the successor of their module since.
_SPLIT_OFF = {"api.fit": ("multivariate.loading", "load")}
_PACKAGES = ("analysis", "analysis.diagnostics", "api", "models.laws")


class MovedModules:
    """An import finder and loader that fills each old module with the names of its successor."""

    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        package, _, old = name.partition(".")
        if package != "jaxvol" or (old not in _MOVED and old not in _PACKAGES):
            return None
        # Not a subclass of importlib.abc.Loader, whose import would slow every start.
        return ModuleSpec(name, self, is_package=old in _PACKAGES)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        if new := _MOVED.get(old := module.__name__.removeprefix("jaxvol.")):
            names = vars(import_module(f"jaxvol.{new}"))
            vars(module).update({name: x for name, x in names.items() if name[0] != "_"})
        if old in _SPLIT_OFF:
            new, name = _SPLIT_OFF[old]
            setattr(module, name, getattr(import_module(f"jaxvol.{new}"), name))
