"""Tests that the slopes of a quantile autoregression are the same at every quantile."""

from collections.abc import Callable
from statistics import NormalDist

import numpy as np

from jaxvol._util.linalg import solve_semidefinite
from jaxvol._util.ragged import own_generator, row_chunks
from jaxvol._util.status import Status
from jaxvol._util.typing import Floats, Indices
from jaxvol.qar.design_matrix import DesignMatrix
from jaxvol.qar.null_models import Null, fit_null, replicates
from jaxvol.qar.regressions import Regression, regress
from jaxvol.qar.standard_errors import sandwich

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

_SCORE_GRID = np.arange(2, 19) / 20
_PROCESS_GRID = np.arange(1, 100) / 100
_TRIMMED = slice(4, 95)


def constancy(
    design: DesignMatrix,
    null: str,
    method: str,
    n_boot: int,
    seed: int,
    report: Callable[[int], None],
) -> Floats:
    """Return each series' statistic and p-value. With no `n_boot`, that comes from the table."""

    def statistics(batch: Regression) -> tuple[Null, Floats]:
        fitted = fit_null(batch, null)
        if method == "score":
            return fitted, score(batch.x, fitted, null)
        return fitted, khmaladze(batch, fitted, null, design.threads)

    found = np.full((len(design.nobs), 2), np.nan)
    with np.errstate(all="ignore"):
        for series in np.flatnonzero(design.status == Status.CONVERGED).tolist():
            x, y = design.regression(series)
            fitted, (observed,) = statistics(Regression(x[None], y[None]))
            if not np.isfinite(observed):
                continue
            rng, beyond = own_generator(y, seed), 1
            for rows in row_chunks(n_boot, x.size) if n_boot else ():
                batch = replicates(design, series, fitted, rows.stop - rows.start, rng)
                beyond += int(np.sum(~(statistics(batch)[1] < observed)))
            pvalue = beyond / (n_boot + 1) if n_boot else _tabulated(observed, x.shape[1] - 1)
            found[series] = observed, pvalue
            report(series + 1)
    return found


def score(x: Floats, fitted: Null, null: str) -> Floats:
    """Return the greatest, over quantiles, of the score statistic for the slopes.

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
        sums = _less_drifts(sums, fitted.errors, np.diff(cuts, append=length))
    sums = sums.cumsum(axis=1)[:, :-1]
    blocks = np.split(slopes, cuts[1:], axis=1)
    squares = np.stack([block.transpose(0, 2, 1) @ block for block in blocks], axis=1).cumsum(
        axis=1
    )
    taus, below = (cuts[1:] / length)[:, None, None], squares[:, :-1]
    variances = (1 - taus) ** 2 * below + taus**2 * (squares[:, -1:] - below)
    sums, variances = sums.reshape(-1, size - 1), variances.reshape(-1, size - 1, size - 1)
    return np.vecdot(sums, solve_semidefinite(variances, sums)).reshape(count, -1).max(axis=1)


def _less_drifts(sums: Floats, errors: Floats, rows: Indices) -> Floats:
    """Take from each band's sums what errors in the null's location and scale would put there."""
    quantiles = np.quantile(errors, np.arange(1, 20) / 20, axis=1).T
    quantiles /= quantiles[:, -1:] - quantiles[:, :1]
    density = 1 / np.maximum(quantiles[:, 2:] - quantiles[:, :-2], 1e-3)
    drifts = np.nan_to_num(np.dstack([density, density * quantiles[:, 1:-1]]), posinf=0, neginf=0)
    moves = np.diff(drifts, axis=1, prepend=0, append=0)
    weighted = moves.transpose(0, 2, 1) / rows
    return sums - moves @ np.linalg.pinv(weighted @ moves) @ weighted @ sums


def khmaladze(batch: Regression, fitted: Null, null: str, threads: int | None) -> Floats:
    """Return Koenker and Xiao's statistic: the greatest L1 norm of the transformed process."""
    regressions = [
        Regression(*pair) if np.isfinite(pair[1]).all() else None
        for pair in zip(*batch, strict=True)
    ]
    coefficients = regress(regressions, _PROCESS_GRID, batch.x.shape[2], threads).coefficients
    found = np.full(len(regressions), np.nan)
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
        sizes, axes = np.linalg.eigh(omega)
        process = density[:, None] * (departures * units) @ (axes / np.sqrt(sizes)) @ axes.T
        drifts = [density, density * quantiles / np.abs(errors).mean()][: 1 + (null != "location")]
        drifts = [drift / density.max() for drift in drifts]
        found[i] = np.abs(transformed(process, np.column_stack(drifts))[_TRIMMED]).sum(axis=1).max()
    return found


def transformed(process: Floats, drifts: Floats) -> Floats:
    """Apply Khmaladze's transform to grid x slope, which ignores the drifts (grid x any) exactly.

    Each increment loses its regression, over it and all later ones, on the drifts' increments.
    """
    steps, moves = (np.diff(each, axis=0, prepend=0, append=0) for each in (process, drifts))
    g = np.column_stack([np.full(len(steps), 1 / len(steps)), moves])
    gram, cross = (
        np.einsum("si,sj->sij", g, each)[::-1].cumsum(axis=0)[::-1] for each in (g, steps)
    )
    explained = np.einsum("si,sij->sj", g, np.linalg.pinv(gram, hermitian=True) @ cross)
    return (steps - explained).cumsum(axis=0)[:-1]


def _density(errors: Floats, at: Floats) -> Floats:
    """Return a normal-kernel density, whose bandwidth widens where points are sparse."""
    low, high = np.quantile(errors, [0.25, 0.75])
    width = 0.9 * min(errors.std(), (high - low) / 1.34) * len(errors) ** -0.2

    def smoothed(widths: Floats) -> Floats:
        kernels = np.exp(-(((at[:, None] - errors) / widths) ** 2) / 2) / widths
        return kernels.mean(axis=1) / np.sqrt(2 * np.pi)

    pilot = np.interp(errors, at, smoothed(np.array(width)))
    return smoothed(width * np.sqrt(np.exp(np.log(pilot).mean()) / pilot))


def _tabulated(statistic: float, slopes: int) -> float:
    """Interpolate the table, and extend it, linearly in the levels' normal scores."""
    normal = NormalDist()
    (high, middle, low), scores = CRITICAL_VALUES[slopes - 1], list(map(normal.inv_cdf, LEVELS))
    end, score = (high, scores[0]) if statistic > middle else (low, scores[2])
    return normal.cdf(scores[1] + (score - scores[1]) * (statistic - middle) / (end - middle))
