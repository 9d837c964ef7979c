"""The data-generating process (DGP) of a Monte Carlo experiment."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jaxvol._util.typing import Floats
from jaxvol._util.validation import require_count, require_probability
from jaxvol.estimation.batched_formulas import rescaled, variance_property
from jaxvol.estimation.engines import choose_engine
from jaxvol.estimation.likelihood import Likelihood
from jaxvol.estimation.regimes.relabel import ranking
from jaxvol.estimation.user_params import read_params
from jaxvol.forecasting.recursions import FromInnovations, FromLongRun
from jaxvol.forecasting.simulation import uniform_draws
from jaxvol.models.model import Model, as_model
from jaxvol.models.regimes.model import RegimeModel, as_regime_model
from jaxvol.qar.process import QarProcess, recurse
from jaxvol.warnings import DataWarning, warn
from jaxvol_kernels import Engine, Panel, Recursion

Generators = list[np.random.Generator]


@dataclass(frozen=True, eq=False)
class Design:
    """A data-generating process for `monte_carlo`, which may have a structural break.

    >>> calm = {"omega": 0.1, "alpha[1]": 0.1}
    >>> design = Design("zero+arch(1)", calm, break_at=0.5, after={"alpha[1]": 0.5})

    Attributes:
        model: Model text or a `Model`; "qar"; or a function `f(rng, n_obs)` for one series.
        params: As in `jv.simulate`, with one number each; or for "qar" as in `jv.qar.simulate`.
        burn: The burn-in observations to drop. A function does its own.
        break_at: The fraction of the sample that lies before the break.
        after: The parameters that change there.
        shift, scale: From the break on, each innovation z becomes `shift + scale * z`, which also
            feeds the variance. For "qar" z is the intercept, and for a function the series.
        truth: True values of quantities that are not among the parameters.
    """

    model: Model | str | Callable[[np.random.Generator, int], Any]
    params: Any = None
    _: KW_ONLY
    burn: int = 500
    break_at: float | None = None
    after: Mapping[str, Any] = field(default_factory=dict)
    shift: float = 0.0
    scale: float = 1.0
    truth: Mapping[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        require_count("burn", self.burn, minimum=0)
        if not (isinstance(self.shift, Real) and isinstance(self.scale, Real)):
            raise TypeError("shift and scale must be numbers.")
        if self.break_at is not None:
            require_probability("break_at", self.break_at, "0.5 for the middle")
        if (self.break_at is not None) != bool(self.after or self.shift or self.scale != 1):
            raise ValueError("A break needs both break_at and one of after, shift or scale.")
        if callable(self.model) and (self.params is not None or self.after):
            raise ValueError("A function takes no params or after. Give true values as truth=.")
        if self._segment_params and self.model != "qar" and self._model.variance.n_components > 1:
            _warn_of_order(as_regime_model(self._model), self._segment_params[0])

    def true_value(self, name: str, tau: float | None = None) -> float:
        """Return a quantity's true value, or NaN if it has none, or none that lasts."""
        if name in self.truth:
            return self.truth[name]
        if callable(self.model) or name in self.after or (self.shift, self.scale) != (0, 1):
            return np.nan
        if self.model == "qar":
            value = self.params.get(name, 0.0 if name.startswith("ar[") else np.nan)
            if not callable(value):
                return float(value)
            return float(np.ravel(value(np.array([tau])))[0]) if tau else np.nan
        # A derived parameter may move at the break without being named in `after`.
        (first,), (later,) = self._segment_params
        constant = np.where(np.isclose(first, later, rtol=1e-12, atol=0), first, np.nan)
        known = dict(zip(self._model.param_names, constant, strict=True))
        # A model's intercept is that of its mean, and not of each quantile.
        return np.nan if tau and name == "mu" else known.get(name, np.nan)

    def draw(
        self,
        generators: Generators,
        n_obs: int,
        by_inversion: bool,
        threads: int | None,
        engine: str = "auto",
    ) -> Floats:
        """Return replicate x time. `by_inversion`, innovations are quantiles at uniform draws."""
        return self._draw(generators, n_obs, by_inversion, threads, engine)[0]

    def _draw(
        self,
        generators: Generators,
        n_obs: int,
        by_inversion: bool,
        threads: int | None,
        engine: str,
    ) -> tuple[Floats, dict[str, Floats]]:
        """Return also the inputs that the model reads, by name."""
        before = n_obs if self.break_at is None else round(self.break_at * n_obs)
        if callable(self.model):
            series = [np.asarray(self.model(rng, n_obs), dtype=np.float64) for rng in generators]
            if wrong := [each.shape for each in series if each.shape != (n_obs,)]:
                problem = f"A design's function must return {n_obs} numbers"
                raise ValueError(f"{problem}, not the shape {wrong[0]}.")
            return self._apply_break(np.array(series), before), {}
        length, split = self.burn + n_obs, self.burn + before
        if self.model == "qar":
            return self._quantile_process(uniform_draws(generators, length), split)[
                :, self.burn :
            ], {}
        chosen = choose_engine(engine, threads, Likelihood(self._model, "sample"))
        returns, *inputs = self._recursion(generators, length, split, by_inversion, chosen)[
            :, :, self.burn :
        ]
        # A path that overflows must fail its fit, and not pass for a short one.
        returns = np.where(np.isnan(returns), np.inf, returns)
        return returns, dict(zip(self._model.input_names, inputs, strict=True))

    def _renewed(self) -> "Design":
        """Return the design with a user's model as it is now, and not as when first used."""
        return replace(self) if isinstance(self.model, Model) and self._model._identity else self

    @cached_property
    def _model(self) -> Model:
        assert not callable(self.model)
        return as_model(self.model)

    @cached_property
    def _segment_params(self) -> list[Any]:
        """The parameters before and after the break."""
        if callable(self.model):
            return []
        if self.model == "qar":
            QarProcess.of(self.params)  # For its check, before they are used as a mapping.
            later = {**self.params, **self.after}
            return [
                QarProcess.of({**dict.fromkeys(later, 0.0), **self.params}),
                QarProcess.of(later),
            ]
        first = read_params(self.params, self._model, pd.RangeIndex(1))
        pairs = zip(self._model.parameters, first[0], strict=True)
        free = {parameter.name: value for parameter, value in pairs if not parameter.derived}
        return [first, read_params(free | dict(self.after), self._model, pd.RangeIndex(1))]

    def _apply_break(self, innovations: Floats, split: int) -> Floats:
        innovations[:, split:] = self.shift + self.scale * innovations[:, split:]
        return innovations

    def _quantile_process(self, uniforms: Floats, split: int) -> Floats:
        parts = zip(self._segment_params, np.split(uniforms.T, [split]), strict=True)
        intercepts, *slopes = np.hstack([process.at(draws) for process, draws in parts])
        intercepts = self._apply_break(intercepts.T, split).T
        return recurse(intercepts, slopes, self._segment_params[1].lags).T

    def _recursion(
        self, rngs: Generators, length: int, split: int, by_inversion: bool, engine: Engine
    ) -> Floats:
        model, count = self._model, len(rngs)
        uniforms = uniform_draws(rngs, length) if by_inversion else None
        segments = list(
            zip(self._segment_params, (slice(0, split), slice(split, length)), strict=True)
        )
        innovations = np.empty((count, length))
        for params, span in segments:
            named = dict(zip(model.param_names, params[0], strict=True))
            size = span.stop - span.start
            if uniforms is not None:
                innovations[:, span] = model.dist.quantile(named, uniforms[:, span])
            elif size:
                innovations[:, span] = [model.dist.sample(named, rng, size) for rng in rngs]
        auxiliary = np.array([model.draw_noises(rng, length) for rng in rngs])
        rows = np.dstack([self._apply_break(innovations, split), auxiliary]).reshape(
            count * length, -1
        )

        kept = [0, *range(3, 3 + len(model.input_names))]
        paths, state = np.empty((len(kept), count, length)), np.empty((count, 0))
        recursions: list[Recursion] = [FromLongRun(model), FromInnovations(model)]
        for recursion, (params, span) in zip(recursions, segments, strict=True):
            if (size := span.stop - span.start) or span.start == 0:
                starts = np.arange(count) * length + span.start
                panel = Panel(rows, starts, np.full(count, size), state)
                outputs, state = engine.paths(recursion, params.repeat(count, axis=0), panel)
                for path, column in zip(paths, kept, strict=True):
                    path[:, span] = outputs[:, column].reshape(count, size)
        return paths


def _warn_of_order(model: RegimeModel, params: Floats) -> None:
    size = np.sqrt(variance_property(model, "long_run_variance", params))
    (order,) = ranking(model, rescaled(model, params, 1 / np.where(np.isfinite(size), size, 1.0)))
    if (np.diff(order) < 0).any():
        warn(
            f"Fits number the regimes by rising variance, which in this design is the order "
            f"{(order + 1).tolist()}. Renumber its params, or bias and coverage will be wrong.",
            DataWarning,
        )
