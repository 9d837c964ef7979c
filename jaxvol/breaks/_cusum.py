"""One CUSUM test on each series, with its p-value."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxvol._util.ragged import leading, row_chunks
from jaxvol._util.status import Status, Statuses
from jaxvol._util.typing import Floats, Indices
from jaxvol.breaks._garch_null import Garch, resampled
from jaxvol.breaks._statistics import cusum_paths, peaks, standardised
from jaxvol.inference.resampling import rank_pvalues
from jaxvol.parallel.chunks import slices

# The kinds of p-value that each method has, its default first.
PVALUES = {
    "it": ("finite", "asymptotic"),
    "kappa1": ("finite", "asymptotic"),
    "kl": ("asymptotic", "simulated"),
    "dpd": ("simulated", "asymptotic"),
}
# Published 5% points, as polynomials in 1 / sqrt(T) from the constant up.
_SURFACES = {"it": (1.359167, -0.737020, -0.691556), "kappa1": (1.363934, -0.942936, 0.500405)}


class CusumResults(NamedTuple):
    """One value a series. `before` counts the returns that precede the break."""

    statistic: Floats
    pvalue: Floats
    before: Indices
    lags: Indices
    nobs: Indices
    status: Statuses

    @classmethod
    def join(cls, parts: list["CusumResults"]) -> "CusumResults":
        return cls._make(np.concatenate(field) for field in zip(*parts, strict=True))


@dataclass(frozen=True)
class Cusum:
    """The settings of a test. `garch` is there if the method or the p-value needs it."""

    method: str
    pvalue: str
    demean: bool = True
    lags: int | None = None
    garch: Garch | None = None
    n_boot: int = 199
    seed: int = 0

    def test(self, values: Floats, margin: int = 1) -> CusumResults:
        """Test series x time for a break with at least `margin` returns on each side."""
        return CusumResults.join(
            [self._test(values[chunk], margin) for chunk in self._chunks(values)]
        )

    def paths(self, values: Floats) -> tuple[Floats, Statuses]:
        """Return the signed paths, laid out like `values`, and the statuses."""
        found, statuses = np.full(values.shape, np.nan), []
        for chunk in self._chunks(values):
            rows, lengths, status = standardised(values[chunk], self.demean)
            if self.garch:
                rows = self._filtered(self.garch, rows, status)[1]
            paths = cusum_paths(rows, lengths, self.method, self.lags)[0]
            found[chunk][~np.isnan(values[chunk])] = paths[leading(lengths, paths.shape[1])]
            status[(status == Status.CONVERGED) & np.isnan(paths[:, 0])] = Status.CONSTANT
            statuses.append(status)
        return found, np.concatenate(statuses)

    def _chunks(self, values: Floats) -> list[slice]:
        return list((slices if self.garch else row_chunks)(*values.shape))

    @staticmethod
    def _filtered(garch: Garch, rows: Floats, status: Statuses) -> tuple[Floats, Floats]:
        params, residuals = garch.fit(rows)
        status[(status == Status.CONVERGED) & np.isnan(residuals[:, 0])] = Status.FAILED
        return params, residuals

    def _test(self, values: Floats, margin: int) -> CusumResults:
        rows, lengths, status = standardised(values, self.demean)
        params = residuals = rows
        if self.garch:
            params, residuals = self._filtered(self.garch, rows, status)
        tested = residuals if self.method == "dpd" else rows
        paths, lags = cusum_paths(tested, lengths, self.method, self.lags)
        status[(status == Status.CONVERGED) & np.isnan(paths[:, 0])] = Status.CONSTANT
        statistic, before = peaks(paths, lengths, margin)
        statistic[status != Status.CONVERGED] = np.nan
        if self.pvalue == "simulated":
            pvalue, good = np.full(len(rows), np.nan), np.flatnonzero(~np.isnan(statistic))
            nulls = self._nulls(params[good], residuals[good], lengths[good], margin)
            pvalue[good] = rank_pvalues(statistic[good], nulls)[0]
        else:
            pvalue = self._tail(statistic, lengths)
        return CusumResults(statistic, pvalue, before, lags, lengths, status)

    def _tail(self, statistic: Floats, lengths: Indices) -> Floats:
        from scipy.special import kolmogi, kolmogorov

        if self.pvalue == "finite":
            # Seeing a bridge at T points mainly shifts its supremum, so one point fixes the law.
            point = np.polyval(_SURFACES[self.method][::-1], np.maximum(lengths, 1) ** -0.5)
            statistic = statistic + kolmogi(0.05) - point
        return np.asarray(kolmogorov(statistic))

    def _nulls(self, params: Floats, residuals: Floats, lengths: Indices, margin: int) -> Floats:
        """Return series x replicate: the statistic on returns from the fitted GARCH."""
        assert self.garch
        found = np.empty(len(params) * self.n_boot)
        for chunk in slices(len(found), lengths.max(initial=0)):
            series, replicate = np.divmod(np.arange(chunk.start, chunk.stop), self.n_boot)
            innovations = [
                drawn
                for i in np.unique(series)
                for drawn in resampled(
                    residuals[i, : lengths[i]], self.seed, replicate[series == i]
                )
            ]
            rows = self.garch.simulate(params[series], innovations)
            if self.method == "dpd":
                rows = self.garch.fit(rows, params[series])[1]
            else:
                rows = standardised(rows, self.demean)[0]
            paths = cusum_paths(rows, lengths[series], self.method, self.lags)[0]
            found[chunk] = peaks(paths, lengths[series], margin)[0]
        return found.reshape(-1, self.n_boot)
