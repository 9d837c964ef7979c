"""Every residual test, for every series."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxvol._util.ragged import row_chunks
from jaxvol._util.typing import Floats
from jaxvol._util.validation import require_bool, require_count
from jaxvol.data.dataset import Dataset, FrameOrSeries
from jaxvol.estimation.fitted_state import FittedState
from jaxvol.forecasting.innovations import Innovations
from jaxvol.forecasting.strategy import fitted_distribution
from jaxvol.inference.diagnostics import goodness_of_fit, serial_dependence
from jaxvol.inference.diagnostics.bds import bds_tests
from jaxvol.inference.diagnostics.residuals import usable
from jaxvol.inference.resampling import Replicates, Resampler, rank_pvalues
from jaxvol.warnings import JaxvolWarning, warn

LAGS = 10


def diagnose(
    fitted: FittedState, lags: int, bds: bool, n_boot: int, seed: int, permutation: bool
) -> FrameOrSeries:
    """Return the tests of a fit's standardised residuals, one row per series."""
    lags = require_count("lags", lags)
    require_bool("bds", bds)
    if require_count("n_boot", n_boot, minimum=0) and not bds:
        raise ValueError("n_boot is for the BDS tests, which bds=False leaves out. Drop one.")
    warn_of_few_lags(fitted, lags)
    z, lost = fitted.std_residuals, _degrees_lost(fitted, lags)
    parts = [
        residual_tests(
            z[rows], fitted_distribution(fitted, rows).cdf, lags, bds, lost[rows], permutation
        )
        for rows in row_chunks(*z.shape)
    ]
    table = labelled_tests(fitted.data, parts)
    if n_boot:
        names = [name for name in parts[0] if name.startswith("bds")]
        observed = np.atleast_2d(table[names[::2]])
        pvalues = _bootstrapped(fitted, observed, n_boot, seed)
        table[names[1::2]] = pvalues[0] if fitted.data.single else pvalues
    return table


def labelled_tests(data: Dataset, parts: list[dict[str, Floats]]) -> FrameOrSeries:
    """Stack what `residual_tests` gave for each chunk of the series."""
    values = np.vstack([np.column_stack(list(part.values())) for part in parts])
    table = data.by_column(values, list(parts[0]))
    return table if data.single else table.astype({"nobs": np.int64})


def warn_of_few_lags(fitted: FittedState, lags: int) -> None:
    if np.any(lags - _degrees_lost(fitted, lags) < 1):
        mean = fitted.model.mean
        warn(
            f"The coefficients of {mean} use up all {lags} lags of the Ljung-Box test, so "
            f"ljung_box_pvalue is NaN. Call diagnostics(lags={len(mean.p + mean.q) + LAGS}).",
            JaxvolWarning,
        )


def _degrees_lost(fitted: FittedState, lags: int) -> Floats:
    """Count the estimated ARMA coefficients within `lags` (Box and Pierce 1970), by series."""
    model, estimator, estimates = fitted.model, fitted.estimator, fitted.estimates
    orders = ("ar", model.mean.p), ("ma", model.mean.q)
    names = [f"{kind}[{lag}]" for kind, order in orders for lag in order if lag <= lags]
    count = sum(not set(model.copies(name)) <= set(estimator.fixed) for name in names)
    # `jv.filter` estimates nothing.
    estimated = (estimates.iterations > 0) | bool(estimator.first_step)
    # Later rows bring the estimates' error back into the autocorrelations, in proportion.
    later = estimates.nobs / np.maximum(fitted.as_estimated.nobs, 1) - 1
    return np.where(estimated, count * np.clip(1 - later, 0, 1), 0.0)


def _bootstrapped(fitted: FittedState, observed: Floats, n_boot: int, seed: int) -> Floats:
    """Return equal-tailed p-values of BDS statistics (series x test), as they are not centred."""
    if fitted.later:
        raise ValueError("An updated fit has rows that it was not fitted to. Call refit() first.")
    tested = np.flatnonzero(~np.isnan(observed).all(axis=1))
    seed = require_count("seed", seed, minimum=0)
    resampler = Resampler(Innovations(fitted), tested, n_boot, seed)

    def statistics(chunk: Replicates) -> Floats:
        z = chunk.refit(resampler.original).fitted.std_residuals
        rows, values = usable(z), np.full((len(z), observed.shape[1]), np.nan)
        values[rows] = np.transpose([result.statistic for result in bds_tests(z[rows]).values()])
        return values

    simulated = resampler.run(statistics, observed.shape[1]).swapaxes(1, 2)
    upper, lower = (rank_pvalues(side * observed, side * simulated)[0] for side in (1, -1))
    return np.minimum(2 * np.minimum(upper, lower), 1)


def residual_tests(
    z: Floats,
    cdf: Callable[[Any], Floats],
    lags: int = LAGS,
    bds: bool = True,
    lost: Floats | int = 0,
    permutation: bool = False,
) -> dict[str, Floats]:
    """Return each column of the table. Working memory is several times the size of `z`.

    Args:
        z: Standardised residuals, as series x time, with NaN where there is none.
        cdf: That of the null distribution. It is given an array like `z`, or one number, and its
            result must broadcast against `z`.
        lags: For the Ljung-Box and ARCH-LM tests.
        bds: Whether to run the BDS tests, whose time grows with the square of the length.
        lost: The degrees of freedom that each series' Ljung-Box test of `z` loses to estimation.
        permutation: As in `Fit.diagnostics`.
    """
    scored, rows = ~np.isnan(z), usable(z)
    counts = np.count_nonzero(scored, axis=1)
    pit = np.where(scored, cdf(z), np.nan)[rows]
    expected_below = [
        np.sum(np.broadcast_to(cdf(cut), z.shape), axis=1, where=scored)[rows]
        for cut in goodness_of_fit.CUTS
    ]
    z, lengths, lost = z[rows], counts[rows], np.broadcast_to(lost, len(z))[rows]
    # Whatever is undefined or overflows comes out as NaN, in its own series alone.
    with np.errstate(all="ignore"):
        skewness, kurtosis = goodness_of_fit.skewness_and_kurtosis(z, lengths)
        squares = z**2
        results = {
            "jarque_bera": goodness_of_fit.jarque_bera(skewness, kurtosis, lengths),
            "shapiro_wilk": goodness_of_fit.shapiro_wilk(z),
            "ljung_box": serial_dependence.ljung_box(z, lengths, lags, lost),
            "ljung_box_squared": serial_dependence.ljung_box(squares, lengths, lags),
            "arch_lm": serial_dependence.arch_lm(squares, lengths, lags),
            **serial_dependence.sign_and_size_biases(z, lengths),
            "ks": goodness_of_fit.kolmogorov_smirnov(pit, lengths),
            "chi_square": goodness_of_fit.binned_chi_square(z, lengths, expected_below),
            **(bds_tests(z) if bds else {}),
        }
        for name in ("ljung_box_squared", "arch_lm"):
            results[name] = serial_dependence.by_permutation(
                results[name], squares, lags, permutation
            )
    figures = {"skewness": skewness, "kurtosis": kurtosis}
    for name, result in results.items():
        figures[name], figures[f"{name}_pvalue"] = result
    columns = np.full((len(figures), len(rows)), np.nan)
    columns[:, rows] = list(figures.values())
    return {"nobs": counts.astype(np.float64), **dict(zip(figures, columns, strict=True))}
