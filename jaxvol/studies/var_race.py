"""A comparison of ten models' volatility and VaR forecasts for one stock, after Costa (2001).

As there, outliers are clipped in sample only, and the models describe the residuals of an ARMA.
Each of the thesis's findings is then judged against ours.

The published figures are those of the unclipped Petrobras series that do not depend on its units,
as the thesis prints them. They leave out the window, whose length is not at hand, and Parkinson's
model, which was scored on other returns.
"""

from collections.abc import Iterator
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxvol as jv
from jaxvol._util.files import file_error
from jaxvol._util.validation import require_choice
from jaxvol.studies.harness import (
    StudyTable,
    describe_sample,
    for_step,
    read_high_and_low,
    read_series,
)
from jaxvol.warnings import warn

_PUBLISHED_MODELS = (
    "ewma(ls)",
    "ewma_abs(ls)",
    "garch",
    "egarch",
    "hentschel",
    "gray",
    "gray_simple",
    "taylor",
)

# Tables 15 to 18 and 24.
_PUBLISHED_ESTIMATES = {
    "ewma(ls)": {"decay": 0.824},
    "ewma_abs(ls)": {"decay": 0.910},
    "garch": {"alpha[1]": 0.078, "beta[1]": 0.912},
    "egarch": {"alpha[1]": 0.165, "gamma[1]": -0.048, "beta[1]": 0.978},
    "taylor": {"k": 0.353, "phi": 0.963},
}
# Out of sample, for each of the models: tables 31, 32, 34, 52, 38, 55, 39 and 56.
_PUBLISHED_RESULTS = {
    "relative_rmse": (0.877, 0.900, 0.889, 0.874, 0.883, 0.856, 0.856, 0.891),
    "relative_mse_abs": (0.487, 0.446, 0.491, 0.435, 0.433, 0.445, 0.445, 0.420),
    "empirical_95%": (29, 29, 30, 28, 29, 32, 33, 38),
    "empirical_99%": (8, 9, 11, 11, 12, 10, 10, 12),
    "evt_95%": (24, 29, 29, 28, 29, 32, 33, 38),
    "evt_99%": (9, 10, 11, 11, 13, 10, 10, 12),
    "early_95%": (4, 6, 6, 7, 8, 8, 8, 8),
    "early_99%": (2, 2, 2, 3, 4, 3, 3, 3),
}


_WINDOW = "window(20)"
SIMPLE = (_WINDOW, "ewma(ls)", "ewma_abs(ls)")
_LEVELS = (0.05, 0.01)
# Extreme-value quantiles "add little" if they gain no more than this fraction of the backtests.
_EVT_MARGIN = 0.1
MODELS = (*SIMPLE, "garch", "egarch", "hentschel", "gray", "gray_simple", "parkinson", "taylor")
MEANS = ("const", "ar(1)", "arma(0,1)", "ar(2)", "arma(1,1)")
DAYS_IN, DAYS_OUT, EARLY_DAYS = 800, 400, 100

# The thesis dates some days by number. Of the periods in our prices, this one comes nearest them.
_PUBLISHED_END = date(1999, 5, 19)
# The thesis scores these models' forecasts of |e| as volatilities, with no factor of sqrt(pi / 2).
_ABSOLUTE = ("ewma_abs(ls)", "taylor")
_NO_MEAN = "zero+"
_LOSSES = ["relative_rmse", "relative_mse_abs"]
_RESIDUAL_TESTS = ["jarque_bera", "ljung_box", "ljung_box_squared", "joint_bias", "bds_2_1"]
# The thesis uses the asymptotic test, at 5%.
_KUPIEC_CRITICAL = 3.841


