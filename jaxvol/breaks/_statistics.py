"""The statistics of the tests for a break in variance, on left-aligned rows padded with NaN.

The CUSUM-of-squares methods are "it" (Inclán and Tiao 1994), "kappa1" (Sansó, Aragó and
Carrion-i-Silvestre 2004), "kl" (Kokoszka and Leipus 2000) and "dpd" (De Pooter and van Dijk 2004).
A GARCH(1,1) null model filters the returns for "dpd" and "score", and drives the bootstrap.

"score" tests for a break in a GARCH-t's intercept. The scores of a fit without breaks find a
moderate break. A large break is absorbed by that fit, whose persistence goes to 1, and the scores
miss it. So likelihood ratios also compare the fit with fits to the series rescaled between the
likeliest break dates.
"""

import heapq
from dataclasses import dataclass, replace

import jax
import numpy as np
import pandas as pd

from jaxvol._util.ragged import leading, left_aligned, own_generator
from jaxvol._util.status import Status, Statuses, has_estimates
from jaxvol._util.typing import Floats, Indices, Scalars
from jaxvol.data.dataset import Dataset
from jaxvol.draws.rows import Streams, draw, empty_rows, keys_from
from jaxvol.draws.tables import pool_tables
from jaxvol.estimation.engines import resolve_engine
from jaxvol.estimation.estimates import Estimates
from jaxvol.estimation.estimator import Estimator
from jaxvol.estimation.filtering import (
    OutputBuffer,
    OutputFn,
    filter_from_start,
    mean_and_volatility,
)
from jaxvol.estimation.likelihood import Likelihood
from jaxvol.estimation.prepare import raw_panel
from jaxvol.estimation.solvers.newton import newton
from jaxvol.estimation.user_params import ParamValues
from jaxvol.forecasting.recursions import AsRawRows
from jaxvol.inference.resampling import FromSample
from jaxvol.models.model import Model, State, as_model
from jaxvol.models.parameters import Params

IID_METHODS = ("it", "kappa1")
MIN_RETURNS = 20
# Variation below this fraction of a series' size is rounding error.
_NO_VARIATION = 1e-12


def standardised(values: Floats, demean: bool) -> tuple[Floats, Indices, Statuses]:
    """Close the gaps and scale to a mean square of 1. A series that is unusable is all NaN."""
    rows, lengths = left_aligned(values)
    if not rows.shape[1]:
        rows = np.zeros((len(rows), 1))
    observed, size = leading(lengths, rows.shape[1]), np.abs(rows).max(axis=1)
    with np.errstate(all="ignore"):
        rows /= size[:, None]  # First, so that squares neither overflow nor vanish.
        centred = (rows - (rows.sum(axis=1) / lengths)[:, None]) * observed
        varies = np.abs(centred).max(axis=1) > _NO_VARIATION
        rows = centred if demean else rows
        rows /= np.sqrt(np.einsum("nt,nt->n", rows, rows) / lengths)[:, None]
    status = np.select(
        [np.isinf(size), lengths < MIN_RETURNS, ~varies],
        [Status.NON_FINITE, Status.TOO_SHORT, Status.CONSTANT],
        Status.CONVERGED,
    ).astype(np.int8)
    rows[~observed | (status != Status.CONVERGED)[:, None]] = np.nan
    return rows, lengths, status


def cusum_paths(
    rows: Floats, lengths: Indices, method: str, lags: int | None
) -> tuple[Floats, Indices]:
    """Return (C_k - k v) / sqrt(T w) for k from 1, and the lags in the long-run variance w.

    A path is NaN where the squares do not vary. For "dpd", pass standardised residuals.
    """
    with np.errstate(all="ignore"):
        squares = np.where(leading(lengths, rows.shape[1]), rows**2, 0.0)
        excess = squares / (squares.sum(axis=1) / lengths)[:, None] - 1
        excess *= leading(lengths, rows.shape[1])
        sum_sq = _lagged_products(excess, 0)
        bandwidths = _bandwidths(excess, sum_sq, lengths, method, lags)
        total = 2.0 * lengths if method == "it" else sum_sq + _bartlett_terms(excess, bandwidths)
        total[~(sum_sq > lengths * _NO_VARIATION**2)] = np.nan
        return excess.cumsum(axis=1) / np.sqrt(total)[:, None], bandwidths


def date_breaks(paths: Floats, lengths: Indices, min_distance: int) -> tuple[Floats, Indices]:
    """Return the statistic max |path| and the break date: its argmax k, the returns before it.

    At least `min_distance` returns lie on each side of the break.
    """
    sizes = np.where(leading(lengths - min_distance, paths.shape[1]), np.abs(paths), -1.0)
    sizes[:, : min_distance - 1] = -1.0
    maximum = sizes.max(axis=1)
    return np.where(maximum >= 0, maximum, np.nan), sizes.argmax(axis=1) + 1


def _lagged_products(rows: Floats, lag: int) -> Floats:
    return np.einsum("nt,nt->n", rows[:, lag:], rows[:, : rows.shape[1] - lag])


