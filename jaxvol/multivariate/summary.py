"""A covariance model as text."""

import textwrap
from collections import Counter

import numpy as np
import pandas as pd

from jaxvol._util.status import EXPLANATIONS, Status
from jaxvol.data.row_dates import show_label
from jaxvol.multivariate.state import CovarianceState
from jaxvol.results.display import WIDTH, Summary, number
from jaxvol.warnings import some_of


def summarise(state: CovarianceState, params: pd.Series, errors: pd.Series) -> Summary:
    settings, stage, data = state.settings, state.second_stage, state.margins.data
    used = state.reasons == ""
    status = EXPLANATIONS[stage.status] if stage.status == Status.BOUNDARY else ""
    if settings.free(used.sum())[:1] == ("a",) and not (state.dynamics.a or state.dynamics.g):
        status = "The correlations show no dynamics, so they are constant."
    heading = (
        f"{settings.model} of {used.sum():,} series on {state.margins.model} margins, "
        f"{len(data.dates):,} rows to {show_label(data.dates[-1])}, {settings.dist} errors, "
        f"shrinkage {settings.shrinkage}. Status: {stage.status.label}. {status}"
    )
    table = pd.DataFrame({"estimate": params.map(number), "robust s.e.": errors.map(number)})
    paragraphs = [
        f"{'Log' if stage.full else 'Composite log'}-likelihood {stage.loglik:.3f}. Standard "
        "errors take the margins and the long-run correlations as known.",
        *_correlations(state),
        *_exclusions(state),
    ]
    flagged = {name: flag.raised & used for name, flag in state.margins.flags.items()}
    if counts := [f"{name} ({raised.sum():,})" for name, raised in flagged.items() if raised.any()]:
        paragraphs.append(f"Flags of the margins: {', '.join(counts)}. See margins.summary().")
    first, *rest = (textwrap.fill(text.strip(), WIDTH) for text in (heading, *paragraphs))
    return Summary("\n\n".join([first, table.to_string(col_space=12), *rest]))


def _correlations(state: CovarianceState) -> list[str]:
    places = np.sort(state.places(np.flatnonzero(state.reasons == "")))
    if (size := len(places)) < 2:
        return []
    correlations = state.filter.take(places)
    totals = (
        correlations.variances(np.ones((size, 1)), state.n_rows)[0],
        correlations.long_run.sum(),
    )
    now, long_run = ((total - size) / (size * (size - 1)) for total in totals)
    return [f"Mean correlation: {now:.3f} for the next period, and {long_run:.3f} in the long run."]


def _exclusions(state: CovarianceState) -> list[str]:
    kinds = np.array([reason.partition(":")[0] for reason in state.reasons])
    names = state.margins.data.names
    return [
        f"Excluded as {kind}: {count:,} series ({some_of(list(names[kinds == kind]))})."
        for kind, count in sorted(Counter(filter(None, kinds)).items())
    ]
