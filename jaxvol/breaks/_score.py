"""The score test of a break in a GARCH-t's intercept, backed by likelihood ratios.

The scores of a fit without breaks find a moderate one. A large break is absorbed by that fit, whose
persistence goes to 1, and the scores miss it. So the fit is also set against fits to the series
rescaled between the likeliest break dates.
"""

import heapq
from dataclasses import dataclass
from itertools import pairwise

import jax
import numpy as np

from jaxvol._util.ragged import leading
from jaxvol._util.typing import Floats, Indices, Scalars
from jaxvol.breaks._garch_null import GarchNull
from jaxvol.breaks._statistics import MIN_RETURNS
from jaxvol.models.model import Model, State
from jaxvol.models.parameters import Params

_BREAK_COUNTS = (1, 2, 4, 8)
# From simulations at a persistence of 0.995, where the ratios together add under 1% to the size.
_PENALTY_PER_BREAK, _PENALTY = 12.0, 4.0
# From the same: short of a large sample, the statistic is too large by this over the root of T.
_FINITE_SAMPLE_BIAS, _LARGE_SAMPLE = 4.0, 2_500
_LARGEST_SIZE = 0.995


def _score(model: Model, params: Params, state: State, row: Scalars) -> Scalars:
    mean, variance, _ = model.predict(params, state, ())
    return (
        jax.grad(lambda h: model.log_likelihood_term(params, row[0], mean, h).loglik)(variance),
    )


@dataclass(frozen=True)
class ScoreTest:
    """For rows as `standardised` gives them. Under a backcast, a ratio owes less to the start."""

    for_scores: GarchNull
    for_ratios: GarchNull

    @classmethod
    def of(cls, demean: bool, engine: str, threads: int | None) -> "ScoreTest":
        return cls(*(GarchNull.of(demean, engine, threads, "t", x) for x in ("sample", "backcast")))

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

        bias = _FINITE_SAMPLE_BIAS * np.maximum(
            np.maximum(lengths, 1) ** -0.5 - _LARGE_SAMPLE**-0.5, 0
        )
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
                scale[: lengths[i]] = np.repeat(
                    np.diff(sums[i][edges]) / np.diff(edges), np.diff(edges)
                )
            if len(series):
                loglik = self.for_ratios.estimates(rows[series] / scales).loglik
                ratio = 2 * (loglik - np.log(scales).sum(axis=1) - null.loglik[series])
                excess = np.maximum(ratio - _PENALTY_PER_BREAK * count - _PENALTY, 0)
                pvalue[series] = np.fmin(pvalue[series], np.exp(-excess / 2))
        return pvalue, dates


def _size_sums(row: Floats) -> Floats:
    """Return the cumulative sums, from 0, of the absolute returns, winsorised on both sides."""
    sizes = np.abs(row)
    largest = np.sort(sizes)[min(int(_LARGEST_SIZE * len(row)), len(row) - 2)] or 1.0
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
    edges, found = [0, len(sums) - 1], {}
    splits = [_best_split(sums, 0, edges[1], shortest)]
    for count in range(1, _BREAK_COUNTS[-1] + 1):
        cost, date = heapq.heappop(splits)
        if np.isinf(cost):
            break
        edges = sorted([*edges, date])
        for start, end in pairwise(edges[edges.index(date) - 1 :][:3]):
            heapq.heappush(splits, _best_split(sums, start, end, shortest))
        if count in _BREAK_COUNTS:
            found[count] = refined = edges.copy()
            for i in range(1, count + 1):
                refined[i] = _best_split(sums, refined[i - 1], refined[i + 1], shortest)[1]
    return found
