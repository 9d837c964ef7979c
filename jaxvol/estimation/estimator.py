"""Estimating one chunk of series: preparation, the search, and the standard errors.

The class of the model chooses the multistart. A two-step model first finds some parameters by
moments or least squares, and the search holds those fixed.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial, singledispatch
from typing import Any, NamedTuple

import numpy as np

from jaxvol._util.status import Status, Statuses, succeeded
from jaxvol._util.typing import Floats, Indices, Mask, Scalars
from jaxvol.data.dataset import Dataset
from jaxvol.data.zeros import skips_zeros, without_zeros
from jaxvol.estimation.arch_effects import lacks_arch
from jaxvol.estimation.batched_formulas import on_average, rescaled
from jaxvol.estimation.covariances import COVARIANCE_KINDS, std_errors_on
from jaxvol.estimation.estimates import Estimates, Finding
from jaxvol.estimation.filtering import (
    FilteredPaths,
    OutputBuffer,
    filter_from_start,
    may_explode,
    mean_and_volatility,
)
from jaxvol.estimation.likelihood import Constants, Likelihood
from jaxvol.estimation.parameter_space import TARGET, FreeLikelihood, Space, space_of
from jaxvol.estimation.prepare import Sample, dataset_of, prepare, survey
from jaxvol.estimation.regimes.multistart import raised_flags, regime_multistart
from jaxvol.estimation.solvers.multistart import Maxima, multistart
from jaxvol.estimation.solvers.newton import newton
from jaxvol.estimation.solvers.problem import ActiveConstraints, Problem, Solver
from jaxvol.estimation.standard_errors import covariances_at, evaluate_at
from jaxvol.estimation.user_params import ParamValues
from jaxvol.models.model import Model
from jaxvol.models.parameters import Params, Scalar
from jaxvol.models.regimes.model import RegimeModel
from jaxvol.models.variances.base import Presample
from jaxvol.models.variances.extras import FirstStepData
from jaxvol.models.variances.garch import ConstantVariance
from jaxvol_kernels import Engine, Order, Panel, Stage


@dataclass(frozen=True)
class Estimator:
    """All the settings of a fit. `fixed` names the parameters that are not estimated.

    Under variance targeting its last name is `TARGET`, whose values the estimator finds itself.
    Unless it is `with_covariance`, the covariances are left empty, and unless it is
    `with_findings` so are the active bounds, the second maxima and the test for an ARCH effect.
    `zeros` is as in `jv.fit`.
    """

    likelihood: Likelihood
    fixed: tuple[str, ...]
    constraints: str
    engine: Engine
    with_covariance: bool = True
    zeros: str = "auto"
    with_findings: bool = True

    @cached_property
    def n_free(self) -> int:
        return len(self.space().likelihood.free)

    @property
    def targeted(self) -> bool:
        return TARGET in self.fixed

    @property
    def n_estimated(self) -> int:
        """How many numbers are taken from the data, which includes a variance target."""
        return self.n_free + self.targeted + len(self.first_step)

    @cached_property
    def first_step(self) -> tuple[str, ...]:
        """The parameters that a two-step model estimates first, the mean's included."""
        model = self.likelihood.model
        if not model.extras.first_step_parameters:
            return ()
        names = (
            *self._mean_alone().likelihood.model.param_names[:-1],
            *model.extras.first_step_parameters,
        )
        return tuple(name for name in names if name not in self.fixed)

    @cached_property
    def _estimates_dynamics(self) -> bool:
        variance = self.likelihood.model.variance
        free = set(variance.default_start) - {self.likelihood.model.intercepts[1], *self.fixed}
        return bool(free) and variance.n_components == 1

    @cached_property
    def bound_names(self) -> tuple[str, ...]:
        return *self.space().constraint_names, *self._first_step_bounds

    def space(self, *, search: bool = False) -> Space:
        held = (*self.fixed, *self.first_step)
        likelihood = FreeLikelihood(self.likelihood.model, self.likelihood.init, held, search)
        # Invertibility constrains a search only as a last resort, but is reported for any.
        return space_of(likelihood, self.constraints, not search)

    def empty_estimates(self, count: int, *, bare: bool = False) -> Estimates:
        """Return estimates to be filled in. If `bare`, they have no room for covariances."""
        size = len(self.likelihood.model.parameters)
        kinds = len(COVARIANCE_KINDS) if self.with_covariance and not bare else 0
        return Estimates(
            params=np.full((count, size), np.nan),
            covariances=np.full((count, kinds, size, size), np.nan),
            loglik=np.full(count, np.nan),
            nobs=np.zeros(count, dtype=np.int64),
            status=np.full(count, Status.FAILED, dtype=np.int8),
            at_bound=np.zeros((count, len(self.bound_names)), dtype=bool),
            fixed=np.full((count, len(self.fixed) - self.targeted), np.nan),
            iterations=np.zeros(count, dtype=np.int64),
            second_maximum=np.full((count, size), np.nan),
            loglik_over_single_regime=np.full(count, np.nan),
            findings=np.zeros(count, dtype=np.int64),
        )

    def skips_zeros(self, data: Dataset) -> Mask:
        presample = self.likelihood.model.mean.hold_back
        each = (skips_zeros(data.take(chunk), self.zeros, presample) for chunk in data.chunks())
        return np.concatenate([np.empty(0, dtype=bool), *each])

    def fit(self, raw: Panel, fixed: Floats, start: ParamValues, solver: Solver) -> Estimates:
        """Estimate from a chunk's raw rows, with a row of fixed and starting values per series."""
        return _fetched(self._fit(raw, fixed, start, solver))

    def fit_with_errors(self, raw: Panel, kind: str) -> tuple[Floats, Floats, Statuses]:
        """Return only the estimates, their standard errors and the statuses. Nothing is fixed."""
        none = np.empty((len(raw), 0))
        estimates = replace(self, with_findings=False)._fit(
            raw, none, ParamValues((), none), newton
        )
        return (
            estimates.params,
            std_errors_on(self.engine, estimates.covariances, kind),
            estimates.status,
        )

    def _fit(self, raw: Panel, fixed: Floats, start: ParamValues, solver: Solver) -> Estimates:
        """The covariances may be left in the engine's memory."""
        model = self.likelihood.model
        if (lean := model.extras.without_gaps) is None:
            return self._fit_alike(raw, fixed, start, solver)
        gaps = np.asarray(survey(raw, model, self.engine, zeros=self.zeros).gaps) > 0
        complete = replace(
            self, likelihood=replace(self.likelihood, model=replace(model, variance=lean))
        )
        if gaps.all() or not gaps.any():
            return (self if gaps.any() else complete)._fit_alike(raw, fixed, start, solver)
        estimates = self.empty_estimates(len(gaps))
        for estimator, rows in ((self, np.flatnonzero(gaps)), (complete, np.flatnonzero(~gaps))):
            of_group = estimator._fit_alike(raw.take(rows), fixed[rows], start.take(rows), solver)
            estimates.put(rows, _fetched(of_group))
        return estimates

    def _fit_alike(
        self, raw: Panel, fixed: Floats, start: ParamValues, solver: Solver
    ) -> Estimates:
        # A model may have nothing to estimate, and still need a sample worth the name.
        n_free = max(self.n_estimated, not self.fixed)
        sample = prepare(raw, self.likelihood.model, self.engine, n_free=n_free, zeros=self.zeros)
        if self.targeted:
            targets = self._fit_mean(raw, fixed[:, :0], ()).params[:, -1]
            fixed = np.column_stack([fixed, targets])
        if self.first_step:
            return self._fit_in_two_steps(raw, sample, fixed, start, solver)
        return self._maximise(sample, fixed, start, solver)

    def _maximise(
        self, sample: Sample, fixed: Floats, start: ParamValues, solver: Solver
    ) -> Estimates:
        problem = self._problem(sample, fixed, search=True)
        if not (self.n_free and len(problem)):
            return self._finalise(sample, fixed, np.empty((len(problem), self.n_free)))

        search = estimation_strategy(problem.model).search
        solution, second_maximum, gain = search(problem, solver, start.take(sample.usable))
        sample.status[sample.usable] = solution.status
        estimates = self._finalise(sample, fixed, solution.point, search=True)
        estimates.iterations[sample.usable] = solution.iterations
        estimates.loglik_over_single_regime[sample.usable] = gain
        if self.with_findings and len(met := np.flatnonzero(~np.isnan(second_maximum[:, 0]))):
            second = problem.space.to_user_units(second_maximum[met], problem.panel.constants[met])
            estimates.second_maximum[sample.usable[met]] = second.value
        return estimates

    def filter(self, raw: Panel, params: Floats) -> Estimates:
        """Evaluate a chunk at the given parameters."""
        model = self.likelihood.model
        sample = prepare(raw, model, self.engine, zeros=self.zeros)
        averages = Constants.of(model, sample.panel.constants).averages
        centred = on_average(model, params[sample.usable], averages)
        points = self.space().coordinates(rescaled(model, centred, 1 / sample.scale))
        held = params[:, [model.param_names.index(name) for name in self.first_step]]
        estimates = _fetched(self._finalise(sample, held, points, bounded=False))
        estimates.params[:] = params
        if may_explode(model) and len(rows := np.flatnonzero(estimates.status == Status.FAILED)):
            data = self._trades(raw.take(rows), sample.zero_inflated[rows])
            loglik = filter_from_start(self.likelihood, data, params[rows], self.engine).loglik
            rows, loglik = rows[np.isfinite(loglik)], loglik[np.isfinite(loglik)]
            estimates.loglik[rows], estimates.status[rows] = loglik, Status.CONVERGED
        return estimates

    def _trades(self, raw: Panel, zero_inflated: Mask) -> Dataset:
        return without_zeros(dataset_of(raw), zero_inflated, self.likelihood.model.mean.hold_back)

    def _mean_alone(self, fixed: tuple[str, ...] = ()) -> "Estimator":
        mean = self.likelihood.model.mean.changed(in_mean=None)
        likelihood = Likelihood(Model(ConstantVariance(), mean), "sample")
        return replace(self, likelihood=likelihood, fixed=fixed, constraints="stationary")

    def _fit_mean(self, raw: Panel, values: Floats, fixed: tuple[str, ...]) -> Estimates:
        """Fit the mean by least squares. The last parameter is the residuals' variance."""
        return self._mean_alone(fixed).fit(raw, values, ParamValues((), values[:, :0]), newton)

    def _fit_in_two_steps(
        self, raw: Panel, sample: Sample, fixed: Floats, start: ParamValues, solver: Solver
    ) -> Estimates:
        model, alone = self.likelihood.model, self._mean_alone().likelihood
        names = alone.model.param_names[:-1]
        held = tuple(name for name in self.fixed if name in names)
        mean = self._fit_mean(raw, fixed[:, np.isin(self.fixed, held)], held)
        data = self._trades(raw, sample.zero_inflated)
        buffer = OutputBuffer.empty(mean_and_volatility, alone.model, data)
        filter_from_start(alone, data, mean.params, self.engine, buffer)
        residuals = data.values - FilteredPaths(*buffer.found).mean
        first_values = dict(zip(names, mean.params.T, strict=False))
        with np.errstate(all="ignore"):
            first_values |= first_step(model, residuals, data.inputs, self.engine)
        fixed = np.column_stack([fixed, *(first_values[name] for name in self.first_step)])

        estimates = _fetched(self._maximise(sample, fixed, start, solver))
        fitted, shared = succeeded(estimates.status), slice(len(names))
        estimates.covariances[fitted, :, shared, shared] = mean.covariances[fitted, :, :-1, :-1]
        estimates.status[fitted] = np.maximum(estimates.status, mean.status)[fitted]
        return estimates

    @cached_property
    def _first_step_bounds(self) -> dict[str, tuple[int, float]]:
        """Name each bound of a first-step parameter, with its column and the bound's value."""
        return {
            f"{parameter.name} at its {side} bound": (column, bound)
            for column, parameter in enumerate(self.likelihood.model.parameters)
            for side, bound in (("lower", parameter.lower), ("upper", parameter.upper))
            if parameter.name in self.first_step and math.isfinite(bound)
        }

    def _problem(self, sample: Sample, fixed: Floats, *, search: bool) -> Problem:
        panel = sample.panel
        if fixed.shape[1]:
            panel = panel.with_constants(np.hstack([panel.constants, fixed[sample.usable]]))
        return Problem(self.space(search=search), panel, self.engine)

    def _finalise(
        self,
        sample: Sample,
        fixed: Floats,
        points: Floats,
        *,
        search: bool = False,
        bounded: bool = True,
    ) -> Estimates:
        """Compute the likelihood and covariances at the estimates, in the user's units.

        The points are in the coordinates of the `search`, or else are the free parameters.
        """
        problem, count = self._problem(sample, fixed, search=False), len(sample.status)
        space, rows = problem.space, sample.usable
        order = Order.SCORES if self.n_free and self.with_covariance else Order.VALUE
        at = evaluate_at(problem, points, self.space(search=search).to_natural, order)
        estimates = self.empty_estimates(count, bare=order == Order.SCORES)._replace(
            nobs=sample.nobs + sample.skipped,
            status=sample.status,
            fixed=fixed[:, : len(self.fixed) - self.targeted],
        )
        estimates.record(Finding.ZEROS_SKIPPED, sample.zero_inflated)
        loglik = np.asarray(at.loglik) - problem.panel.lengths * np.log(sample.scale)
        sound = ~np.isnan(loglik)
        estimates.params[rows], estimates.loglik[rows] = np.asarray(at.params), loglik
        estimates.status[rows[~sound]] = Status.FAILED
        if order == Order.SCORES:
            if not bounded:
                no_constraints = np.empty((len(rows), 0), np.int64)
                at = at._replace(derivatives=at.derivatives._replace(active=no_constraints))
            maximum = (estimates.status[rows] == Status.CONVERGED) & bounded
            places = np.where(sound, rows, -1)
            matrices, on_cusp = covariances_at(problem, at, maximum, places, count)
            estimates = estimates._replace(covariances=matrices)
            estimates.record(Finding.CUSP, rows[on_cusp])
        if bounded:
            self._record_bounds(estimates, at.constraints, rows, sound)
        if bounded and self.with_findings and self._estimates_dynamics and len(rows):
            natural = np.asarray(at.natural.results)
            standardised = space.standardised(natural, problem.panel.constants).value
            estimates.record(Finding.NO_ARCH, rows[sound & lacks_arch(problem, standardised)])
        return estimates

    def _record_bounds(
        self, estimates: Estimates, constraints: ActiveConstraints, rows: Indices, sound: Mask
    ) -> None:
        """Mark the active constraints of the series in these rows, and the first step's bounds."""
        held = np.flatnonzero(sound & (np.asarray(constraints.counts) > 0) & (self.n_free > 0))
        n_searched = len(self.space().constraint_names)
        if self.with_findings and len(held):
            estimates.at_bound[rows[held], :n_searched] = np.asarray(constraints.active)[held]
        for constraint, (column, bound) in enumerate(self._first_step_bounds.values(), n_searched):
            estimates.at_bound[:, constraint] = estimates.params[:, column] == bound
        on_bound = np.append(rows[held], np.nonzero(estimates.at_bound[:, n_searched:])[0])
        estimates.status[on_bound[estimates.status[on_bound] == Status.CONVERGED]] = Status.BOUNDARY


