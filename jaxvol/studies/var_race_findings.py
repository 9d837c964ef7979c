"""Whether the findings of Costa (2001) hold in a run of `var-race`."""

from collections.abc import Iterator

import pandas as pd

WINDOW = "window(20)"
SIMPLE = (WINDOW, "ewma(ls)", "ewma_abs(ls)")
LEVELS = (0.05, 0.01)
# Extreme-value quantiles "add little" if they gain no more than this fraction of the backtests.
EVT_MARGIN = 0.1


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
    yield "EVT adds little", bool(evt - empirical <= EVT_MARGIN * backtests), passes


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
