"""A model's log-likelihood as a recursion that the engines can run."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from jaxvol.models.means.arma import ARMA, History
from jaxvol.models.model import Day, Model, State
from jaxvol.models.parameters import Params, Scalar
from jaxvol_kernels import Scalars, Signature, Stage

START_UP_RULES = ("sample", "backcast", "unconditional")

# The backcast of `arch`.
_BACKCAST_DAYS = 75
_BACKCAST_DECAY = 0.94


class Constants(NamedTuple):
    """A series' constants: the observations held back, then the mean's least-squares estimates.

    Whatever follows those belongs to the caller.
    """

    head: Scalars
    least_squares: Params
    rest: Scalars

    @classmethod
    def split(cls, mean: ARMA, constants: Scalars) -> "Constants":
        head, after = constants[: mean.held_back], constants[mean.held_back :]
        return cls(head, _named(mean, after), after[len(mean.parameters) :])


class _Survey(NamedTuple):
    """A weighted sum of squared residuals in the making."""

    history: History
    weight: Scalar
    total_weight: Scalar
    total: Scalar


@dataclass(frozen=True)
class Likelihood:
    """The log-likelihood of `model` under a start-up rule. Its outputs are those of a `Day`."""

    model: Model
    init: str

    @property
    def signature(self) -> Signature:
        mean = self.model.mean
        return Signature(len(self.model.parameters), mean.held_back + len(mean.parameters), 1)

    def named(self, params: Scalars, constants: Scalars) -> Params:
        """Return the model's parameters at the point where the recursion is evaluated."""
        return dict(zip(self.model.param_names, params, strict=True))

    def stages(self) -> tuple[Stage, ...]:
        main = Stage(self._start, self._step)
        if self.init == "unconditional":
            return (main,)
        limit = _BACKCAST_DAYS if self.init == "backcast" else None
        return Stage(self._start_survey, self._survey, limit), main

    def _start_survey(self, params: Scalars, constants: Scalars, _: None) -> tuple[Params, _Survey]:
        head, least_squares, _rest = Constants.split(self.model.mean, constants)
        at = least_squares if self.init == "backcast" else self.named(params, constants)
        return at, _Survey(self.model.mean.initial(head), 1.0, 0.0, 0.0)

    def _survey(self, params: Params, survey: _Survey, row: Scalars) -> tuple[_Survey, Scalars]:
        history, residual = _residual(self.model.mean, params, survey.history, row)
        weight = survey.weight if self.init == "backcast" else 1.0
        totals = survey.total_weight + weight, survey.total + weight * residual**2
        return _Survey(history, weight * _BACKCAST_DECAY, *totals), ()

    def _start(
        self, params: Scalars, constants: Scalars, survey: _Survey | None
    ) -> tuple[Params, State]:
        model, named = self.model, self.named(params, constants)
        if survey is None:
            presample = model.variance.long_run_variance(named, model.dist)
        else:
            presample = survey.total / survey.total_weight
        return named, model.initial(named, Constants.split(model.mean, constants).head, presample)

    def _step(self, params: Params, state: State, row: Scalars) -> tuple[State, Day]:
        return self.model.step(params, state, *row)


@dataclass(frozen=True)
class ResidualSum:
    """The sum of `|residual|^power` of a mean. Its constants are the observations held back."""

    mean: ARMA
    power: int = 2

    def stages(self) -> tuple[Stage, ...]:
        return (Stage(self._start, self._step),)

    def _start(self, params: Scalars, constants: Scalars, _: None) -> tuple[Params, History]:
        return _named(self.mean, params), self.mean.initial(constants[: self.mean.held_back])

    def _step(self, params: Params, history: History, row: Scalars) -> tuple[History, Any]:
        history, residual = _residual(self.mean, params, history, row)
        return history, (abs(residual) ** self.power,)


def _named(mean: ARMA, values: Scalars) -> Params:
    return {p.name: value for p, value in zip(mean.parameters, values, strict=False)}


def _residual(mean: ARMA, params: Params, history: History, row: Scalars) -> tuple[History, Scalar]:
    (y,) = row
    residual = y - mean.predict(params, history)
    return mean.update(history, y, residual), residual
