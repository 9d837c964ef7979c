"""Tests that the slopes of a quantile autoregression are the same at every quantile.

"score" is a sup rank-score test with a bootstrap p-value. "khmaladze" is the test of Koenker and
Xiao (2002), by the martingale transform of Khmaladze (1981).
"""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from jaxvol._util.linalg import solve_semidefinite, times
from jaxvol._util.progress import progress_bar
from jaxvol._util.ragged import own_generator, row_chunks
from jaxvol._util.status import Status
from jaxvol._util.typing import Floats, Indices
from jaxvol.qar.autoregression import DesignMatrix
from jaxvol.qar.regressions import Regression, regress
from jaxvol.qar.standard_errors import sandwich

NULLS = ("location", "location-scale")
METHODS = ("score", "khmaladze")
LEVELS = (0.01, 0.05, 0.1)
# Koenker and Xiao's critical values at those levels, for 1 to 10 slopes.
CRITICAL_VALUES = (
    (2.721, 2.140, 1.872),
    (4.119, 3.393, 3.011),
    (5.350, 4.523, 4.091),
    (6.548, 5.560, 5.104),
    (7.644, 6.642, 6.089),
    (8.736, 7.624, 7.047),
    (9.876, 8.578, 7.950),
    (10.79, 9.552, 8.890),
    (11.81, 10.53, 9.820),
    (12.91, 11.46, 10.72),
)

# A linear scale can fall below zero, so it is kept above this fraction of its mean.
_MIN_SCALE = 0.1
_SCORE_GRID = np.arange(2, 19) / 20
_PROCESS_GRID = np.arange(1, 100) / 100
_TRIMMED = slice(4, 95)


class NullFit(NamedTuple):
    """`y = x'location + x'scale u`, fitted to each of a batch. The scale has a mean of 1."""

    location: Floats
    scale: Floats
    scales: Floats  # Each row's x'scale.
    errors: Floats  # Each row's u.


def fit_null(batch: Regression, null: str) -> NullFit:
    """Fit batch x row (x regressor) by least squares: of y, and then of the residuals' sizes."""
    x, y = batch
    means = x.mean(axis=1)
    centred = x[:, :, 1:] - means[:, None, 1:]
    gram = centred.mT @ centred

    def least_squares(target: Floats) -> Floats:
        slopes = solve_semidefinite(gram, np.einsum("bti,bt->bi", centred, target))
        return np.column_stack([target.mean(axis=1) - np.vecdot(slopes, means[:, 1:]), slopes])

    location = least_squares(y)
    residuals = y - times(x, location)
    if null == "location":
        constant_scale = np.zeros_like(location)
        constant_scale[:, 0] = 1.0
        return NullFit(location, constant_scale, np.ones_like(y), residuals)
    sizes = np.abs(residuals)
    scale = least_squares(sizes / sizes.mean(axis=1, keepdims=True))
    scales = np.maximum(times(x, scale), _MIN_SCALE)
    return NullFit(location, scale, scales, residuals / scales)


def replicates(
    design: DesignMatrix, series: int, null: NullFit, count: int, rng: np.random.Generator
) -> Regression:
    """Rebuild a series `count` times, from errors whose ranks are mirrored at random.

    Each error stays, or swaps for the one as far from the other end. This wild bootstrap keeps
    their distribution, skewed or not, and the dates of large errors, which keeps any GARCH.
    """
    from scipy.signal import lfilter

    location, scale, _, errors = (each[0] for each in null)
    order, mirrored = np.argsort(errors), np.empty_like(errors)
    mirrored[order] = errors[order[::-1]]
    drawn = np.where(rng.random((count, len(errors))) < 0.5, errors, mirrored)

    lags, first = design.mean.p, design.mean.hold_back
    presample = design.returns(series)[:first]
    regressors = design.data.regressors[design.rows(series)]
    level, base_scale = (c[0] + regressors @ c[1 + len(lags) :] for c in (location, scale))
    slopes, scale_slopes = np.zeros((2, first))
    slopes[np.subtract(lags, 1, dtype=int)] = location[1 : 1 + len(lags)]
    scale_slopes[np.subtract(lags, 1, dtype=int)] = scale[1 : 1 + len(lags)]
    y = np.hstack([np.tile(presample, (count, 1)), np.empty_like(drawn)])
    if scale_slopes.any():
        for t, innovations in enumerate(drawn.T):
            past = y[:, t : t + first][:, ::-1]
            size = np.maximum(base_scale[t] + past @ scale_slopes, _MIN_SCALE)
            y[:, first + t] = level[t] + past @ slopes + size * innovations
    else:
        # The same recursion, which with a fixed scale is a linear filter.
        inputs = level + np.maximum(base_scale, _MIN_SCALE) * drawn
        if first:
            inputs[:, :first] += np.convolve(slopes, presample)[first - 1 :]
        y[:, first:] = lfilter([1.0], np.append(1.0, -slopes), inputs)
    return design.regression_of(y, regressors)


