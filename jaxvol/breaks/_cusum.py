"""The CUSUM test for one break in each series, and its iteration to date several breaks.

The iteration is ICSS, the iterated cumulative sums of squares of Inclán and Tiao (1994). Binary
segmentation finds the candidates. As in the paper's last step, each is then tested and dated again
between its neighbours, until none moves.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxvol._util.ragged import leading, row_chunks
from jaxvol._util.status import Status, Statuses
from jaxvol._util.typing import Floats, Indices
from jaxvol._util.validation import require_bool, require_choice, require_count
from jaxvol.breaks._segments import Segments
from jaxvol.breaks._statistics import (
    IID_METHODS,
    GarchNull,
    ScoreTest,
    cusum_paths,
    date_breaks,
    standardised,
)
from jaxvol.estimation.engines import ENGINES
from jaxvol.estimation.prepare import min_returns
from jaxvol.inference.resampling import rank_pvalues
from jaxvol.parallel.chunks import slices

_N_BOOT = 199
# The kinds of p-value that each method has, its default first.
_PVALUES = {
    "score": ("finite",),
    "it": ("finite", "asymptotic"),
    "kappa1": ("finite", "asymptotic"),
    "kl": ("asymptotic", "simulated"),
    "dpd": ("simulated", "asymptotic"),
}
# Sansó et al. (2004): the 5% critical values, as polynomials in 1 / sqrt(T) from the constant up.
_RESPONSE_SURFACES = {
    "it": (1.359167, -0.737020, -0.691556),
    "kappa1": (1.363934, -0.942936, 0.500405),
}


class _CusumResults(NamedTuple):
    """One value per series. `break_index` is the break date, as the returns that precede it."""

    statistic: Floats
    pvalue: Floats
    break_index: Indices
    lags: Indices
    nobs: Indices
    status: Statuses


@dataclass
class CusumTest:
    """The checked arguments of `cusum`, with the GARCH null if the method or p-value needs it."""

    method: str | None
    demean: bool
    lags: int | None
    pvalue: str | None
    n_boot: int | None
    seed: int
    engine: str
    threads: int | None

    def __post_init__(self) -> None:
        pvalue, n_boot = self.pvalue, self.n_boot
        self.name = method = "score" if self.method is None else self.method
        require_choice("method", method, _PVALUES)
        require_choice("engine", self.engine, ENGINES)
        require_bool("demean", self.demean)
        for name, given in (("lags", self.lags), ("n_boot", n_boot)):
            if given is not None and method in (*IID_METHODS, "score"):
                raise ValueError(
                    f"{name} is for 'kl' and 'dpd', but the method is {method!r}. Leave it out, or "
                    "give method='kl'."
                )
        if self.method is None and pvalue in _PVALUES["kl"]:
            raise ValueError(
                f"pvalue={pvalue!r} is not for the default method, 'score'. Leave it out, or give "
                "method='kl'."
            )
        if pvalue is None:
            self.pvalue = pvalue = _PVALUES[method][0] if n_boot is None else "simulated"
        require_choice(f"pvalue, for method={method!r},", pvalue, _PVALUES[method])
        if n_boot is not None and pvalue != "simulated":
            raise ValueError(f"n_boot is for pvalue='simulated'. Leave it out with {pvalue!r}.")
        self.lags = None if self.lags is None else require_count("lags", self.lags, minimum=0)
        self.replicates = require_count("n_boot", _N_BOOT if n_boot is None else n_boot)
        self.seed = require_count("seed", self.seed, minimum=0)
        needs_garch = method == "dpd" or pvalue == "simulated"
        self.garch = GarchNull.of(self.demean, self.engine, self.threads) if needs_garch else None
        self.score = (
            ScoreTest.of(self.demean, self.engine, self.threads) if method == "score" else None
        )

    def test(self, batches: Iterable[Floats], min_distance: int = 1) -> _CusumResults:
        """Test batches of series x time for a break with `min_distance` returns on each side."""
        chunks = (values[chunk] for values in batches for chunk in self._chunks(values))
        parts = [self._test(chunk, min_distance) for chunk in chunks]
        return _CusumResults._make(map(np.concatenate, zip(*parts, strict=True)))

    def paths(self, values: Floats) -> tuple[Floats, Statuses]:
        """Return the signed paths, laid out like `values`, and the statuses."""
        on_dates, statuses = np.full(values.shape, np.nan), []
        for chunk in self._chunks(values):
            rows, lengths, status = standardised(values[chunk], self.demean)
            paths = self._paths(rows, self._filtered(rows, status)[1], lengths, status)[0]
            on_dates[chunk][~np.isnan(values[chunk])] = paths[leading(lengths, paths.shape[1])]
            statuses.append(status)
        return on_dates, np.concatenate(statuses)

    def _chunks(self, values: Floats) -> list[slice]:
        fits_garch = self.garch or self.score
        return list(slices(*values.shape) if fits_garch else row_chunks(*values.shape))

    def _filtered(self, rows: Floats, status: Statuses) -> tuple[Floats, Floats]:
        if self.garch is None:
            return rows[:, :0], rows
        params, residuals = self.garch.fit(rows)
        status[(status == Status.CONVERGED) & np.isnan(residuals[:, 0])] = Status.FAILED
        return params, residuals

    def _paths(
        self, rows: Floats, residuals: Floats, lengths: Indices, status: Statuses
    ) -> tuple[Floats, Indices]:
        """Return what `cusum_paths` does, and set the status of a series that has no path."""
        tested = residuals if self.name == "dpd" else rows
        paths, lags = cusum_paths(tested, lengths, "it" if self.score else self.name, self.lags)
        status[(status == Status.CONVERGED) & np.isnan(paths[:, 0])] = Status.CONSTANT
        if self.score:
            fewest = min_returns(self.score.for_scores.estimator.n_free)
            status[(status == Status.CONVERGED) & (lengths < fewest)] = Status.TOO_SHORT
            paths = self.score.paths(rows, lengths)
            status[(status == Status.CONVERGED) & np.isnan(paths[:, 0])] = Status.FAILED
            paths[status != Status.CONVERGED] = np.nan
        return paths, lags

    def _test(self, values: Floats, min_distance: int) -> _CusumResults:
        rows, lengths, status = standardised(values, self.demean)
        params, residuals = self._filtered(rows, status)
        paths, lags = self._paths(rows, residuals, lengths, status)
        statistic, break_index = date_breaks(paths, lengths, min_distance)
        statistic[status != Status.CONVERGED] = np.nan
        if self.score:
            pvalue, break_index = self.score.pvalues(rows, lengths, statistic, min_distance)
        elif self.pvalue == "simulated":
            pvalue, valid = np.full(len(rows), np.nan), np.flatnonzero(~np.isnan(statistic))
            simulated = self._bootstrap(
                params[valid], residuals[valid], lengths[valid], min_distance
            )
            pvalue[valid] = rank_pvalues(statistic[valid], simulated)[0]
        else:
            pvalue = self._kolmogorov_pvalue(statistic, lengths)
        return _CusumResults(statistic, pvalue, break_index, lags, lengths, status)

    def _kolmogorov_pvalue(self, statistic: Floats, lengths: Indices) -> Floats:
        from scipy.special import kolmogi, kolmogorov

        if self.pvalue == "finite":
            # Discrete sampling mainly shifts a Brownian bridge's supremum, so one quantile will do.
            surface = _RESPONSE_SURFACES[self.name][::-1]
            critical = np.polyval(surface, np.maximum(lengths, 1) ** -0.5)
            statistic = statistic + kolmogi(0.05) - critical
        return np.asarray(kolmogorov(statistic))

    def _bootstrap(
        self, params: Floats, residuals: Floats, lengths: Indices, min_distance: int
    ) -> Floats:
        """Return series x replicate: the statistic under a residual bootstrap of the GARCH."""
        assert self.garch
        statistics = np.empty(len(params) * self.replicates)
        pools = [each[:length] for each, length in zip(residuals, lengths, strict=True)]
        for chunk in slices(len(statistics), lengths.max(initial=0)):
            series = np.arange(chunk.start, chunk.stop) // self.replicates
            rows = self.garch.resample(params, pools, self.seed, self.replicates, chunk)
            if self.name == "dpd":
                rows = self.garch.fit(rows, params[series])[1]
            else:
                rows = standardised(rows, self.demean)[0]
            paths = cusum_paths(rows, lengths[series], self.name, self.lags)[0]
            statistics[chunk] = date_breaks(paths, lengths[series], min_distance)[0]
        return statistics.reshape(-1, self.replicates)


# Breaks can move one another in a cycle, so the refinement must stop somewhere.
_MAX_REFINEMENTS = 40


class _Breaks(NamedTuple):
    """One value per break, dated at `break_index` by a test on its series' `[start:end]`."""

    series: Indices
    break_index: Indices
    start: Indices
    end: Indices
    statistic: Floats
    pvalue: Floats

    def take(self, chosen: Indices) -> "_Breaks":
        return _Breaks._make(field[chosen] for field in self)

    def joined(self, other: "_Breaks") -> "_Breaks":
        both = _Breaks._make(np.concatenate(pair) for pair in zip(self, other, strict=True))
        return both.take(np.lexsort((both.break_index, both.series)))

    def between_neighbours(self, lengths: Indices) -> Segments:
        """Return for each break the segment between its neighbours."""
        segments, left = Segments.between(lengths, self.series, self.break_index), self.left_segment
        return Segments(self.series, segments.start[left], segments.end[left + 1])

    def unsettled(self, lengths: Indices) -> Indices:
        """Return the breaks whose neighbours have changed since they were tested."""
        around = self.between_neighbours(lengths)
        return np.flatnonzero((around.start != self.start) | (around.end != self.end))

    @property
    def left_segment(self) -> Indices:
        """The index of the segment that each break ends, among those of all series."""
        return np.arange(len(self.series)) + self.series


