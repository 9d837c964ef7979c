"""Flags: what is known against a series or its fit, with the meaning and remedy of each."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxvol._util.typing import Indices, Mask
from jaxvol.warnings import FlagWarning, RegimeWarning, names_at, some_of, warn

# In the order in which a series lists them.
MEANINGS = {
    "flipping": (
        "A regime is more likely to end than to last another period, so it stands for outliers. "
        "For lasting regimes, add a fat-tailed distribution or a term such as stay(0.9)."
    ),
    "weak": (
        "The regimes are weakly identified, or collapse onto outliers: by BIC the model is no "
        "better than one regime. Prefer one without regimes, or with fat tails."
    ),
    "ended": (
        "The returns stop well before the last date, so a forecast is not for tomorrow: add the "
        "missing rows, or drop the series."
    ),
    "zero_returns": (
        "Many returns are exactly zero. By default a fit takes those as days without trade: check "
        "that the prices are not merely stale."
    ),
    "levels": (
        "The values look like price levels, yields or spreads, not returns: use "
        "np.log(prices).diff(), yields.diff(), or jv.read_returns on a file."
    ),
    "jump": (
        "A return looks like an unadjusted split or a bad tick: check it, and use adjusted prices "
        "or set it to NaN."
    ),
    "missing_measure": (
        "A range or realised measure is zero, missing or impossible on some days, which the model "
        "passes over or fills in: check the highs and lows, or use a model of returns alone."
    ),
    "extreme_measure": (
        "A realised measure is under a hundredth of its recent size, or over a thousand times it, "
        "which moves the volatility after it: check those days, and set a bad value to NaN."
    ),
    "misdated_measure": (
        "The realised measure seems to be a day out: row t must hold the measure of day t itself, "
        "without a shift."
    ),
    "missing_regressor": (
        "One of the series' own regressors is missing on some days, whose returns were left out: "
        "fill it in."
    ),
    "collinear": (
        "Regressors are collinear, so their coefficients and the standard errors mean nothing: "
        "drop one of them."
    ),
    "integrated": (
        "Persistence is 1 or more, so long forecasts grow without bound: keep to short horizons, "
        "and look for a break in variance."
    ),
    "no_arch": (
        "There is no clear ARCH effect, so beta, the persistence and the half-life mean nothing: "
        "use constvar, or a longer history."
    ),
    "cancelling_roots": (
        "An AR and an MA root nearly cancel, so the ARMA coefficients mean nothing: lower both "
        "orders by one."
    ),
    "non_invertible": (
        "The filter may not forget its errors, so it can explode or collapse on later returns: "
        "prefer gjr to egarch, or drop an MA or in-mean term."
    ),
    "cusp": (
        "The maximum is at a non-smooth point, near which others may lie, so standard errors are "
        "approximate: prefer a smooth model, such as gjr+t."
    ),
    "singular": (
        "The Hessian is singular, so some parameter is not identified and there are no standard "
        "errors: use a smaller model."
    ),
}
_OF_REGIMES = ("flipping", "weak")
_DETAILS_SHOWN = 3


class Flag(NamedTuple):
    """Which series have a flag, and the particulars for one of them, by its position."""

    raised: Mask
    detail: Callable[[int], str] | None = None


Flags = Mapping[str, Flag]


def flag_names(flags: Flags, count: int) -> NDArray[np.object_]:
    """Return each series' flags as text, such as "ended, jump"."""
    return _joined(flags, count, ", ", lambda name, _: name)


def flag_details(flags: Flags, count: int) -> NDArray[np.object_]:
    """Return the particulars of each series' flags, such as "jump: -1.42 on 2020-08-31"."""
    details = {name: flag.detail for name, flag in flags.items() if flag.detail}
    having = {name: flags[name] for name in details}
    return _joined(having, count, "; ", lambda name, series: f"{name}: {details[name](series)}")


def flag_columns(flags: Flags, count: int) -> dict[str, NDArray[np.object_]]:
    return {"flags": flag_names(flags, count), "flag_details": flag_details(flags, count)}


def with_flags(table: pd.DataFrame, flags: Flags, **others: Any) -> pd.DataFrame:
    """Append the flags and other columns. A name that a regressor has taken gets an underscore."""
    columns = flag_columns(flags, len(table)) | others
    return table.assign(**{name + "_" * (name in table): texts for name, texts in columns.items()})


def taken(flags: Flags, rows: Indices) -> dict[str, Flag]:
    """Return the flags of these rows, where -1 has none."""

    def of_rows(flag: Flag) -> Flag:
        raised, detail = flag
        return Flag(np.append(raised, False)[rows], detail and (lambda i: detail(int(rows[i]))))

    return {name: of_rows(flag) for name, flag in flags.items()}


def stacked(groups: Sequence[Flags], counts: Sequence[int]) -> dict[str, Flag]:
    """Return the flags of groups of so many series each, one group after another."""
    starts = np.cumsum([0, *counts])

    def across_groups(name: str) -> Flag:
        each = [
            flags.get(name, Flag(np.zeros(count, dtype=bool)))
            for flags, count in zip(groups, counts, strict=True)
        ]

        def detail(series: int) -> str:
            group = np.searchsorted(starts, series, side="right") - 1
            own = each[group].detail
            return own(series - starts[group]) if own else ""

        has_detail = any(flag.detail for flag in each)
        return Flag(np.concatenate([flag.raised for flag in each]), detail if has_detail else None)

    return {name: across_groups(name) for name in set().union(*groups)}


def _joined(
    flags: Flags, count: int, separator: str, text: Callable[[str, int], str]
) -> NDArray[np.object_]:
    texts = np.full(count, "", dtype=object)
    for name in filter(flags.__contains__, MEANINGS):
        for series in np.flatnonzero(flags[name].raised).tolist():
            texts[series] += separator * bool(texts[series]) + text(name, series)
    return texts


def warn_of_flags(
    flags: Flags,
    names: Collection[Any],
    among: Mask | bool = True,
    meanings: Mapping[str, str] = MEANINGS,
) -> None:
    """Give one warning for each flag that any series has, or any `among` some of them."""
    for name in filter(flags.__contains__, MEANINGS):
        raised, detail = flags[name]
        if not len(chosen := np.flatnonzero(raised & among)):
            continue
        labels = names_at(names, chosen)
        shown = some_of(labels)
        if detail is not None:
            first = [
                f"{x}: {detail(int(i))}"
                for x, i in zip(labels[:_DETAILS_SHOWN], chosen, strict=False)
            ]
            rest = len(chosen) - len(first)
            shown = "; ".join([*first, f"and {rest:,} more"] if rest > 0 else first)
        count = f"{len(chosen):,} of {len(names):,}"
        category = RegimeWarning if name in _OF_REGIMES else FlagWarning
        warn(f"{count} series are flagged {name!r} ({shown}). {meanings[name]}", category)
