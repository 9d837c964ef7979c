"""A comparison of ten models' volatility and VaR forecasts for one stock, after Costa (2001).

The thesis standardised its returns by a rule that is not at hand, so only findings are compared.
"""

from collections.abc import Iterator
from datetime import date
from pathlib import Path
from typing import Any

import pandas as pd

import jaxvol as jv
from jaxvol.studies.parallel import for_step
from jaxvol.studies.series_file import describe_sample, read_high_and_low, read_series
from jaxvol.studies.tables import StudyTable
from jaxvol.warnings import warn

WINDOW = "window(20)"
SIMPLE = (WINDOW, "ewma", "ewma_abs")
MODELS = (*SIMPLE, "garch", "egarch", "hentschel", "gray", "gray_simple", "parkinson", "taylor")
DAYS_IN, DAYS_OUT = 800, 400
LEVELS = (0.05, 0.01)

_LOSSES = ["qlike", "relative_rmse", "relative_mse_abs"]
_RESIDUAL_TESTS = ["jarque_bera", "ljung_box", "ljung_box_squared", "joint_bias", "bds_2_1"]
_SIGNIFICANCE = 0.05
# Extreme-value quantiles "add little" if they gain no more than this fraction of the backtests.
_EVT_MARGIN = 0.1


def run(
    path: Path,
    *,
    column: str | None = None,
    end: date | None = None,
    refit_every: int = 5,
    seed: int = 0,
    progress: bool | str = "auto",
    **parallel: Any,
) -> list[StudyTable]:
    """Compare the models over the last 1,200 returns up to `end`, without refits and with them."""
    if not 0 < refit_every < DAYS_OUT:
        raise ValueError(f"--refit-every must be from 1 to {DAYS_OUT - 1}, not {refit_every}.")
    days = DAYS_IN + DAYS_OUT
    raw = read_series(path, column, None, end, min_returns=days, percent=True).iloc[-days:]
    returns = pd.DataFrame({"raw": raw, "clipped": jv.clip_outliers(raw, train_size=DAYS_IN)})
    prices = read_high_and_low(path, raw.index)
    ranges = {name: pd.DataFrame(dict.fromkeys(returns, side)) for name, side in prices.items()}
    models = [model for model in MODELS if ranges or model != "parkinson"]
    absence = "" if ranges else " Parkinson's model is left out: the file has no high and low."
    if absence:
        warn(absence.strip(), jv.DataWarning)

    comparisons = {
        scheme: jv.compare(
            returns,
            models,
            test_size=DAYS_OUT,
            window=DAYS_IN,
            refit_every=every,
            level=LEVELS,
            method=["empirical", "evt"],
            seed=seed,
            progress=progress,
            **for_step(parallel, scheme),
            **ranges,  # type: ignore[arg-type]
        )
        for scheme, every in {"fixed": None, "rolling": refit_every}.items()
    }
    tests = [f"{name}_pvalue" for name in _RESIDUAL_TESTS]
    fits = comparisons["fixed"].in_sample[["status", "loglik", "bic", "kurtosis", *tests]]
    losses = pd.concat({key: _losses(c) for key, c in comparisons.items()}, names=["scheme"])
    counts = pd.concat({key: _violations(c) for key, c in comparisons.items()}, names=["scheme"])
    accepted = " and ".join(
        "{} to {} at {:.0%}".format(*jv.risk.kupiec_range(DAYS_OUT, p), 1 - p) for p in LEVELS
    )
    return [
        StudyTable(
            "fits",
            f"Fits on the first {DAYS_IN} of {describe_sample(raw)}",
            fits.rename(columns=lambda name: name.removesuffix("_pvalue")),
            "The residual tests are p-values. 'clipped' is limited to 3 in-sample standard "
            f"deviations, on the test days too.{absence}",
        ),
        StudyTable(
            "losses",
            f"Forecast losses on the last {DAYS_OUT} days",
            losses,
            f"'fixed' keeps the first fit, and 'rolling' refits every {refit_every} days on the "
            f"last {DAYS_IN}. mean_rank is over the three losses. in_mcs marks the 90% model "
            "confidence set under qlike.",
        ),
        StudyTable(
            "violations",
            f"VaR violations on the last {DAYS_OUT} days",
            counts,
            f"Kupiec's test accepts {accepted}; 'passed' counts the levels accepted. The gap is "
            "the distance of the empirical counts from those expected, summed over both levels.",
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


def _losses(result: jv.Comparison) -> pd.DataFrame:
    table = result.out_of_sample
    ranks = table[_LOSSES].groupby("series").rank()
    return table[[*_LOSSES, "in_mcs", "failed_refits"]].assign(mean_rank=ranks.mean(axis=1))


def _violations(result: jv.Comparison) -> pd.DataFrame:
    table = pd.DataFrame({"gap": 0.0}, result.out_of_sample.index)
    for method in ("empirical", "evt"):
        table[f"{method}_passed"] = 0
        for level in LEVELS:
            tests = result.backtests.xs(("out", method, level), level=["sample", "method", "level"])
            violations = tests["violations"].where(tests["nobs"] > 0)
            table[f"{method}_{1 - level:.0%}"] = violations.astype("Int64")
            table[f"{method}_passed"] += tests["kupiec_pvalue"] >= _SIGNIFICANCE
            if method == "empirical":
                table["gap"] += (violations - tests["expected"]).abs()
    return table[[*table.filter(like="%"), *table.filter(like="passed"), "gap"]]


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
    yield "the window is worst", WINDOW in worst, f"worst: {', '.join(worst)}"

    best = ranks.nsmallest(2, keep="all").index
    leading = {"egarch", "taylor"} <= set(best)
    yield "EGARCH and Taylor forecast best", leading, f"best: {', '.join(best)}"

    closest = scores["gap"].nsmallest(len(SIMPLE), keep="all").index
    simple_lead = set(SIMPLE) <= set(closest)
    yield "simple models count best", simple_lead, f"best: {', '.join(closest)}"

    empirical, evt = scores["empirical_passed"].sum(), scores["evt_passed"].sum()
    backtests = len(scores) * len(LEVELS)
    passes = f"of {backtests} tests, {evt} pass with it and {empirical} without"
    yield "EVT adds little", bool(evt - empirical <= _EVT_MARGIN * backtests), passes


def _convergence(status: pd.Series) -> Iterator[tuple[str, bool, str]]:
    troubles = {"gray": "Gray's model fails to converge", "hentschel": "free-power Hentschel fails"}
    for model, trouble in troubles.items():
        if model in status:
            yield trouble, status[model] not in ("converged", "boundary"), status[model]


def refitting(losses: pd.DataFrame, counts: pd.DataFrame) -> pd.DataFrame:
    """Say whether the elaborate models trail the simple ones without refits, and with them."""
    rejections = (len(LEVELS) - counts["empirical_passed"]).where(counts["gap"].notna())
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
