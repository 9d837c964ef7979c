"""The steps of estimation that depend on the class of model."""

from collections.abc import Callable
from functools import partial, singledispatch
from typing import NamedTuple

from jaxvol._util.typing import Mask
from jaxvol.estimation.estimates import Estimates
from jaxvol.estimation.regimes.multistart import regime_multistart
from jaxvol.estimation.regimes.transitions import raised_flags
from jaxvol.estimation.solvers.local_maxima import Maxima
from jaxvol.estimation.solvers.multistart import multistart
from jaxvol.estimation.solvers.problem import Problem, Solver
from jaxvol.estimation.user_params import ParamValues
from jaxvol.models.model import Model
from jaxvol.models.regimes.model import RegimeModel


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
