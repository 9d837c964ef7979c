"""Starting points that pull a fitted single-regime model apart in several ways."""

from typing import NamedTuple

import numpy as np

from jaxvol._util.typing import Floats
from jaxvol.estimation.solvers.problem import Problem
from jaxvol.estimation.solvers.starts import typical_size
from jaxvol.models.parameters import Params
from jaxvol.models.regimes.base import Dynamics
from jaxvol.models.regimes.model import RegimeModel


class Split(NamedTuple):
    """How the calmest regime and the wildest differ. Any others lie between.

    Attributes:
        ratio: Of their variances.
        stays: Their self-transition probabilities.
        dynamics: Their recursions, in place of the fitted one.
        shift: Of their means, in standard deviations.
    """

    ratio: float
    stays: tuple[float, float]
    dynamics: tuple[Dynamics, Dynamics] | None = None
    shift: float = 0.0


EQUAL = Split(1.0, (0.9, 0.9))

# Few enough to be quick, and chosen to reach most of the maxima that 84 starts found on stocks.
_OF_VARIANCE = (Split(5.0, (0.98, 0.95)), Split(5.0, (0.9, 0.2)), Split(20.0, (0.99, 0.2)))
_OF_VARIANCE_FURTHER = (Split(2.0, (0.9, 0.2)), Split(5.0, (0.998, 0.997)), Split(5.0, (0.8, 0.9)))
_BRIEF, _LASTING = ((0.05, 0.6), (0.05, 0.6)), ((0.01, 0.95), (0.05, 0.99))
_OF_GARCH = (
    Split(8.0, (0.9, 0.2)),
    Split(3.0, (0.99, 0.98)),
    Split(2.0, (0.95, 0.5), ((0.03, 0.995), (0.4, 0.6))),
    Split(2.0, (0.95, 0.5), ((0.1, 0.7), (0.02, 0.99))),
    Split(2.0, (0.99, 0.2), _LASTING),
    Split(3.0, (0.998, 0.997), _BRIEF),
    Split(6.0, (0.98, 0.95), ((0.05, 0.2), (0.05, 0.2))),
)
_OF_GARCH_FURTHER = (
    Split(8.0, (0.8, 0.9), _LASTING),
    Split(2.0, (0.99, 0.98), _LASTING),
    Split(2.0, (0.99, 0.98), _BRIEF),
    Split(2.0, (0.99, 0.2), _BRIEF),
    Split(8.0, (0.6, 0.4)),
)
_SMOOTH_AND_JUMPY = ((0.02, 0.99), (0.2, 0.9))
_OF_GARCH_LAST = (
    Split(1.3, (0.95, 0.5), _SMOOTH_AND_JUMPY),
    Split(1.3, (0.99, 0.98), _SMOOTH_AND_JUMPY),
    Split(4.0, (0.95, 0.5), _SMOOTH_AND_JUMPY),
    Split(30.0, (0.998, 0.997), _SMOOTH_AND_JUMPY),
    Split(1.3, (0.99, 0.2), _LASTING),
    Split(30.0, (0.99, 0.98), _LASTING),
    Split(30.0, (0.99, 0.98)),
)
_OF_MEAN = (
    Split(1.0, (0.9, 0.9), shift=1.2),
    Split(1.0, (0.9, 0.7), shift=1.6),
    Split(1.0, (0.9, 0.7), shift=-1.6),
    Split(1.0, (0.98, 0.3), shift=3.5),
    Split(1.0, (0.98, 0.3), shift=-3.5),
)


def splits_for(model: RegimeModel) -> tuple[Split, ...]:
    if not model.variance.variance_switches:
        return _OF_MEAN
    # Fat tails, and a third regime, leave more maxima of like height.
    further = bool(model.dist.parameters) or model.variance.k > 2
    if model.variance.is_garch:
        return _OF_GARCH + _OF_GARCH_FURTHER if further else _OF_GARCH
    of_mean = _OF_MEAN[1:3] if model.switching else ()
    of_variance = _OF_VARIANCE + _OF_VARIANCE_FURTHER if further else _OF_VARIANCE
    return of_variance + of_mean


def last_resorts(model: RegimeModel) -> tuple[Split, ...]:
    """Return the starts for series on which every usual one collapsed or stalled."""
    if model.variance.is_garch:
        return _OF_GARCH_LAST
    return (*splits_for(model), *_OF_VARIANCE_FURTHER)


def split_point(problem: Problem, model: RegimeModel, single: Params, split: Split) -> Floats:
    """Return a feasible point, from the standardised estimates of `model.single`."""
    regimes, k = model.variance, model.variance.k
    stays = np.maximum(np.linspace(*split.stays, k), regimes.stay)
    matrix = np.where(np.eye(k, dtype=bool), stays[:, None], (1 - stays[:, None]) / (k - 1))
    chain = regimes.chain.named(matrix.tolist())
    shares = np.array(regimes.chain.stationary(chain))
    levels = np.geomspace(1, split.ratio, k)
    levels = levels[:, None] / (shares @ levels) * np.ones(len(problem))
    if split.ratio > 1 and (split.dynamics or not model.dist.parameters):
        # Outliers belong to the wildest regime, so the others follow the typical residual.
        levels *= typical_size(problem) ** np.linspace(2, 0, k)[:, None]
    singles: list[Params] = [
        {**regimes.at_level(single, level, dynamics), **chain}
        for level, dynamics in zip(levels, _between(split, k), strict=True)
    ]
    offsets = np.linspace(0, split.shift, k) - shares @ np.linspace(0, split.shift, k)
    start = {**single, **chain, **regimes.spread(singles), **model.spread_mean(single, [*offsets])}
    columns = [np.broadcast_to(start[name], len(problem)) for name in model.param_names]
    return problem.project(problem.space.coordinates(np.column_stack(columns)))


def _between(split: Split, k: int) -> list[Dynamics | None]:
    if split.dynamics is None:
        return [None] * k
    return [(response, persistence) for response, persistence in np.linspace(*split.dynamics, k)]
