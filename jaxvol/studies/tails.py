"""Five innovation distributions for one series: goodness of fit, and interval coverage."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import jaxvol as jv
from jaxvol._util.files import file_error
from jaxvol._util.validation import require_choice
from jaxvol.studies.harness import StudyTable, describe_sample, read_series, side_by_side

DISTRIBUTIONS = ("normal", "t", "nmix(2)", "betat", "gbt")
MEANS = ("const", "ar(1)", "arma(1,1)", "arma(2,2)")
VARIANCES = ("garch(1,1)", "garch(2,1)", "garch(1,2)")
LEVELS = (0.9, 0.95, 0.98)

# Against the normal, the null lies on a bound or leaves a parameter unidentified.
_BOOTSTRAPPED = (("normal", "t"), ("normal", "nmix(2)"))
_ASYMPTOTIC = (("t", "betat"), ("betat", "gbt"), ("t", "gbt"))
_FIT_TESTS = ["ks", "chi_square", "ljung_box", "ljung_box_squared"]
_LR_COLUMNS = ["statistic", "df", "pvalue", "n_boot", "u", "u_pvalue"]
_MIN_RETURNS = 100


@dataclass(frozen=True)
class Publication:
    """A published fit. With a `first_step`, `model` describes the residuals of that mean."""

    source: str
    column: str | None
    start: date | None
    end: date
    model: str
    figures: Mapping[str, Mapping[str, float]]
    note: str = ""
    first_step: str | None = None
    init: str = "sample"


def _itau(*figures: float) -> dict[str, float]:
    names = ("loglik", "ar[1]", "omega", "alpha[1]", "alpha[2]", "beta[2]")
    return dict(zip(names, figures, strict=True))


PUBLICATIONS = {
    "itau": Publication(
        "a Brazilian dissertation on contaminated-normal GARCH",
        column=None,
        start=date(1994, 8, 2),  # Its prices start a day earlier.
        end=date(1999, 9, 14),
        model="zero+ar(1)+garch(2,[2])",
        figures={
            "normal": _itau(2849.82, 0.196, 9.6e-5, 0.27, 0.071, 0.537),
            "t": _itau(2894.29, 0.145, 8.7e-5, 0.290, 0.087, 0.576) | {"nu": 4.24},
            "nmix(2)": _itau(2900.11, 0.136, 9.8e-5, 0.287, 0.079, 0.540)
            | {"weight[1]": 0.363, "variance[1]": 0.164},
        },
    ),
    "coffee": Publication(
        "Martins Júnior (2014)",
        column="brl",
        start=None,
        end=date(2013, 1, 15),
        model="const+garch(1,1)",
        figures={
            "first step": {"ar[1]": -0.8818, "ar[2]": -0.6784, "ma[1]": 0.8502, "ma[2]": 0.6120},
            "normal": {"omega": 1.23e-5, "alpha[1]": 0.108, "beta[1]": 0.866},
        },
        note=" Its beta-t and generalised beta-t fits are left out: its printed code gives the "
        "density squared residuals, and minimises the log-likelihood.",
        first_step="arma(2,2)+constvar",
        init="backcast",
    ),
}


def run(
    path: Path,
    *,
    column: str | None = None,
    start: date | None = None,
    end: date | None = None,
    model: str | None = None,
    published: str | None = None,
    replicates: int = 199,
    seed: int = 0,
    progress: bool | str = "auto",
) -> list[StudyTable]:
    """Compare the distributions under `model`, a mean and a variance, which BIC chooses by default.

    `published` names a publication, whose period and model are then used.
    """
    source = None
    if published is not None:
        require_choice("published", published, PUBLICATIONS)
        if start or end or model:
            raise ValueError("--published sets --start, --end and --model. Leave those out.")
        source = PUBLICATIONS[published]
        column, start, end, model = column or source.column, source.start, source.end, source.model
    if model is not None:
        _require_no_distribution(model)
    returns = read_series(path, column, start, end, min_returns=_MIN_RETURNS)
    sample, init, fits = describe_sample(returns), "sample", {}
    if source is not None:
        _require_period(path, returns, source)
        init = source.init

    candidates = [f"{mean}+{variance}" for mean in MEANS for variance in VARIANCES]
    if model is not None and not (source and source.first_step):
        candidates.append(model)
    orders = _orders(returns, candidates, progress)
    model = model or str(orders.index[0])

    if source is not None and source.first_step:
        # Two earlier returns of zero keep the first two days in the likelihood, as published.
        mean = jv.fit(np.r_[0.0, 0.0, returns], source.first_step)
        returns = pd.Series(np.asarray(mean.residuals)[2:], returns.index)
        fits["first step"] = mean
    fit = partial(jv.fit, returns, init=init, progress=progress)
    dists = {dist: fit(f"{model}+{dist}") for dist in DISTRIBUTIONS}
    subject = f"{model} on the residuals of {mean.model}" if fits else model
    estimates = pd.concat({dist: each.params for dist, each in dists.items()}, axis=1, sort=False)

    note = "All have t errors and score the same days. The lowest BIC comes first."
    tables = [
        StudyTable("orders", f"Orders for {sample}", orders, note),
        StudyTable("estimates", f"Estimates of {subject}", estimates.rename_axis("parameter")),
        _goodness_of_fit(dists),
        _likelihood_ratios(dists, replicates, seed, progress),
        _coverage(returns, dists),
        _cells(dists),
    ]
    return tables if source is None else [*tables, _versus_published(source, fits | dists)]


def _require_no_distribution(model: str) -> None:
    jv.Model.parse(model)
    try:
        jv.Model.parse(f"{model}+t")
    except ValueError:
        raise ValueError(
            f"--model takes a mean and a variance, as in 'ar(1)+gjr', not {model!r}. "
            "The study adds each distribution."
        ) from None


def _require_period(path: Path, returns: pd.Series, source: Publication) -> None:
    for day, actual in ((source.start, returns.index[0]), (source.end, returns.index[-1])):
        if day is not None and actual.date() != day:
            problem = f"there is no return on {day}, so these are not the published data."
            raise file_error(path, f"{problem} Leave out --published.")


def _orders(returns: pd.Series, candidates: list[str], progress: bool | str) -> pd.DataFrame:
    # Under normal innovations, a few outliers would choose the orders.
    choice = jv.select(returns, [f"{text}+t" for text in candidates], "bic", progress=progress)
    rows = {
        text.removesuffix("+t"): {"status": fit.status, "aic": fit.aic, "bic": choice.table[text]}
        for text, fit in choice.fits.items()
    }
    return pd.DataFrame.from_dict(rows, "index").rename_axis("model").sort_values("bic")


def _goodness_of_fit(dists: Mapping[str, jv.Fit]) -> StudyTable:
    rows = {}
    for dist, fit in dists.items():
        tests = fit.diagnostics(bds=False)
        rows[dist] = {name: getattr(fit, name) for name in ("status", "loglik", "aic", "bic")}
        rows[dist] |= {name: tests[f"{name}_pvalue"] for name in _FIT_TESTS}
    table = pd.DataFrame.from_dict(rows, "index").rename_axis("law")
    note = "The tests are p-values, which ignore that parameters were estimated."
    if table["bic"].notna().any():
        note += f" AIC chooses {table['aic'].idxmin()}, and BIC {table['bic'].idxmin()}."
    return StudyTable("fit", "Goodness of fit", table, note)


def _cells(dists: Mapping[str, jv.Fit]) -> StudyTable:
    each = {dist: fit.chi_square_cells() for dist, fit in dists.items()}
    table = pd.concat(each, names=["law"])
    cells = table.droplevel("cell").set_index(["lower", "upper"], append=True)
    brief = side_by_side(cells["observed"], cells["expected"], "law", 1).sort_index()
    title = "Cells of the chi-square test: residuals observed, with those expected in brackets"
    return StudyTable("cells", title, table, "A cell that expects less than 1 is pooled.", brief)


def _likelihood_ratios(
    dists: Mapping[str, jv.Fit], replicates: int, seed: int, progress: bool | str
) -> StudyTable:
    rows = {}
    for null, alternative in (*_BOOTSTRAPPED, *_ASYMPTOTIC):
        n_boot = replicates if (null, alternative) in _BOOTSTRAPPED else 0
        test = jv.lr_test(dists[null], dists[alternative], n_boot, seed=seed, progress=progress)
        rows[null, alternative] = test.reindex(_LR_COLUMNS)
    return StudyTable(
        "ratios",
        "Likelihood-ratio tests",
        pd.DataFrame(rows).T.rename_axis(["null", "alternative"]),
        f"Against the normal, p-values come from {replicates:,} bootstrap replicates, so the least "
        f"possible is {1 / (replicates + 1):.2g}. n_boot counts those that could be fitted. "
        "The other p-values are chi-square. u is the mixture's distance from normality.",
    )


def _coverage(returns: pd.Series, dists: Mapping[str, jv.Fit]) -> StudyTable:
    rows = {}
    for level in LEVELS:
        for dist, fit in dists.items():
            lower, upper = fit.interval(level)
            rows[level, dist] = dict(jv.risk.coverage(returns, lower, upper, level))
    table = pd.DataFrame.from_dict(rows, "index").rename_axis(["level", "law"])
    note = "The p-value is the exact binomial test's, of a rate of 1 - level."
    return StudyTable("coverage", "Misses of one-day intervals, in sample", table, note)


def _versus_published(source: Publication, fits: Mapping[str, jv.Fit]) -> StudyTable:
    rows: dict[tuple[str, str], tuple[float, float]] = {}
    for name, figures in source.figures.items():
        ours = {**fits[name].params, "loglik": fits[name].loglik}
        rows |= {(name, key): (figure, ours[key]) for key, figure in figures.items()}
    table = pd.DataFrame(rows, ["published", "ours"]).T.rename_axis(["fit", "figure"])
    note = f"Another vintage of the prices moves every figure a little.{source.note}"
    return StudyTable("published", f"Beside {source.source}", table, note)
