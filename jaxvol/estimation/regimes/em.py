"""The EM algorithm (Dempster, Laird and Rubin, 1977) for regimes of constant variance.

The E-step needs no backward pass, by Fisher's identity. If the log density of a regime gains
`tilt * statistic`, the log-likelihood's slope in that tilt is the statistic's smoothed sum; and
its slope in the log of a transition probability is the expected number of such transitions.
"""

from dataclasses import dataclass
from itertools import combinations_with_replacement, product
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from jaxvol._util.linalg import solve_semidefinite, times
from jaxvol._util.typing import Floats, Scalars
from jaxvol.estimation.solvers.newton import newton
from jaxvol.estimation.solvers.problem import Problem, Solution
from jaxvol.models import Model
from jaxvol.models.parameters import Params, Scalar
from jaxvol.models.regimes.base import lookup_by_prefix
from jaxvol.models.regimes.filter import ByPath
from jaxvol.models.regimes.model import RegimeModel, as_regime_model
from jaxvol_kernels import Order, Stage

_MAX_STEPS = 500
_NEGLIGIBLE_GAIN = 1e-4


def has_em(model: Model) -> bool:
    return isinstance(model, RegimeModel) and model.suits_em


def em(problem: Problem, starts: Floats) -> Solution:
    """Solve by EM. Newton steps finish, as EM takes nu and the initial probabilities as given."""
    return newton(problem, em_steps(problem, starts, _MAX_STEPS, _NEGLIGIBLE_GAIN))


def em_steps(problem: Problem, starts: Floats, count: int, tolerance: float) -> Floats:
    """Return the points after `count` steps, or once a step gains less than `tolerance`."""
    model = as_regime_model(problem.model)
    recursion, points, trials = _Tilted(model), starts.copy(), starts
    live, best = np.arange(len(problem)), np.full(len(problem), -np.inf)
    with np.errstate(all="ignore"):
        for _ in range(count + 1):
            remaining = problem.take(live)
            params = problem.space.standardised(trials, remaining.panel.constants).value
            constants = np.hstack([params, remaining.constants.presample_returns])
            panel = remaining.panel.with_constants(constants)
            tilts = np.zeros((len(live), recursion.n_tilts))
            value, sums, *_ = problem.engine.totals(recursion, tilts, panel, Order.GRADIENT)
            gain, best[live] = value - best[live], value
            points[live[gain > 0]] = trials[gain > 0]
            going = np.flatnonzero(gain > tolerance)
            if not len(going):
                break
            improved = _maximised(model, params[going], sums[going])
            trials = remaining.take(going).project(problem.space.coordinates(improved))
            live = live[going]
    return points


@dataclass(frozen=True)
class _Tilted:
    """The log-likelihood in the tilts. Its constants are the parameters, then presample returns.

    A regime's tilts are for 1, and for the products of pairs of its regressors and the return. The
    tilts of the moves follow.
    """

    model: RegimeModel

    @property
    def n_tilts(self) -> int:
        k, size = self.model.variance.k, len(self.model.mean.parameters) + 1
        return k * (1 + size * (size + 1) // 2) + k * k

    def stages(self) -> tuple[Stage, ...]:
        return (Stage(self._start, self._step),)

    def _start(
        self, tilts: Scalars, constants: Scalars, _: None
    ) -> tuple[tuple[Params, Scalars], Any]:
        model, size = self.model, len(self.model.parameters)
        params, presample_returns = model.named(constants[:size]), constants[size:]
        shares = tuple(model.variance.chain.stationary(params))
        return (params, tilts), (model.mean.initial(presample_returns), shares)

    def _step(self, context: Any, state: Any, row: Scalars) -> tuple[Any, Scalars]:
        model, k = self.model, self.model.variance.k
        (params, tilts), (history, shares), y = context, state, row[0]
        moves = model.variance.chain.matrix(params)
        probabilities: ByPath = {
            (j,): sum(shares[i] * (moves[i][j] * (1 + tilts[(i - k) * k + j])) for i in range(k))
            for j in range(k)
        }
        parts = model.components_given(params, history, probabilities, (), row[1:])
        lagged = (history.returns[lag - 1] for lag in model.mean.p)
        constant = [1.0] if model.mean.intercept else []
        terms = *constant, *lagged, *row[1:], y
        products = [a * b for a, b in combinations_with_replacement(terms, 2)]
        added: ByPath = {}
        for (j,), variance in parts.variances.items():
            first, *others = tilts[j * (1 + len(products)) :][: 1 + len(products)]
            weight = self._weight(params, (y - lookup_by_prefix(parts.means, (j,))) ** 2 / variance)
            added[j,] = first + weight * sum(t * x for t, x in zip(others, products, strict=True))
        loglik, posterior = model.weigh(params, parts, y, added)
        return (model.mean.update(history, y, 0.0), tuple(posterior.values())), (loglik,)

    def _weight(self, params: Params, square: Scalar) -> Scalar:
        """Return an observation's weight in least squares: less, far out in a fat tail."""
        dist = self.model.dist
        if not dist.parameters:
            return 1.0
        slope = jax.grad(lambda x: dist.log_density(params, jnp.sqrt(x)))(square + 1e-30)
        return stop_gradient(-2 * slope)


def _maximised(model: RegimeModel, params: Floats, sums: Floats) -> Floats:
    """The M-step: return the parameters after weighted least squares, at the current variances."""
    regimes, k, size = model.variance, model.variance.k, len(model.mean.parameters)
    named: dict[str, Any] = dict(zip(model.param_names, params.T, strict=True))
    by_regime = sums[:, : -k * k].reshape(len(sums), k, -1)
    days, moments = by_regime[:, :, 0], np.empty((len(sums), k, size + 1, size + 1))
    rows, columns = np.triu_indices(size + 1)
    moments[:, :, rows, columns] = moments[:, :, columns, rows] = by_regime[:, :, 1:]

    names = [name for parameter in model.mean.parameters for name in model.copies(parameter.name)]
    # Picks each regime's coefficients from among all of them.
    picks = np.zeros((k, size, len(names)))
    for j, (place, parameter) in product(range(k), enumerate(model.mean.parameters)):
        copies = model.copies(parameter.name)
        picks[j, place, names.index(copies[j % len(copies)])] = 1
    variances = np.column_stack([regimes.intercept(named, j) for j in range(k)])
    weighted = picks.transpose(0, 2, 1) @ (moments / variances[:, :, None, None])[:, :, :size]
    gram, target = (weighted[..., :size] @ picks).sum(axis=1), weighted[..., size].sum(axis=1)
    fitted = solve_semidefinite(gram, target)
    named |= zip(names, fitted.T, strict=True)

    squares = np.empty_like(days)
    for j in range(k):
        errors = np.column_stack([-fitted @ picks[j].T, np.ones(len(sums))])
        squares[:, j] = np.sum(errors * times(moments[:, j], errors), axis=1)
    named |= regimes.named_intercepts((squares / days).T, squares.sum(axis=1) / days.sum(axis=1))

    counts = sums[:, -k * k :].reshape(-1, k, k)
    matrix = (counts / counts.sum(axis=2, keepdims=True)).transpose(1, 2, 0)
    named |= regimes.chain.named([list(row) for row in matrix])
    return np.column_stack([named[name] for name in model.param_names])