def icss_break_dates(
    values: Floats, cusum: CusumTest, level: float, max_breaks: int, min_distance: int
) -> tuple[_Breaks, Statuses]:
    """Return the breaks in order, and the status of the test on each whole series."""

    def significant(segments: Segments, results: _CusumResults | None = None) -> _Breaks:
        results = results or cusum.test(segments.batches(values), min_distance)
        series, start, end = segments
        dates = start + results.break_index
        candidates = _Breaks(series, dates, start, end, results.statistic, results.pvalue)
        return candidates.take(np.flatnonzero(candidates.pvalue <= level))

    whole = cusum.test([values], min_distance)
    lengths = whole.nobs
    everything = Segments(np.arange(len(values)), np.zeros_like(lengths), lengths)
    breaks = new = significant(everything, whole)
    while True:  # Binary segmentation.
        room = max_breaks - np.bincount(breaks.series, minlength=len(values))
        starts, ends = np.append(new.start, new.break_index), np.append(new.break_index, new.end)
        sides = Segments(np.tile(new.series, 2), starts, ends)
        is_open = (sides.end - sides.start >= 2 * min_distance) & (room[sides.series] > 0)
        if not is_open.any():
            break
        new = significant(sides.take(np.flatnonzero(is_open)))
        new = new.take(np.lexsort((-new.statistic, new.series)))
        new = new.take(np.flatnonzero(_rank_in_series(new.series) < room[new.series]))
        breaks = breaks.joined(new)

    for sweep in range(_MAX_REFINEMENTS):
        if not len(due := breaks.unsettled(lengths)):
            break
        # Alternate breaks in turn: their neighbours stand still, so `min_distance` holds.
        due = due[_rank_in_series(breaks.series)[due] % 2 == sweep % 2]
        if len(due):
            others = breaks.take(np.delete(np.arange(len(breaks.series)), due))
            breaks = others.joined(significant(breaks.between_neighbours(lengths).take(due)))
    return breaks, whole.status


def _rank_in_series(series: Indices) -> Indices:
    return np.arange(len(series)) - np.searchsorted(series, series)
