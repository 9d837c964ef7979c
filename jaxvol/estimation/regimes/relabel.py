"""Resolving label switching: regimes are numbered by rising variance."""

from itertools import permutations

import numpy as np

from jaxvol._util.typing import Floats, Indices
from jaxvol.estimation.batched_formulas import evaluate
from jaxvol.estimation.solvers.problem import Problem
from jaxvol.models.parameters import Params, Scalar
from jaxvol.models.regimes.base import in_regime
from jaxvol.models.regimes.model import RegimeModel


def in_order(problem: Problem, model: RegimeModel, points: Floats) -> Floats:
    """Renumber each series' regimes, unless fixed values say which regime is which."""
    regimes, space = model.variance, problem.space
    if not set(space.likelihood.fixed) <= set(model.single.param_names):
        return points

    params = space.standardised(points, problem.panel.constants).value
    orders = ranking(model, params)
    points = points.copy()
    for order in list(permutations(range(regimes.k)))[1:]:
        if len(rows := np.flatnonzero((orders == order).all(axis=1))):
            renumbered = space.coordinates(_renumbered(model, params[rows], order))
            points[rows] = np.clip(renumbered, *space.bounds)
    return points


def ranking(model: RegimeModel, params: Floats) -> Indices:
    """Return series x the regimes in rising order, from parameters for data of unit variance."""
    regimes = model.variance

    def keys(named: Params) -> list[Scalar]:
        if "variance" in regimes.switching:
            return [regimes.level(named, model.dist, i) for i in range(regimes.k)]
        return [named[name] for name in model.copies(model.switching[0])]

    return np.argsort(evaluate(model, "order", keys, params), axis=1, kind="stable")


def _renumbered(model: RegimeModel, params: Floats, order: tuple[int, ...]) -> Floats:
    old, chain = dict(zip(model.param_names, params.T, strict=True)), model.variance.chain
    matrix = chain.matrix(old)
    new = {**old, **chain.named([[matrix[i][j] for j in order] for i in order])}
    for name in (*model.single.param_names, "g"):
        for regime, source in enumerate(order):
            if in_regime(name, source) in old:
                new[in_regime(name, regime)] = old[in_regime(name, source)]
    return np.column_stack([new[name] for name in model.param_names])