def run(
    path: Path,
    *,
    column: str | None = None,
    end: date | None = None,
    refit_every: int = 5,
    published: str | None = None,
    seed: int = 0,
    progress: bool | str = "auto",
    **parallel: Any,
) -> list[StudyTable]:
    """Compare the models over the last 1,200 returns up to `end`, without refits and with them.

    `published` says that these are the thesis's Petrobras prices, and sets its period.
    """
    if published is not None:
        require_choice("published", published, ("petrobras",))
        if end:
            raise ValueError("--published sets --end. Leave that out.")
        end = _PUBLISHED_END
    if not 0 < refit_every < DAYS_OUT:
        raise ValueError(f"--refit-every must be from 1 to {DAYS_OUT - 1}, not {refit_every}.")
    days = DAYS_IN + DAYS_OUT
    raw = read_series(path, column, None, end, min_returns=days, percent=True).iloc[-days:]
    if published and raw.index[-1].date() != end:
        problem = f"there is no return on {end}, so these are not the published data."
        raise file_error(path, f"{problem} Leave out --published.")
    clipped = pd.concat([jv.clip_outliers(raw.iloc[:DAYS_IN]), raw.iloc[DAYS_IN:]])
    steps = {"raw": _arma_step(raw), "clipped": _arma_step(clipped)}
    returns = pd.DataFrame({name: residuals for name, (_, residuals) in steps.items()})
    means = " and ".join(f"{mean} for '{name}'" for name, (mean, _) in steps.items())
    prices = read_high_and_low(path, raw.index)
    ranges = {name: pd.DataFrame(dict.fromkeys(returns, side)) for name, side in prices.items()}
    models = [model for model in MODELS if ranges or model != "parkinson"]
    absence = "" if ranges else " Parkinson's model is left out: the file has no high and low."
    if absence:
        warn(absence.strip(), jv.DataWarning)

    comparisons = {
        scheme: jv.compare(
            returns,
            [_NO_MEAN + model for model in models],
            test_size=DAYS_OUT,
            window=DAYS_IN,
            refit_every=every,
            level=_LEVELS,
            method=["empirical", "evt"],
            seed=seed,
            progress=progress,
            **for_step(parallel, scheme),
            **ranges,  # type: ignore[arg-type]
        )
        for scheme, every in {"fixed": None, "rolling": refit_every}.items()
    }
    tests = [f"{name}_pvalue" for name in _RESIDUAL_TESTS]
    fixed = comparisons["fixed"]
    fits = _unprefixed(fixed.in_sample[["status", "loglik", "bic", "kurtosis", *tests]])
    losses = pd.concat({key: _losses(c) for key, c in comparisons.items()}, names=["scheme"])
    counts = pd.concat({key: _violations(c) for key, c in comparisons.items()}, names=["scheme"])
    early = _early_violations(fixed, returns)
    tables = [
        StudyTable(
            "fits",
            f"Fits on the first {DAYS_IN} of {describe_sample(raw)}",
            fits.rename(columns=lambda name: name.removesuffix("_pvalue")),
            "The residual tests are p-values. 'clipped' is limited to 3 standard deviations on "
            "these days, and not on the test days. The models describe the residuals of a mean "
            f"that BIC chose on these days: {means}.{absence}",
        ),
        StudyTable(
            "losses",
            f"Forecast losses on the last {DAYS_OUT} days",
            losses,
            f"'fixed' keeps the first fit, and 'rolling' refits every {refit_every} days on the "
            f"last {DAYS_IN}. As in the thesis, mean_rank is over the two relative losses, and "
            "these score Taylor's model and ewma_abs without their factor of sqrt(pi / 2). The "
            "'scaled' losses and qlike have it. in_mcs marks the 90% model confidence set under "
            "qlike.",
        ),
        StudyTable(
            "violations",
            f"VaR violations on the last {DAYS_OUT} days",
            counts,
            f"Kupiec's test accepts {_accepted(DAYS_OUT)}; 'passed' counts the levels accepted. "
            "The gap is the distance of the empirical counts from those expected, summed over both "
            "levels.",
        ),
        StudyTable(
            "early",
            f"Violations of the extreme-value VaR on the first {EARLY_DAYS} test days",
            early,
            f"There are no refits. Kupiec's test accepts {_accepted(EARLY_DAYS)}.",
        ),
        StudyTable(
            "findings",
            "The thesis's findings beside ours",
            findings(fits, losses, counts),
            "The thesis had six stocks and no refits. Of its 12 series, Gray's model failed on 2, "
            "and Hentschel's power had to be pinned on 3. The simple models are taken to be the "
            "window and both EWMAs. Forecasts are ranked by mean_rank, and counts by the gap. EVT "
            f"adds little if it passes at most {_EVT_MARGIN:.0%} more of all the tests.",
        ),
        StudyTable(
            "refitting",
            "Does refitting rescue the elaborate models?",
            refitting(losses, counts),
            "Each figure is the mean of the elaborate models less that of the simple ones, so a "
            "positive one means that the elaborate models are behind. 'rejected' counts Kupiec's "
            "rejections of the empirical VaRs. No difference is tested for significance.",
        ),
    ]
    if published:
        results = pd.concat([losses.xs("fixed"), counts.xs("fixed"), early], axis=1).xs("raw")
        tables.append(_versus_published(fixed, results))
    return tables