def _fetched(estimates: Estimates) -> Estimates:
    return estimates._replace(covariances=np.asarray(estimates.covariances))


# The steps of estimation that depend on the class of model.


class EstimationStrategy(NamedTuple):
    """A model's multistart, and the flags of its fits."""

    search: Callable[[Problem, Solver, ParamValues], Maxima]
    flags: Callable[[Estimates], dict[str, Mask]] = lambda _: {}


@singledispatch
def estimation_strategy(model: Model) -> EstimationStrategy:
    return EstimationStrategy(multistart)


@estimation_strategy.register
def _for_regimes(model: RegimeModel) -> EstimationStrategy:
    search, flags = partial(regime_multistart, model), partial(raised_flags, model)
    return EstimationStrategy(search, flags)


# The first step of two-step estimation: variance parameters found by moments or least squares.


@dataclass(frozen=True)
class _SquaredErrors:
    """The squared errors of a variance's state, as a forecast of `proxy` of the next residual."""

    model: Model
    proxy: Callable[[Scalar], Scalar]
    names: tuple[str, ...]

    def stages(self) -> tuple[Stage, ...]:
        return (Stage(self._start, self._step),)

    def _start(self, values: Scalars, constants: Scalars, _: None) -> tuple[Params, Scalar]:
        params, model = dict(zip(self.names, values, strict=True)), self.model
        return params, model.variance.initial(params, model.dist, Presample(1.0, "sample"))

    def _step(self, params: Any, state: Any, row: Scalars) -> tuple[Scalar, Scalars]:
        error = self.proxy(row[0]) - state
        return self.model.variance.update(params, state, row[0]), (error**2,)


def first_step(
    model: Model, residuals: Floats, inputs: Floats, engine: Engine
) -> dict[str, Floats]:
    """Return the first step's parameters, from series x time (x input) with NaN for gaps."""

    @cache
    def standardised() -> Panel:
        present = ~np.isnan(residuals)
        lengths = np.count_nonzero(present, axis=1)
        sizes = np.sqrt(np.nansum(residuals**2, axis=1) / lengths)
        return Panel.packed((residuals / sizes[:, None])[present][:, None], lengths)

    def squared_errors(proxy: Callable[[Scalar], Scalar], params: Mapping[str, Floats]) -> Floats:
        errors, values = _SquaredErrors(model, proxy, tuple(params)), [*params.values()]
        return engine.totals(errors, np.column_stack(values), standardised(), Order.VALUE).value

    return model.extras.first_step(FirstStepData(residuals, inputs, squared_errors))
