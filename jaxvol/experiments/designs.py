"""The data-generating process (DGP) of a Monte Carlo experiment."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jaxvol._util.typing import Floats, Indices
from jaxvol._util.validation import require_count, require_probability
from jaxvol.draws.rows import Streams, draw, draw_auxiliary, empty_rows, from_step, keys_from
from jaxvol.draws.tables import UNIFORM, Tables, quantile_tables
from jaxvol.estimation.batched_formulas import rescaled, variance_property
from jaxvol.estimation.engines import resolve_engine
from jaxvol.estimation.likelihood import Likelihood
from jaxvol.estimation.prepare import dataset_of
from jaxvol.estimation.regimes.multistart import ranking
from jaxvol.estimation.user_params import read_params
from jaxvol.forecasting.recursions import AsRawRows, FromInnovations, FromLongRun
from jaxvol.models.model import Model, as_model
from jaxvol.models.regimes.model import RegimeModel, as_regime_model
from jaxvol.qar.autoregression import QarProcess, recurse
from jaxvol.warnings import DataWarning, warn
from jaxvol_kernels import Engine, Panel

Generators = list[np.random.Generator]


@dataclass(frozen=True, eq=False)
class Design:
    """A data-generating process for `monte_carlo`, which may have a structural break.

    Attributes:
        model: Model text or a `Model`; "qar"; or a function `f(rng, n_obs)` for one series.
        params: As in `jv.simulate`, with one number each; or for "qar" as in `jv.qar.simulate`.
        burn: The burn-in observations to drop. A function does its own.
        break_at: The fraction of the sample that lies before the break.
        after: The parameters that change there.
        shift, scale: From the break on, each innovation z becomes `shift + scale * z`, which also
            feeds the variance. For "qar" z is the intercept, and for a function the series.
        truth: True values of quantities that are not among the parameters.

    Examples:
        >>> calm = {"omega": 0.1, "alpha[1]": 0.1}
        >>> design = Design("zero+arch(1)", calm, break_at=0.5, after={"alpha[1]": 0.5})
        >>> float(design.true_value("omega")), float(design.true_value("alpha[1]"))
        (0.1, nan)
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
        moves_shape = isinstance(self.model, Model) and self.model.shape_names
        if moves_shape and (self.shift, self.scale) != (0, 1):
            raise ValueError(
                f"{self.model} shapes each innovation in its own step, so shift and scale cannot "
                "act on it. Change its parameters at the break, with after."
            )
        if callable(self.model) and (self.params is not None or self.after):
            raise ValueError("A function takes no params or after. Give true values as truth=.")
        if self._segment_params and self._is_model and self._model.variance.n_components > 1:
            _warn_of_order(as_regime_model(self._model), self._segment_params[0])

    def __getstate__(self) -> dict[str, Any]:
        # Otherwise a worker would make the tables again for every chunk.
        return vars(self) | ({"_tables": self._tables} if self._is_model else {})

    def true_value(self, name: str, tau: float | None = None) -> float:
        """Return the value against which a quantity's bias and coverage are measured.

        Args:
            name: A parameter, or a key of `truth`.
            tau: The quantile, for a coefficient of a quantile autoregression.

        Returns:
            The true value, or NaN if there is none or it changes at the break.
        """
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
        """Simulate replicates outside a study.

        Args:
            generators: One NumPy generator for each replicate.
            n_obs: The length of each replicate.
            by_inversion: Ignored. Innovations are always quantiles at uniform draws.
            threads, engine: As in `fit`.

        Returns:
            An array of replicate x time.
        """
        if callable(self.model):
            return self._call(generators, n_obs)
        streams, chosen = Streams(keys_from(generators), 1), self._engine(engine, threads)
        return dataset_of(self._simulate(streams, len(generators), n_obs, (), chosen)).values.copy()

    def _engine(self, name: str, threads: int | None, observations: int = 0) -> Engine:
        """Return the engine that draws the replicates. Only a model's are drawn on a device."""
        if not self._is_model:
            return resolve_engine("simd", threads)
        return resolve_engine(name, threads, Likelihood(self._model, "sample"), observations)

    @property
    def _is_model(self) -> bool:
        return not (callable(self.model) or self.model == "qar")

    @property
    def _input_names(self) -> tuple[str, ...]:
        """What it draws beside the returns."""
        return self._model.input_names if self._is_model else ()

    def _call(self, generators: Generators, n_obs: int) -> Floats:
        """Return replicate x time, for a design that is a function."""
        assert callable(self.model)
        series = [np.asarray(self.model(rng, n_obs), dtype=np.float64) for rng in generators]
        if wrong := [each.shape for each in series if each.shape != (n_obs,)]:
            problem = f"A design's function must return {n_obs} numbers"
            raise ValueError(f"{problem}, not the shape {wrong[0]}.")
        return self._apply_break(np.array(series), self._before_break(n_obs))

    def _simulate(
        self, streams: Streams, count: int, n_obs: int, inputs: tuple[str, ...], engine: Engine
    ) -> Panel:
        """Return rows of a return and these inputs in the engine's memory, for a model or a QAR."""
        lengths, split = np.full(count, self.burn + n_obs), self.burn + self._before_break(n_obs)
        if self._is_model:
            return self._recursion(streams, lengths, split, inputs, engine)
        uniforms = empty_rows(engine, lengths, 1)
        draw(engine, uniforms, streams, UNIFORM)
        values = self._quantile_process(uniforms.rows.reshape(count, -1), split)
        return rows_of(values[:, self.burn :])

    def _before_break(self, n_obs: int) -> int:
        return n_obs if self.break_at is None else round(self.break_at * n_obs)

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

    @cached_property
    def _tables(self) -> list[Tables]:
        """The distribution of a model's innovations, and that after any break."""
        first, later = self._segment_params
        tables = [quantile_tables(self._model, first)]
        if self.break_at is not None:
            tables.append(quantile_tables(self._model, later, self.shift, self.scale))
        return tables

    def _recursion(
        self,
        streams: Streams,
        lengths: Indices,
        split: int,
        inputs: tuple[str, ...],
        engine: Engine,
    ) -> Panel:
        model, count = self._model, len(lengths)
        rows = empty_rows(engine, lengths, 1 + model.n_auxiliary_draws)
        segments = [rows]
        if split < lengths[0]:
            segments = [replace(rows, lengths=np.full(count, split)), from_step(rows, split)]
        for segment, tables, step in zip(segments, self._tables, (0, split), strict=False):
            draw(engine, segment, streams, tables, first_step=step)
        draw_auxiliary(engine, rows, streams, model)

        raw, state = engine.empty((len(rows.rows), 1 + len(inputs))), rows.constants
        simulations = FromLongRun(model), FromInnovations(model)
        for segment, simulation, params in zip(
            segments, simulations, self._segment_params, strict=False
        ):
            recursion, each = AsRawRows(simulation, inputs), params.repeat(count, axis=0)
            state = engine.write_paths(recursion, each, segment.with_constants(state), raw)
        offsets = rows.offsets + self.burn * rows.stride
        return replace(rows, rows=raw, offsets=offsets, lengths=lengths - self.burn)


def rows_of(values: Floats) -> Panel:
    """Return replicate x time as the rows that an estimator reads."""
    count, length = values.shape
    return Panel.packed(np.ascontiguousarray(values).reshape(-1, 1), np.full(count, length))


def _warn_of_order(model: RegimeModel, params: Floats) -> None:
    size = np.sqrt(variance_property(model, "long_run_variance", params))
    (order,) = ranking(model, rescaled(model, params, 1 / np.where(np.isfinite(size), size, 1.0)))
    if (np.diff(order) < 0).any():
        warn(
            f"Fits number the regimes by rising variance, which in this design is the order "
            f"{(order + 1).tolist()}. Renumber its params, or bias and coverage will be wrong.",
            DataWarning,
        )
