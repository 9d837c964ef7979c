"""Every residual test, for every series."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxvol._util.ragged import row_chunks
from jaxvol._util.typing import Floats
from jaxvol._util.validation import require_count
from jaxvol.data.dataset import FrameOrSeries
from jaxvol.estimation.fitted_state import FittedState
from jaxvol.forecasting.innovations import Innovations
from jaxvol.forecasting.strategy import fitted_distribution
from jaxvol.inference.diagnostics import goodness_of_fit, serial_dependence
from jaxvol.inference.diagnostics.bds import bds_tests
from jaxvol.inference.diagnostics.residuals import usable
from jaxvol.inference.resampling import rank_pvalues, replicates


def diagnose(fitted: FittedState, lags: int, bds: bool, n_boot: int, seed: int) -> FrameOrSeries:
    """Return the tests of a fit's standardised residuals, one row per series."""
    lags = require_count("lags", lags)
    if not isinstance(bds, bool | np.bool_):
        raise TypeError(f"bds must be True or False, not {bds!r}.")
    if require_count("n_boot", n_boot, minimum=0) and not bds:
        raise ValueError("n_boot is for the BDS tests, which bds=False leaves out. Drop one.")
    z = fitted.std_residuals
    parts = [
        residual_tests(z[rows], fitted_distribution(fitted, rows).cdf, lags, bds)
        for rows in row_chunks(*z.shape)
    ]
    values = np.vstack([np.column_stack(list(part.values())) for part in parts])
    if n_boot:
        columns = np.array([i for i, name in enumerate(parts[0]) if name.startswith("bds")])
        values[:, columns[1::2]] = _bootstrapped(fitted, values[:, columns[::2]], n_boot, seed)
    table = fitted.data.by_column(values, list(parts[0]))
    return table if fitted.data.single else table.astype({"nobs": np.int64})


def _bootstrapped(fitted: FittedState, observed: Floats, n_boot: int, seed: int) -> Floats:
    """Return equal-tailed p-values of BDS statistics (series x test), as they are not centred."""
    if fitted.later:
        raise ValueError("An updated fit has rows that it was not fitted to. Call refit() first.")
    simulated = np.full((*observed.shape, n_boot), np.nan)
    tested = np.flatnonzero(~np.isnan(observed).all(axis=1))
    seed = require_count("seed", seed, minimum=0)
    for chunk in replicates(Innovations(fitted), tested, n_boot, seed):
        z = chunk.refit(fitted).std_residuals
        rows = usable(z)
        found = [result.statistic for result in bds_tests(z[rows]).values()]
        simulated[chunk.series[rows], :, chunk.numbers[rows]] = np.transpose(found)
    upper, lower = (rank_pvalues(side * observed, side * simulated)[0] for side in (1, -1))
    return np.minimum(2 * np.minimum(upper, lower), 1)


def residual_tests(
    z: Floats, cdf: Callable[[Any], Floats], lags: int = 10, bds: bool = True
) -> dict[str, Floats]:
    """Return each column of the table. Working memory is several times the size of `z`.

    Args:
        z: Standardised residuals, as series x time, with NaN where there is none.
        cdf: That of the null distribution. It is given an array like `z`, or one number, and its
            result must broadcast against `z`.
        lags: For the Ljung-Box and ARCH-LM tests.
        bds: Whether to run the BDS tests, whose time grows with the square of the length.
    """
    scored, rows = ~np.isnan(z), usable(z)
    counts = np.count_nonzero(scored, axis=1)
    pit = np.where(scored, cdf(z), np.nan)[rows]
    expected_below = [
        np.sum(np.broadcast_to(cdf(cut), z.shape), axis=1, where=scored)[rows]
        for cut in goodness_of_fit.CUTS
    ]
    z, lengths = z[rows], counts[rows]
    # Whatever is undefined or overflows comes out as NaN, in its own series alone.
    with np.errstate(all="ignore"):
        skewness, kurtosis = goodness_of_fit.skewness_and_kurtosis(z, lengths)
        squares = z**2
        results = {
            "jarque_bera": goodness_of_fit.jarque_bera(skewness, kurtosis, lengths),
            "shapiro_wilk": goodness_of_fit.shapiro_wilk(z),
            "ljung_box": serial_dependence.ljung_box(z, lengths, lags),
            "ljung_box_squared": serial_dependence.ljung_box(squares, lengths, lags),
            "arch_lm": serial_dependence.arch_lm(squares, lengths, lags),
            **serial_dependence.sign_and_size_biases(z, lengths),
            "ks": goodness_of_fit.kolmogorov_smirnov(pit, lengths),
            "chi_square": goodness_of_fit.binned_chi_square(z, lengths, expected_below),
            **(bds_tests(z) if bds else {}),
        }
    found = {"skewness": skewness, "kurtosis": kurtosis}
    for name, result in results.items():
        found[name], found[f"{name}_pvalue"] = result
    columns = np.full((len(found), len(rows)), np.nan)
    columns[:, rows] = list(found.values())
    return {"nobs": counts.astype(np.float64), **dict(zip(found, columns, strict=True))}
