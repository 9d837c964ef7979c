"""What a simulation study draws its series from."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field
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
from jaxvol.qar.process import Process, drive
from jaxvol.warnings import DataWarning, warn
from jaxvol_kernels import Panel, Recursion

Generators = list[np.random.Generator]


@dataclass(frozen=True, eq=False)
class Design:
    """A process for `monte_carlo`, which may break at some fraction of the sample.

    >>> calm = {"omega": 0.1, "alpha[1]": 0.1}
    >>> design = Design("zero+arch(1)", calm, break_at=0.5, after={"alpha[1]": 0.5})

    Attributes:
        model: Model text or a `Model`; "qar"; or a function `f(rng, n_obs)` for one series.
        params: As in `jv.simulate`, with one number each; or for "qar" as in `jv.qar.simulate`.
        burn: How many first observations to drop. A function does its own.
        break_at: The share of the sample that lies before the break.
        after: The parameters that change there.
        shift, scale: From the break on, each error z becomes `shift + scale * z`, which also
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
        if self._eras and self.model != "qar" and self._model.variance.n_components > 1:
            _warn_of_order(as_regime_model(self._model), self._eras[0])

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
        (first,), (later,) = self._eras
        lasting = np.where(np.isclose(first, later, rtol=1e-12, atol=0), first, np.nan)
        known = dict(zip(self._model.param_names, lasting, strict=True))
        # A model's intercept is that of its mean, and not of each quantile.
        return np.nan if tau and name == "mu" else known.get(name, np.nan)

    def draw(
        self, generators: Generators, n_obs: int, by_inversion: bool, threads: int | None
    ) -> Floats:
        """Return replicate x time. `by_inversion`, errors are quantiles at uniform draws."""
        before = n_obs if self.break_at is None else round(self.break_at * n_obs)
        if callable(self.model):
            series = [self._call(self.model, rng, n_obs) for rng in generators]
            return self._broken(np.array(series), before)
        length, split = self.burn + n_obs, self.burn + before
        if self.model == "qar":
            return self._quantile_process(uniform_draws(generators, length), split)[:, self.burn :]
        return self._recursion(generators, length, split, by_inversion, threads)[:, self.burn :]

    @cached_property
    def _model(self) -> Model:
        assert not callable(self.model)
        return as_model(self.model)

    @cached_property
    def _eras(self) -> list[Any]:
        """The parameters before and after the break."""
        if callable(self.model):
            return []
        if self.model == "qar":
            Process.of(self.params)  # For its check, before they are used as a mapping.
            later = {**self.params, **self.after}
            return [Process.of({**dict.fromkeys(later, 0.0), **self.params}), Process.of(later)]
        first = read_params(self.params, self._model, pd.RangeIndex(1))
        free = {
            p.name: x
            for p, x in zip(self._model.parameters, first[0], strict=True)
            if not p.derived
        }
        return [first, read_params(free | dict(self.after), self._model, pd.RangeIndex(1))]

    @staticmethod
    def _call(function: Callable[..., Any], rng: np.random.Generator, n_obs: int) -> Floats:
        series = np.asarray(function(rng, n_obs), dtype=np.float64)
        if series.shape != (n_obs,):
            raise ValueError(
                f"A design's function must return {n_obs} numbers, not the shape {series.shape}."
            )
        return series

    def _broken(self, errors: Floats, split: int) -> Floats:
        errors[:, split:] = self.shift + self.scale * errors[:, split:]
        return errors

    def _quantile_process(self, uniforms: Floats, split: int) -> Floats:
        parts = zip(self._eras, np.split(uniforms.T, [split]), strict=True)
        intercepts, *slopes = np.hstack([era.at(draws) for era, draws in parts])
        lags = self._eras[1].lags
        past = np.zeros(max(lags, default=0))
        return drive(self._broken(intercepts.T, split).T, slopes, lags, past).T

    def _recursion(
        self,
        generators: Generators,
        length: int,
        split: int,
        by_inversion: bool,
        threads: int | None,
    ) -> Floats:
        model, count = self._model, len(generators)
        engine = choose_engine("auto", threads, Likelihood(model, "sample"))
        uniforms = uniform_draws(generators, length) if by_inversion else None
        eras = list(zip(self._eras, (slice(0, split), slice(split, length)), strict=True))
        innovations = np.empty((count, length))
        for params, days in eras:
            named = dict(zip(model.param_names, params[0], strict=True))
            size = days.stop - days.start
            if uniforms is not None:
                innovations[:, days] = model.dist.quantile(named, uniforms[:, days])
            elif size:
                innovations[:, days] = [model.dist.sample(named, rng, size) for rng in generators]
        auxiliary = np.array([model.draw_noises(rng, length) for rng in generators])
        rows = np.dstack([self._broken(innovations, split), auxiliary]).reshape(count * length, -1)

        returns, state = np.empty((count, length)), np.empty((count, 0))
        recursions: list[Recursion] = [FromLongRun(model), FromInnovations(model)]
        for recursion, (params, days) in zip(recursions, eras, strict=True):
            if (size := days.stop - days.start) or days.start == 0:
                panel = Panel(
                    rows, np.arange(count) * length + days.start, np.full(count, size), state
                )
                outputs, state = engine.paths(recursion, params.repeat(count, axis=0), panel)
                returns[:, days] = outputs[:, 0].reshape(count, size)
        # A path that overflows must fail its fit, and not pass for a short one.
        return np.where(np.isnan(returns), np.inf, returns)


def _warn_of_order(model: RegimeModel, params: Floats) -> None:
    size = np.sqrt(variance_property(model, "long_run_variance", params))
    (order,) = ranking(model, rescaled(model, params, 1 / np.where(np.isfinite(size), size, 1.0)))
    if (np.diff(order) < 0).any():
        warn(
            f"Fits number the regimes by rising variance, which in this design is the order "
            f"{(order + 1).tolist()}. Renumber its params, or bias and coverage will be wrong.",
            DataWarning,
        )
