"""Estimating one chunk of series."""

from dataclasses import dataclass, replace

import numpy as np

from jaxvol.estimation.covariance import COVARIANCE_KINDS, covariances
from jaxvol.estimation.estimates import Estimates
from jaxvol.estimation.formulas import rescaled
from jaxvol.estimation.given import Given
from jaxvol.estimation.likelihood import Likelihood
from jaxvol.estimation.newton import newton
from jaxvol.estimation.problem import Problem, Solver
from jaxvol.estimation.sample import Sample, prepare
from jaxvol.estimation.search import search
from jaxvol.estimation.space import TARGET, FreeLikelihood, Space, space_of
from jaxvol.estimation.status import Status
from jaxvol.models.model import Model
from jaxvol.models.variances.constant import ConstantVariance
from jaxvol_kernels import Engine, Order
from jaxvol_kernels.panel import Floats


@dataclass(frozen=True)
class Estimator:
    """All the settings of a fit. `fixed` names the parameters that are not estimated.

    Under variance targeting its last name is `TARGET`, whose values the estimator finds itself.
    """

    likelihood: Likelihood
    fixed: tuple[str, ...]
    constraints: str
    engine: Engine

    @property
    def n_free(self) -> int:
        return len(self.space().likelihood.free)

    @property
    def targeted(self) -> bool:
        return TARGET in self.fixed

    @property
    def n_estimated(self) -> int:
        """How many numbers are taken from the data, which includes a variance target."""
        return self.n_free + self.targeted

    def space(self, *, search: bool = False) -> Space:
        likelihood = FreeLikelihood(self.likelihood.model, self.likelihood.init, self.fixed, search)
        # A search keeps to the stable space only as a last resort, but any may end on its walls.
        return space_of(likelihood, self.constraints, not search)

    def fit(
        self, values: Floats, regressors: Floats, fixed: Floats, start: Given, solver: Solver
    ) -> Estimates:
        """Estimate from series x time, with one row of fixed and starting values a series."""
        model = self.likelihood.model
        sample = prepare(values, regressors, model, self.engine, n_free=self.n_estimated)
        if self.targeted:
            fixed = np.column_stack([fixed, self._targets(values, regressors)])
        problem = self._problem(sample, fixed, search=True)
        if not (self.n_free and len(problem)):
            return self._describe(sample, fixed, np.empty((len(problem), self.n_free)))

        solution = search(problem, solver, start.take(sample.usable))
        sample.status[sample.usable] = solution.status
        estimates = self._describe(sample, fixed, problem.space.to_natural(solution.point))
        estimates.passes[sample.usable] = solution.passes
        return estimates

    def filter(self, values: Floats, regressors: Floats, params: Floats) -> Estimates:
        """Evaluate series x time at the given parameters."""
        model = self.likelihood.model
        sample = prepare(values, regressors, model, self.engine)
        points = self.space().coordinates(rescaled(model, params[sample.usable], 1 / sample.scale))
        estimates = self._describe(sample, params[:, :0], points, bounded=False)
        estimates.params[:] = params
        return estimates

    def _targets(self, values: Floats, regressors: Floats) -> Floats:
        """Return the variance of each series' residuals, from fitting the mean alone."""
        mean = self.likelihood.model.mean.changed(in_mean=None)
        likelihood = Likelihood(Model(ConstantVariance(), mean), "sample")
        nothing = np.empty((len(values), 0))
        alone = Estimator(likelihood, (), "stationary", self.engine)
        x = regressors[:, : len(mean.regressors)]
        return alone.fit(values, x, nothing, Given((), nothing), newton).params[:, -1]

    def _problem(self, sample: Sample, fixed: Floats, *, search: bool) -> Problem:
        constants = np.column_stack([sample.panel.constants, sample.scale, fixed[sample.usable]])
        panel = replace(sample.panel, constants=constants)
        return Problem(self.space(search=search), panel, self.engine)

    def _describe(
        self, sample: Sample, fixed: Floats, points: Floats, *, bounded: bool = True
    ) -> Estimates:
        """Take the last pass, at standardised free parameters, and return to the user's units."""
        problem = self._problem(sample, fixed, search=False)
        space, rows = problem.space, sample.usable
        count, size = len(sample.status), len(self.likelihood.model.parameters)
        estimates = Estimates(
            params=np.full((count, size), np.nan),
            covariances=np.full((count, len(COVARIANCE_KINDS), size, size), np.nan),
            loglik=np.full(count, np.nan),
            nobs=sample.nobs,
            status=sample.status,
            at_bound=np.zeros((count, len(space.wall_names)), dtype=bool),
            fixed=fixed[:, : len(self.fixed) - self.targeted],
            passes=np.zeros(count, dtype=np.int64),
            levels=sample.levels,
        )
        order = Order.SCORES if self.n_free else Order.VALUE
        value, _, hessian, scores = self.engine.totals(
            space.likelihood, points, problem.panel, order
        )
        params, jacobian, _ = space.to_user_units(points, problem.panel.constants)
        sound = np.isfinite(value) & np.isfinite(params).all(axis=1)
        estimates.status[rows[~sound]] = Status.FAILED
        estimates.params[rows[sound]] = params[sound]
        estimates.loglik[rows[sound]] = (value - sample.nobs[rows] * np.log(sample.scale))[sound]
        if self.n_free:
            walls = problem.walls(points)
            touching = walls.touching & bounded
            kinked = (estimates.status[rows] == Status.CONVERGED) & bounded & problem.model.kinked
            matrices = covariances(-hessian, scores, walls.normals, touching, jacobian, kinked)
            estimates.covariances[rows[sound]] = matrices[sound]
            estimates.at_bound[rows[sound]] = touching[sound]
        on_bound = (estimates.status == Status.CONVERGED) & estimates.at_bound.any(axis=1)
        estimates.status[on_bound] = Status.BOUNDARY
        return estimates