def _bandwidths(
    excess: Floats, sum_sq: Floats, lengths: Indices, method: str, lags: int | None
) -> Indices:
    if method in IID_METHODS:
        return np.zeros_like(lengths)
    if lags is not None:
        bandwidth = np.full(len(lengths), float(lags))
    elif method == "kl":
        bandwidth = 4 * (lengths / 100) ** (2 / 9)  # Newey and West (1994).
    else:  # The AR(1) plug-in of Andrews (1991).
        rho = _lagged_products(excess, 1) / sum_sq
        bandwidth = 1.1447 * np.cbrt(lengths * (2 * rho / (1 - rho**2)) ** 2)
    return np.clip(np.nan_to_num(bandwidth), 0, np.maximum(lengths - 1, 0)).astype(np.int64)


def _bartlett_terms(excess: Floats, lags: Indices) -> Floats:
    """Return the autocovariance terms of the Newey-West (1987) long-run variance, times T."""
    total = np.zeros(len(excess))
    for lag in range(1, lags.max(initial=0) + 1):
        total += 2 * np.maximum(1 - lag / (lags + 1), 0) * _lagged_products(excess, lag)
    return total


_BURN = 100


@dataclass(frozen=True)
class GarchNull:
    """Fits of a GARCH(1,1), by default by Gaussian QML, to rows as `standardised` gives them."""

    estimator: Estimator

    @classmethod
    def of(
        cls,
        demean: bool,
        engine: str,
        threads: int | None,
        dist: str = "normal",
        init: str = "sample",
    ) -> "GarchNull":
        likelihood = Likelihood(as_model(f"{'const' if demean else 'zero'}+{dist}"), init)
        chosen = resolve_engine(engine, threads, likelihood)
        return cls(Estimator(likelihood, (), "stationary", chosen, False, "keep"))

    def estimates(self, rows: Floats, start: Floats | None = None) -> Estimates:
        """Return estimates whose parameters are NaN where there is no fit."""
        names, no_values = self.estimator.likelihood.model.param_names, np.empty((len(rows), 0))
        given = (
            ParamValues((), no_values) if start is None else ParamValues(names, start, warm=True)
        )
        estimates = self.estimator.fit(raw_panel(_as_dataset(rows)), no_values, given, newton)
        estimates.params[~has_estimates(estimates.status)] = np.nan
        return estimates

    def outputs(self, rows: Floats, params: Floats, output_fn: OutputFn) -> Floats:
        likelihood, data = self.estimator.likelihood, _as_dataset(rows)
        buffer = OutputBuffer.empty(output_fn, likelihood.model, data)
        filter_from_start(likelihood, data, params, self.estimator.engine, buffer)
        return buffer.found

    def fit(self, rows: Floats, start: Floats | None = None) -> tuple[Floats, Floats]:
        """Return the estimates and the standardised residuals, NaN where there is no fit."""
        params = self.estimates(rows, start).params
        mean, volatility = self.outputs(rows, params, mean_and_volatility)
        return params, (rows - mean) / volatility

    def resample(
        self, params: Floats, residuals: list[Floats], seed: int, n_boot: int, chunk: slice
    ) -> Floats:
        """Return a chunk of the series' replicates, `n_boot` of each in turn, padded with NaN.

        Their innovations are drawn from the series' own residuals, to keep the tails.
        """
        engine, owners = self.estimator.engine, np.arange(chunk.start, chunk.stop) // n_boot
        pools = residuals[owners[0] : owners[-1] + 1]
        keys = keys_from(own_generator(each, seed) for each in pools)
        tables = pool_tables([(each - each.mean()) / each.std() for each in pools])
        lengths = _BURN + tables.sizes[owners - owners[0]]
        rows = empty_rows(engine, lengths, 1)
        draw(engine, rows, Streams(keys, n_boot, chunk.start % n_boot), tables)
        # From the sample's variance, as an integrated process has no long-run one.
        panel = rows.with_constants(np.ones((len(rows), 1)))
        recursion = AsRawRows(FromSample(self.estimator.likelihood.model), ())
        returns = np.full((len(rows), lengths.max()), np.nan)
        outputs = engine.paths(recursion, params[owners], panel).outputs
        returns[leading(lengths, returns.shape[1])] = outputs[:, 0]
        return returns[:, _BURN:]


def _as_dataset(rows: Floats) -> Dataset:
    return replace(Dataset.of(pd.DataFrame(rows.T, copy=False)), source=rows)


_BREAK_COUNTS = (1, 2, 4, 8)
# From simulations at a persistence of 0.995, where the ratios together add under 1% to the size.
_PENALTY_PER_BREAK, _PENALTY = 12.0, 4.0
# From the same: short of a large sample, the statistic is too large by this over the root of T.
_FINITE_SAMPLE_BIAS, _LARGE_SAMPLE = 4.0, 2_500
_WINSORISED_AT = 0.995


def _score(model: Model, params: Params, state: State, row: Scalars) -> Scalars:
    mean, variance, _ = model.predict(params, state, ())
    score = jax.grad(lambda h: model.log_likelihood_term(params, row[0], mean, h).loglik)
    return (score(variance),)


