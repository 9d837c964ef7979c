"""The functions of `jv.qar`."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxvol._util.flags import warn_of_flags, with_flags
from jaxvol._util.progress import progress_bar
from jaxvol._util.status import Status, labelled, warn_of_statuses, was_usable
from jaxvol._util.validation import (
    require_cells,
    require_choice,
    require_count,
    require_probability,
)
from jaxvol.data.data_flags import without_ended
from jaxvol.data.dataset import Dataset, FrameOrSeries
from jaxvol.data.inputs import read_regressors
from jaxvol.forecasting.simulation import generator_at, uniform_draws
from jaxvol.models.mean import ARMA
from jaxvol.models.parameters import LagOrder, as_lags
from jaxvol.parallel.chunks import slices
from jaxvol.qar.autoregression import DesignMatrix, QarProcess, recurse
from jaxvol.qar.constancy import CRITICAL_VALUES, LEVELS, METHODS, NULLS, constancy
from jaxvol.qar.regressions import Solution
from jaxvol.qar.result import QuantileFit

_MAX_COEFFICIENTS = 80
_N_BOOT = 199
_EXPLANATIONS = {
    Status.MAX_ITER: "At some quantile the check loss may not be minimal. Look for outliers.",
    Status.FAILED: "The lags and regressors are collinear, or explain all. Use fewer of them.",
    Status.TOO_SHORT: "There are too few values. Give a longer history, or use fewer lags.",
    Status.CONSTANT: "The values do not vary.",
}


def fit(
    data: Any,
    lags: LagOrder = 1,
    taus: Any = (0.05, 0.5, 0.95),
    *,
    x: Any = None,
    threads: int | None = None,
    progress: bool | str = "auto",
) -> QuantileFit:
    """Regress each quantile of each series on a constant, its own lags and any regressors.

    This is the quantile autoregression of Koenker and Xiao (2006).

    Args:
        data, x, threads, progress: As in `jv.fit`.
        lags: The order, which may be 0, or a list of lags.
        taus: A probability or a list of them. Results are in rising order.

    Returns:
        The regressions, whose `params` are (series, tau) x parameter.

    Examples:
        >>> import jaxvol as jv
        >>> y = np.random.default_rng(0).normal(size=1000)
        >>> jv.qar.fit(y, taus=[0.1, 0.9]).params["mu"].round(1).to_dict()
        {0.1: -1.3, 0.9: 1.2}
    """
    given = np.ravel(taus).tolist()
    taus = np.unique([require_probability("each of taus", t, "0.5 for the median") for t in given])
    if not len(taus):
        raise ValueError("taus is empty. List at least one, such as 0.5.")
    design, parts = _design(data, lags, x, threads), []
    count, length = design.data.shape
    with progress_bar(progress, "qar", count) as report:
        for chunk in slices(count, length * len(taus)):
            parts.append(design.take(chunk).solve(taus))
            report(chunk.stop)
    solution = Solution.join(parts)
    warn_of_statuses(solution.status.max(axis=1), design.data.names, _EXPLANATIONS)
    warn_of_flags(design.flags, design.data.names, was_usable(design.status))
    return QuantileFit(design, taus, solution)


def constancy_test(
    data: Any,
    lags: LagOrder = 1,
    *,
    null: str = "location",
    method: str = "score",
    x: Any = None,
    n_boot: int | None = None,
    seed: int = 0,
    threads: int | None = None,
    progress: bool | str = "auto",
) -> FrameOrSeries:
    """Test whether the slopes of a quantile autoregression change with the quantile.

    Args:
        data, lags, x, threads, progress: As in `fit`.
        null: "location", for slopes that are constant; or "location-scale", which lets the lags
            and regressors move the errors' scale too.
        method: "score", or "khmaladze" for the statistic and table of Koenker and Xiao (2002).
        n_boot: The replicates of the bootstrap p-value, which is valid under GARCH. By default
            199 for "score"; and none for "khmaladze", whose p-value then comes from its table.
        seed: For those replicates.

    Returns:
        One row per series: statistic, pvalue, nobs, status, flags and flag_details. "khmaladze"
        adds critical_1, critical_5 and critical_10.

    Examples:
        >>> import jaxvol as jv
        >>> from scipy.stats import norm
        >>> process = {"mu": norm.ppf, "ar[1]": lambda tau: np.where(tau < 0.5, 0.5, 0.95)}
        >>> y = jv.qar.simulate(process, 1000, seed=0)[0]
        >>> float(jv.qar.constancy_test(y, n_boot=99)["pvalue"])
        0.01
    """
    require_choice("null", null, NULLS)
    require_choice("method", method, METHODS)
    design, by_score = _design(data, lags, x, threads), method == "score"
    if n_boot is None:
        n_boot = _N_BOOT if by_score else 0
    n_boot = require_count("n_boot", n_boot, minimum=1 if by_score else 0)
    seed = require_count("seed", seed, minimum=0)
    slopes, names = len(design.names) - 1, design.data.names
    if not slopes:
        raise ValueError("There are no slopes to test. Give lags or x.")
    if slopes > len(CRITICAL_VALUES) and not by_score:
        problem = f"The table ends at 10 slopes, and there are {slopes}."
        raise ValueError(f"{problem} Use method='score'.")
    statistic, pvalue = constancy(design, null, method, n_boot, seed, progress).T

    ended = np.where(np.isnan(statistic), Status.FAILED, Status.CONVERGED)
    status, flags = np.maximum(design.status, ended).astype(np.int8), design.flags
    warn_of_statuses(status, names, _EXPLANATIONS)
    warn_of_flags(without_ended(flags), names, was_usable(status))
    table = pd.DataFrame({"statistic": statistic, "pvalue": pvalue}, names)
    table = table.assign(nobs=design.nobs, status=labelled(status))
    if not by_score:
        for level, value in zip(LEVELS, CRITICAL_VALUES[slopes - 1], strict=True):
            table[f"critical_{100 * level:g}"] = value
    table = with_flags(table, flags)
    return table.iloc[0] if design.data.single else table


def simulate(
    coefficients: Any, n_obs: int, n_series: int = 1, *, seed: int, burn: int = 500
) -> pd.DataFrame:
    """Simulate `y[t] = mu(U) + sum ar_j(U) y[t-j]`, with U uniform (Koenker and Xiao 2006).

    A series' draws depend only on the seed and on its position.

    Args:
        coefficients: Maps "mu", and any of "ar[1]", "ar[2]" and so on, to a number or to a
            function of an array of probabilities, such as `scipy.stats.norm.ppf`.
        n_obs, n_series, seed, burn: As in `jv.simulate`.

    Returns:
        Time x series.

    Examples:
        >>> import jaxvol as jv
        >>> from scipy.stats import norm
        >>> process = {"mu": norm.ppf, "ar[1]": lambda tau: 0.5 + 0.3 * tau}
        >>> jv.qar.simulate(process, 100, 3, seed=0).shape
        (100, 3)
    """
    process, burn = QarProcess.of(coefficients), require_count("burn", burn, minimum=0)
    seed = require_count("seed", seed, minimum=0)
    require_cells(n_obs=require_count("n_obs", n_obs), n_series=require_count("n_series", n_series))
    series = np.empty((n_obs, n_series))
    for chunk in slices(n_series, burn + n_obs):
        generators = [generator_at(seed, i) for i in range(n_series)[chunk]]
        intercepts, *slopes = process.at(uniform_draws(generators, burn + n_obs).T)
        series[:, chunk] = recurse(intercepts, slopes, process.lags)[burn:]
    return pd.DataFrame(series, copy=False)


def _design(data: Any, lags: LagOrder, x: Any, threads: int | None) -> DesignMatrix:
    dataset = Dataset.of(data, returns=False)
    given = read_regressors(x, None, dataset)
    mean = ARMA(as_lags("lags", lags)).changed(regressors=given.mean)
    threads = None if threads is None else require_count("threads", threads)
    design = DesignMatrix(replace(dataset, regressors=given.values), mean, threads)
    if len(set(design.names)) < len(design.names):
        raise ValueError(f"Two coefficients share a name among {design.names}. Rename one in x.")
    if len(design.names) > _MAX_COEFFICIENTS:
        raise ValueError(
            f"There are {len(design.names)} coefficients, and the limit is {_MAX_COEFFICIENTS}. "
            "Pick lags with a list, as in lags=[1, 5, 22]."
        )
    return design