def constancy(
    design: DesignMatrix, null: str, method: str, n_boot: int, seed: int, progress: bool | str
) -> Floats:
    """Return each series' statistic and p-value. With no `n_boot`, that comes from the table."""

    def statistics(batch: Regression) -> tuple[NullFit, Floats]:
        fitted = fit_null(batch, null)
        if method == "score":
            return fitted, score(batch.x, fitted, null)
        return fitted, khmaladze(batch, fitted, null, design.threads)

    results = np.full((len(design.nobs), 2), np.nan)
    with progress_bar(progress, "constancy", len(results)) as report, np.errstate(all="ignore"):
        for series in np.flatnonzero(design.status == Status.CONVERGED).tolist():
            x, y = design.regression(series)
            fitted, (observed,) = statistics(Regression(x[None], y[None]))
            if not np.isfinite(observed):
                continue
            if n_boot:
                rng, exceedances = own_generator(y, seed), 1
                for rows in row_chunks(n_boot, x.size):
                    batch = replicates(design, series, fitted, rows.stop - rows.start, rng)
                    exceedances += int(np.sum(~(statistics(batch)[1] < observed)))
                pvalue = exceedances / (n_boot + 1)
            else:
                pvalue = _tabulated_pvalue(observed, x.shape[1] - 1)
            results[series] = observed, pvalue
            report(series + 1)
    return results


def score(x: Floats, fitted: NullFit, null: str) -> Floats:
    """Return the supremum over quantiles of the score statistic for the slopes.

    The score is the check loss's gradient at the null's fit, so it needs only the errors' ranks.
    """
    count, length, size = x.shape
    weighted = x / fitted.scales[:, :, None]
    ranked = np.take_along_axis(weighted, np.argsort(fitted.errors, axis=1)[:, :, None], axis=1)
    # The intercept is free at each quantile, which takes the regressors' means out.
    slopes = ranked[:, :, 1:] - ranked[:, :, 1:].mean(axis=1, keepdims=True)
    cuts = np.round(np.append(0, _SCORE_GRID) * length).astype(int)
    sums = np.add.reduceat(slopes, cuts, axis=1)
    if null != "location":
        sums = _project_out_drifts(sums, fitted.errors, np.diff(cuts, append=length))
    sums = sums.cumsum(axis=1)[:, :-1]
    blocks = np.split(slopes, cuts[1:], axis=1)
    squares = np.stack([block.mT @ block for block in blocks], axis=1).cumsum(axis=1)
    taus, below = (cuts[1:] / length)[:, None, None], squares[:, :-1]
    variances = (1 - taus) ** 2 * below + taus**2 * (squares[:, -1:] - below)
    sums, variances = sums.reshape(-1, size - 1), variances.reshape(-1, size - 1, size - 1)
    return np.vecdot(sums, solve_semidefinite(variances, sums)).reshape(count, -1).max(axis=1)


