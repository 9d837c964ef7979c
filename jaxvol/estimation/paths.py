"""Residuals and variances over time."""

from typing import NamedTuple

import numpy as np

from jaxvol.estimation.dataset import Dataset
from jaxvol.estimation.formulas import rescaled
from jaxvol.estimation.likelihood import Likelihood
from jaxvol.estimation.sample import prepare
from jaxvol.models.model import Day
from jaxvol_kernels import Engine
from jaxvol_kernels.panel import Floats


class Paths(NamedTuple):
    """Series x time, with NaN wherever the likelihood has no term."""

    residuals: Floats
    volatility: Floats


def filter_paths(likelihood: Likelihood, data: Dataset, params: Floats, engine: Engine) -> Paths:
    model = likelihood.model
    paths = Paths(*np.full((2, *data.values.shape), np.nan))
    for chunk in data.chunks():
        sample = prepare(data.values[chunk], model.mean, 0, engine)
        known = np.flatnonzero(~np.isnan(params[chunk][sample.usable]).any(axis=1))
        if not len(known):
            continue
        rows, scale, panel = sample.usable[known], sample.scale[known], sample.panel.take(known)
        standardised = rescaled(model, params[chunk][rows], 1 / scale)
        days = Day(*engine.paths(likelihood, standardised, panel).T)

        scored = np.zeros(data.values[chunk].shape, dtype=bool)
        scored[rows] = ~np.isnan(data.values[chunk][rows])
        if model.mean.held_back:
            scored &= scored.cumsum(axis=1) > model.mean.held_back
        scales = np.repeat(scale, panel.lengths)
        paths.residuals[chunk][scored] = days.residual * scales
        with np.errstate(invalid="ignore"):
            paths.volatility[chunk][scored] = np.sqrt(days.variance) * scales
    return paths