def _arma_step(returns: pd.Series) -> tuple[str, pd.Series]:
    """Return the mean that BIC chooses in sample, and its residuals on every day."""
    candidates = [f"{mean}+constvar" for mean in MEANS]
    best = jv.select(returns.iloc[:DAYS_IN], candidates, "bic", progress=False).best
    # Earlier returns of zero keep the first days in the sample.
    presample = np.zeros(jv.Model.parse(best).mean.hold_back)
    values = np.append(presample, returns)
    fit = jv.fit(values[:-DAYS_OUT], best, progress=False).update(values[-DAYS_OUT:])
    residuals = np.asarray(fit.residuals)[len(presample) :]
    return best.removesuffix("+constvar"), pd.Series(residuals, returns.index)


def _unprefixed(table: pd.DataFrame) -> pd.DataFrame:
    return table.rename(index=lambda text: text.removeprefix(_NO_MEAN), level="model")


def _accepted(days: int) -> str:
    ranges = ("{} to {} at {:.0%}".format(*jv.risk.kupiec_range(days, p), 1 - p) for p in _LEVELS)
    return " and ".join(ranges)


def _losses(result: jv.Comparison) -> pd.DataFrame:
    table = _unprefixed(result.out_of_sample)[["qlike", *_LOSSES, "in_mcs", "failed_refits"]].copy()
    scaled = table[_LOSSES].set_axis(["scaled_rmse", "scaled_mse_abs"], axis=1)
    for model in table.index.unique("model").intersection(list(_ABSOLUTE)):
        forecasts = result.forecasts[_NO_MEAN + model]
        sizes, predicted = forecasts.residuals.abs(), forecasts.volatility * np.sqrt(2 / np.pi)
        rmse = np.sqrt(((sizes**2 - predicted**2) ** 2).mean() / (sizes**4).mean())
        mse_abs = ((sizes - predicted) ** 2).mean() / (sizes**2).mean()
        table.loc[table.index.isin([model], level="model"), _LOSSES] = np.c_[rmse, mse_abs]
    ranks = table[_LOSSES].groupby("series").rank()
    return table.assign(mean_rank=ranks.mean(axis=1)).join(scaled)


def _violations(result: jv.Comparison) -> pd.DataFrame:
    table = pd.DataFrame({"gap": 0.0}, result.out_of_sample.index)
    for method in ("empirical", "evt"):
        table[f"{method}_passed"] = 0
        for level in _LEVELS:
            tests = result.backtests.xs(("out", method, level), level=["sample", "method", "level"])
            violations = tests["violations"].where(tests["nobs"] > 0)
            table[f"{method}_{1 - level:.0%}"] = violations.astype("Int64")
            table[f"{method}_passed"] += tests["kupiec"] <= _KUPIEC_CRITICAL
            if method == "empirical":
                table["gap"] += (violations - tests["expected"]).abs()
    return _unprefixed(table[[*table.filter(like="%"), *table.filter(like="passed"), "gap"]])


def _early_violations(result: jv.Comparison, returns: pd.DataFrame) -> pd.DataFrame:
    outcomes = returns.iloc[DAYS_IN : DAYS_IN + EARLY_DAYS]

    def count(forecasts: jv.Rolling, level: float) -> pd.Series:
        var = forecasts.value_at_risk(level, "evt").reindex(outcomes.index)
        return (outcomes < var).sum().where(var.notna().all()).astype("Int64")

    by_model = {
        model: pd.DataFrame({f"early_{1 - p:.0%}": count(forecasts, p) for p in _LEVELS})
        for model, forecasts in result.forecasts.items()
    }
    return _unprefixed(pd.concat(by_model).swaplevel().reindex(result.out_of_sample.index))