def _project_out_drifts(sums: Floats, errors: Floats, rows: Indices) -> Floats:
    """Remove from each band's sums the effect of estimating the null's location and scale."""
    quantiles = np.quantile(errors, np.arange(1, 20) / 20, axis=1).T
    quantiles /= quantiles[:, -1:] - quantiles[:, :1]
    density = 1 / np.maximum(quantiles[:, 2:] - quantiles[:, :-2], 1e-3)
    drifts = np.nan_to_num(np.dstack([density, density * quantiles[:, 1:-1]]), posinf=0, neginf=0)
    drift_steps = np.diff(drifts, axis=1, prepend=0, append=0)
    weighted = drift_steps.mT / rows
    return sums - drift_steps @ np.linalg.pinv(weighted @ drift_steps) @ weighted @ sums


def khmaladze(batch: Regression, fitted: NullFit, null: str, threads: int | None) -> Floats:
    """Return Koenker and Xiao's statistic: the supremum of the transformed process' L1 norm."""
    pairs = zip(*batch, strict=True)
    regressions = [Regression(x, y) if np.isfinite(y).all() else None for x, y in pairs]
    coefficients = regress(regressions, _PROCESS_GRID, batch.x.shape[2], threads).coefficients
    statistics = np.full(len(regressions), np.nan)
    for i in np.flatnonzero(np.isfinite(coefficients).all(axis=(1, 2))):
        location, scale, scales, errors = (each[i] for each in fitted)
        quantiles = np.quantile(errors, _PROCESS_GRID)
        density = _density(errors, quantiles)
        departures = (coefficients[i] - location - np.outer(quantiles, scale))[:, 1:]
        # In standard deviations of the regressors, the root below does not depend on their units.
        units = batch.x[i, :, 1:].std(axis=0)
        omega = sandwich(batch.x[i], 1 / scales[None])[0, 1:, 1:] * np.outer(units, units)
        if not np.isfinite([*omega.ravel(), *density]).all():
            continue
        eigenvalues, vectors = np.linalg.eigh(omega)
        process = (
            density[:, None] * (departures * units) @ (vectors / np.sqrt(eigenvalues)) @ vectors.T
        )
        drifts = [density]
        if null != "location":
            drifts.append(density * quantiles / np.abs(errors).mean())
        transformed = martingale_transform(process, np.column_stack(drifts) / density.max())
        statistics[i] = np.abs(transformed[_TRIMMED]).sum(axis=1).max()
    return statistics


def martingale_transform(process: Floats, drifts: Floats) -> Floats:
    """Apply Khmaladze's transform to grid x slope, which ignores the drifts (grid x any) exactly.

    Each increment loses its regression, over it and all later ones, on the drifts' increments.
    """
    increments, drift_steps = (
        np.diff(each, axis=0, prepend=0, append=0) for each in (process, drifts)
    )
    g = np.column_stack([np.full(len(increments), 1 / len(increments)), drift_steps])
    products = (np.einsum("si,sj->sij", g, each) for each in (g, increments))
    gram, cross = (each[::-1].cumsum(axis=0)[::-1] for each in products)
    explained = np.einsum("si,sij->sj", g, np.linalg.pinv(gram, hermitian=True) @ cross)
    return (increments - explained).cumsum(axis=0)[:-1]


def _density(errors: Floats, at: Floats) -> Floats:
    """Return the adaptive Gaussian kernel density estimate of Silverman (1986)."""
    low, high = np.quantile(errors, [0.25, 0.75])
    width = 0.9 * min(errors.std(), (high - low) / 1.34) * len(errors) ** -0.2

    def smoothed(widths: Floats) -> Floats:
        kernels = np.exp(-(((at[:, None] - errors) / widths) ** 2) / 2) / widths
        return kernels.mean(axis=1) / np.sqrt(2 * np.pi)

    pilot = np.interp(errors, at, smoothed(np.array(width)))
    return smoothed(width * np.sqrt(np.exp(np.log(pilot).mean()) / pilot))


def _tabulated_pvalue(statistic: float, slopes: int) -> float:
    """Interpolate the table, and extend it, linearly in the levels' normal scores."""
    normal = NormalDist()
    high, middle, low = CRITICAL_VALUES[slopes - 1]
    scores = [normal.inv_cdf(level) for level in LEVELS]
    end, score = (high, scores[0]) if statistic > middle else (low, scores[2])
    return normal.cdf(scores[1] + (score - scores[1]) * (statistic - middle) / (end - middle))
