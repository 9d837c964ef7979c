"""A model's log-likelihood as a recursion that the engines can run."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import accumulate, pairwise
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxvol._util.typing import Floats, Scalars
from jaxvol._util.validation import require_choice
from jaxvol.models.mean import ARMA, History
from jaxvol.models.model import Model, State, StepOutput
from jaxvol.models.parameters import Params, Scalar
from jaxvol.models.variances.base import Presample
from jaxvol_kernels import Signature, Stage

INITIALISATIONS = ("sample", "backcast", "unconditional")

# The backcast of `arch`.
_BACKCAST_LENGTH = 75
_BACKCAST_DECAY = 0.94


class Constants(NamedTuple):
    """The blocks of a likelihood's `Panel.constants`, in order.

    Attributes:
        presample_returns: The observations that the AR lags hold back.
        least_squares: Estimates of the mean's linear terms.
        averages: The typical logs of centred inputs, then the means of the variance's regressors.
        scale: What the series was divided by, in one column. From here on, only
            `FreeLikelihood` needs them.
        moments: The mean absolute value of the least-squares residuals, and their kurtosis.
        nobs: The number of terms in the likelihood, in one column.
        fixed: The values of the fixed parameters.
    """

    presample_returns: Any
    least_squares: Any
    averages: Any
    scale: Any
    moments: Any
    nobs: Any
    fixed: Any

    @classmethod
    def split(cls, model: Model, constants: Any) -> Self:
        """Name the constants of one series, as a recursion gets them."""
        mean = model.mean
        sizes = mean.hold_back, len(mean.linear.parameters), model.n_averages, 1, 2, 1
        return cls(*(constants[a:b] for a, b in pairwise([0, *accumulate(sizes), None])))

    @classmethod
    def of(cls, model: Model, constants: Floats) -> Self:
        """Name the constants of a panel. Each block is series x column."""
        return cls(*(block.T for block in cls.split(model, constants.T)))

    def packed(self) -> Floats:
        return np.ascontiguousarray(np.concatenate(self, axis=1))


class _PresampleSums(NamedTuple):
    """Presample moments of the residuals, which initialise the variance, as running sums.

    A second presample pass keeps the means of the first, as `earlier`.
    """

    history: History
    weight: Scalar
    total_weight: Scalar
    totals: tuple[Scalar, ...]
    earlier: tuple[Scalar, ...] = ()

    def means(self) -> tuple[Scalar, ...]:
        return *self.earlier, *(total / self.total_weight for total in self.totals)


@dataclass(frozen=True)
class Likelihood:
    """The log-likelihood of `model` under the initialisation `init`. It outputs a `StepOutput`."""

    model: Model
    init: str

    @property
    def signature(self) -> Signature:
        model = self.model
        constants = model.mean.hold_back + len(model.mean.linear.parameters)
        constants += model.n_averages
        return Signature(len(model.parameters), constants, 1 + model.n_inputs)

    def named(self, params: Scalars, constants: Scalars) -> Params:
        """Return the model's parameters at the point where the recursion is evaluated."""
        return self.model.named(params)

    def known_presample(self, params: Params, constants: Scalars) -> Scalar | None:
        """Return the residuals' mean square, if it needs no pass over the data."""
        return None

    def stages(self) -> tuple[Stage, ...]:
        model = self.model
        at_once = model.extras.convolves and model.has_plain_step and not model.mean.in_mean
        main = Stage(self._start, self._step, whole=self._convolve if at_once else None)
        if self.is_compact:
            compact = Stage(
                self._start_compact, self._step_compact, lag=model.extras.compact_form.lags
            )
            main = main._replace(compact=compact)
        if self.init == "unconditional":
            return (main,)
        presample = Stage(self._start_presample, self._accumulate)
        if self.init == "backcast":
            return presample._replace(limit=_BACKCAST_LENGTH), main
        if model.extras.needs_presample_moments:
            return presample, presample, main
        return presample, main

    @property
    def is_compact(self) -> bool:
        """Whether the total has a form with a small state, although the model's own is large."""
        model = self.model
        return (
            bool(model.extras.compact_form)
            and not model.mean.in_mean
            and self.init != "unconditional"
        )

    @cached_property
    def _compact_model(self) -> Model:
        return replace(self.model, variance=self.model.extras.compact_form)

    def _start_compact(self, params: Scalars, constants: Scalars, sums: Any) -> tuple[Params, Any]:
        named, state = self._start(params, constants, sums, self._compact_model)
        return named, (state, state.mean)

    def _step_compact(self, params: Params, carried: Any, rows: Scalars) -> tuple[Any, StepOutput]:
        """A second copy of the mean runs behind, for the residual that expires."""
        model, (state, behind), width = self._compact_model, carried, len(rows) // 2
        moved, residual = mean_step(model.mean, params, behind, rows[width:-1])
        behind = jax.tree.map(partial(jnp.where, rows[-1] > 0), moved, behind)
        variance = self.model.extras.compact_form.expired(state.variance, residual, rows[-1])
        state, output = model.step(params, state._replace(variance=variance), *rows[:width])
        return (state, behind), output

    @property
    def _presample_mean(self) -> ARMA:
        return self.model.mean.linear if self.init == "backcast" else self.model.mean

    def _start_presample(
        self, params: Scalars, constants: Scalars, first: _PresampleSums | None
    ) -> tuple[Any, _PresampleSums]:
        known, mean = Constants.split(self.model, constants), self._presample_mean
        if self.init == "backcast":
            at = mean_params(mean, known.least_squares)
        else:
            at = self.model.pooled(self.named(params, constants))
        earlier = first.means() if first else ()
        zeros = (0.0,) * len(self._terms(at, earlier, 0.0))
        history = mean.initial(known.presample_returns)
        return (at, earlier), _PresampleSums(history, 1.0, 0.0, zeros, earlier)

    def _terms(self, params: Params, earlier: Scalars, residual: Scalar) -> Scalars:
        if earlier:
            return self.model.extras.presample_moments(params, earlier[0], residual)
        return (residual**2,)

    def _accumulate(
        self, context: Any, sums: _PresampleSums, row: Scalars
    ) -> tuple[_PresampleSums, Scalars]:
        params, earlier = context
        history, residual = mean_step(self._presample_mean, params, sums.history, row)
        weight = sums.weight if self.init == "backcast" else 1.0
        terms = zip(sums.totals, self._terms(params, earlier, residual), strict=True)
        totals = tuple(total + weight * term for total, term in terms)
        following = history, weight * _BACKCAST_DECAY, sums.total_weight + weight, totals
        return _PresampleSums(*following, sums.earlier), ()

    def _start(
        self,
        params: Scalars,
        constants: Scalars,
        sums: _PresampleSums | None,
        model: Model | None = None,
    ) -> tuple[Params, State]:
        model, known = model or self.model, Constants.split(self.model, constants)
        named = model.prepared(self.named(params, constants))
        if sums is None:
            typical = model.on_average(named, known.averages)
            means = (model.variance.long_run_variance(typical, model.dist),)
        elif (square := self.known_presample(named, constants)) is not None:
            means = (square,)  # The presample pass is then dead code.
        else:
            means = sums.means()
        presample = Presample(means[0], self.init, means[1:])
        return named, model.initial(named, known.presample_returns, presample)

    def _step(self, params: Params, state: State, row: Scalars) -> tuple[State, StepOutput]:
        return self.model.step(params, state, *row)

    def _convolve(self, params: Params, state: State, rows: jax.Array) -> StepOutput:
        model, returns = self.model, rows[:, 0]
        _, residuals = jax.lax.scan(
            lambda history, row: mean_step(model.mean, params, history, tuple(row)),
            state.mean,
            rows,
        )
        amounts = model.omega_shift(params, tuple(rows.T)[: 1 + model.n_regressors])
        variances = model.extras.convolve(params, state.variance, residuals, amounts)
        days = returns, returns - residuals, variances
        return jax.vmap(lambda *day: model.log_likelihood_term(params, *day))(*days)