@dataclass(frozen=True)
class ScoreTest:
    """The default test, for rows as `standardised` gives them.

    The likelihood ratios use a backcast, under which they depend less on the initial variance.
    """

    for_scores: GarchNull
    for_ratios: GarchNull

    @classmethod
    def of(cls, demean: bool, engine: str, threads: int | None) -> "ScoreTest":
        return cls(
            for_scores=GarchNull.of(demean, engine, threads, "t", "sample"),
            for_ratios=GarchNull.of(demean, engine, threads, "t", "backcast"),
        )

    def paths(self, rows: Floats, lengths: Indices) -> Floats:
        """Return the normalised cumulative sums of the scores in the variance, or NaN."""
        (scores,) = self.for_scores.outputs(rows, self.for_scores.estimates(rows).params, _score)
        observed = leading(lengths, rows.shape[1])
        with np.errstate(all="ignore"):
            scores = np.where(observed, scores, 0.0)
            scores = (scores - (scores.sum(axis=1) / lengths)[:, None]) * observed
            return scores.cumsum(axis=1) / np.linalg.norm(scores, axis=1, keepdims=True)

    def pvalues(
        self, rows: Floats, lengths: Indices, statistic: Floats, min_distance: int
    ) -> tuple[Floats, Indices]:
        """Return the smaller of the scores' and the ratios' p-values, and the break dates."""
        from scipy.special import kolmogorov

        shortfall = np.maximum(lengths, 1) ** -0.5 - _LARGE_SAMPLE**-0.5
        bias = _FINITE_SAMPLE_BIAS * np.maximum(shortfall, 0)
        pvalue = kolmogorov(statistic / (1 + bias))
        null = self.for_ratios.estimates(rows)
        if "mu" in self.for_ratios.estimator.likelihood.model.param_names:
            # The sample mean is that of the most volatile segment, and an offset to a calm one.
            rows = rows - np.nan_to_num(null.params[:, :1])
        dates = np.ones(len(rows), dtype=np.int64)
        sums = {i: _size_sums(rows[i, : lengths[i]]) for i in np.flatnonzero(statistic >= 0)}
        shortest = max(min_distance, MIN_RETURNS)
        cuts = {i: _segmentations(sums[i], shortest) for i in sums}
        for i in sums:
            dates[i] = _best_split(sums[i], 0, lengths[i], min_distance)[1]
        for count in _BREAK_COUNTS:
            series = np.array([i for i in cuts if count in cuts[i]], dtype=np.int64)
            scales = np.ones((len(series), rows.shape[1]))
            for scale, i in zip(scales, series, strict=True):
                edges = cuts[i][count]
                widths = np.diff(edges)
                scale[: lengths[i]] = np.repeat(np.diff(sums[i][edges]) / widths, widths)
            if len(series):
                loglik = self.for_ratios.estimates(rows[series] / scales).loglik
                ratio = 2 * (loglik - np.log(scales).sum(axis=1) - null.loglik[series])
                excess = np.maximum(ratio - _PENALTY_PER_BREAK * count - _PENALTY, 0)
                pvalue[series] = np.fmin(pvalue[series], np.exp(-excess / 2))
        return pvalue, dates


def _size_sums(row: Floats) -> Floats:
    """Return the cumulative sums, from 0, of the absolute returns, winsorised on both sides."""
    sizes = np.abs(row)
    largest = np.sort(sizes)[min(int(_WINSORISED_AT * len(row)), len(row) - 2)] or 1.0
    return np.append(0.0, sizes.clip(1e-9 * largest, largest).cumsum())


def _best_split(sums: Floats, start: int, end: int, shortest: int) -> tuple[float, int]:
    """Return the change in Laplace cost from the best change of scale, and its date."""
    dates = np.arange(start + shortest, end - shortest + 1)
    if not len(dates):
        return np.inf, start + 1

    def cost(first: Indices | int, stop: Indices | int) -> Floats:
        return np.asarray(np.log((sums[stop] - sums[first]) / (stop - first)) * (stop - first))

    costs = cost(start, dates) + cost(dates, end)
    return float(costs.min() - cost(start, end)), int(dates[costs.argmin()])


def _segmentations(sums: Floats, shortest: int) -> dict[int, list[int]]:
    """Return the edges of the segments for each number of breaks, by binary segmentation."""
    edges, by_count = [0, len(sums) - 1], {}
    splits = [_best_split(sums, 0, edges[1], shortest)]
    for count in range(1, _BREAK_COUNTS[-1] + 1):
        cost, date = heapq.heappop(splits)
        if np.isinf(cost):
            break
        edges = sorted([*edges, date])
        place = edges.index(date)
        for start, end in ((edges[place - 1], date), (date, edges[place + 1])):
            heapq.heappush(splits, _best_split(sums, start, end, shortest))
        if count in _BREAK_COUNTS:
            by_count[count] = refined = edges.copy()
            for i in range(1, count + 1):
                refined[i] = _best_split(sums, refined[i - 1], refined[i + 1], shortest)[1]
    return by_count