def _versus_published(fixed: jv.Comparison, results: Any) -> StudyTable:
    rows: dict[tuple[str, str], tuple[float, Any]] = {}
    for i, model in enumerate(_PUBLISHED_MODELS):
        params = fixed.fits[_NO_MEAN + model].params.loc["raw"]
        for name, figure in _PUBLISHED_ESTIMATES.get(model, {}).items():
            rows[model, name] = figure, params[name]
        for name, figures in _PUBLISHED_RESULTS.items():
            rows[model, name] = figures[i], results[name].astype(float)[model]
    table = pd.DataFrame(rows, ["published", "ours"]).T.rename_axis(["model", "figure"])
    return StudyTable(
        "published",
        "Beside Costa (2001): raw returns, without refits",
        table,
        "The thesis's prices are another vintage, and its ARMA order is not at hand. It chose its "
        "extreme-value thresholds by eye.",
    )


def findings(fits: pd.DataFrame, losses: pd.DataFrame, counts: pd.DataFrame) -> pd.DataFrame:
    """Judge each of the thesis's findings in each comparison."""
    rows = []
    for (scheme, series), scores in losses.join(counts).groupby(["scheme", "series"], sort=False):
        verdicts = list(_verdicts(scores.droplevel(["scheme", "series"])))
        if scheme == "fixed":
            verdicts += _convergence(fits["status"].xs(series))
        rows += [(thesis, scheme, series, holds, ours) for thesis, holds, ours in verdicts]
    table = pd.DataFrame(rows, columns=["thesis", "scheme", "series", "holds", "ours"])
    table = pd.concat(group for _, group in table.groupby("thesis", sort=False))
    return table.set_index(["thesis", "scheme", "series"])


def _verdicts(scores: pd.DataFrame) -> Iterator[tuple[str, bool, str]]:
    scores = scores.dropna(subset="mean_rank")  # A model that made no forecasts is not judged.
    ranks = scores["mean_rank"]
    worst = ranks.nlargest(1, keep="all").index
    yield "the window is worst", _WINDOW in worst, f"worst: {', '.join(worst)}"

    best = ranks.nsmallest(2, keep="all").index
    leading = {"egarch", "taylor"} <= set(best)
    yield "EGARCH and Taylor forecast best", leading, f"best: {', '.join(best)}"

    closest = scores["gap"].nsmallest(len(SIMPLE), keep="all").index
    simple_lead = set(SIMPLE) <= set(closest)
    yield "simple models count best", simple_lead, f"best: {', '.join(closest)}"

    empirical, evt = scores["empirical_passed"].sum(), scores["evt_passed"].sum()
    backtests = len(scores) * len(_LEVELS)
    passes = f"of {backtests} tests, {evt} pass with it and {empirical} without"
    yield "EVT adds little", bool(evt - empirical <= _EVT_MARGIN * backtests), passes


def _convergence(status: pd.Series) -> Iterator[tuple[str, bool, str]]:
    troubles = {"gray": "Gray's model fails to converge", "hentschel": "free-power Hentschel fails"}
    for model, trouble in troubles.items():
        if model in status:
            yield trouble, status[model] not in ("converged", "boundary"), status[model]


def refitting(losses: pd.DataFrame, counts: pd.DataFrame) -> pd.DataFrame:
    """Say whether the elaborate models trail the simple ones without refits, and with them."""
    rejections = (len(_LEVELS) - counts["empirical_passed"]).where(counts["gap"].notna())
    scores = pd.DataFrame({"qlike": losses["qlike"], "gap": counts["gap"], "rejected": rejections})
    is_simple = scores.index.isin(SIMPLE, level="model")
    simple, elaborate = (
        scores[rows].groupby(["scheme", "series"], sort=False).mean()
        for rows in (is_simple, ~is_simple)
    )
    deficit = (elaborate - simple).rename_axis(columns="measure")
    table = pd.DataFrame({key: deficit.xs(key).unstack() for key in ("fixed", "rolling")})
    outcomes = {
        (True, False): "rescued",
        (True, True): "still behind",
        (False, False): "never behind",
        (False, True): "behind only with refits",
    }
    verdicts = [outcomes[fixed > 0, rolling > 0] for fixed, rolling in table.to_numpy()]
    return table.assign(verdict=pd.Series(verdicts, table.index).where(table.notna().all(axis=1)))