def checked_likelihood(model: Model, init: str) -> Likelihood:
    require_choice("init", init, INITIALISATIONS)
    if init == "unconditional" and not model.has_long_run_variance:
        raise ValueError(
            f"init='unconditional' needs a long-run variance, which {model.variance} lacks. "
            "Use 'sample' or 'backcast'."
        )
    return Likelihood(model, init)


@dataclass(frozen=True)
class ResidualSum:
    """The sum of `|residual|^power` of a mean. Its constants begin with the presample returns."""

    mean: ARMA
    power: int = 2

    def stages(self) -> tuple[Stage, ...]:
        return (Stage(self._start, self._step),)

    def _start(self, params: Scalars, constants: Scalars, _: None) -> tuple[Params, History]:
        return mean_params(self.mean, params), self.mean.initial(constants[: self.mean.hold_back])

    def _step(self, params: Params, history: History, row: Scalars) -> tuple[History, Any]:
        history, residual = mean_step(self.mean, params, history, row)
        return history, ((abs(residual) if self.power % 2 else residual) ** self.power,)


def mean_params(mean: ARMA, values: Scalars) -> Params:
    return {p.name: value for p, value in zip(mean.parameters, values, strict=True)}


def mean_step(mean: ARMA, params: Params, history: History, row: Scalars) -> tuple[History, Scalar]:
    """Step the mean alone, which leaves out an in-mean term."""
    residual = row[0] - mean.predict(params, history, row[1:])
    return mean.update(history, row[0], residual), residual
