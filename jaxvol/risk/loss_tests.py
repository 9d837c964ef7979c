"""Tests of whether one forecast's losses are smaller than another's."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxvol._util.typing import Floats
from jaxvol._util.validation import require_count
from jaxvol.data.align import align, read, warn_of
from jaxvol.data.dataset import Dataset
from jaxvol.risk import forecast_comparison


def diebold_mariano(loss_a: Any, loss_b: Any, horizon: int = 1) -> Any:
    """Test whether two forecasts have the same mean loss, with the small-sample correction.

    Args:
        loss_a, loss_b: Daily losses, dates x series or one series. Pandas objects are matched by
            label, and arrays by position.
        horizon: How many steps ahead the forecasts look, so how far their errors overlap.

    Returns:
        One row a series: the statistic, negative where `a` is better, and its two-sided pvalue.
    """
    horizon = require_count("horizon", horizon)
    dataset, (first, second) = align({"loss_a": loss_a, "loss_b": loss_b})
    statistic, pvalue = forecast_comparison.diebold_mariano(first, second, horizon)
    warn_of(
        dataset,
        np.isnan(statistic),
        f"nothing was tested: fewer than {horizon + 1} days have both losses, or one is infinite.",
    )
    return dataset.by_column(np.column_stack([statistic, pvalue]), ["statistic", "pvalue"])


def model_confidence_set(
    losses: Any, *, n_boot: int = 1000, block: int | None = None, seed: int = 0
) -> Any:
    """Return each model's p-value. Those above 0.1 make up the 90% model confidence set.

    Args:
        losses: A mapping from each model's name to its daily losses (dates x series, or one
            series), or for one series a table of dates x models.
        n_boot: The number of bootstrap replicates.
        block: The length of resampled blocks; by default the cube root of the number of days.
        seed: For the bootstrap.

    Returns:
        Series x models, or a Series of models for one series. A model with no losses for a series
        gets NaN, and the others are compared on the days that they all have.
    """
    n_boot, seed = (
        require_count("n_boot", n_boot, minimum=2),
        require_count("seed", seed, minimum=0),
    )
    block = None if block is None else require_count("block", block)
    models, dataset, arrays = _read_losses(losses)
    # Stacking every series at once would copy all the losses.
    pvalues = np.empty((len(dataset.names), len(models)))
    for rows in dataset.chunks():
        stacked = np.stack([array[rows] for array in arrays])
        pvalues[rows] = forecast_comparison.confidence_set(
            stacked, n_boot=n_boot, block=block, seed=seed
        ).T
    warn_of(
        dataset,
        np.isnan(pvalues.sum(axis=1)),
        "some p-values are NaN: a model has no losses or an infinite one, or the models share "
        "fewer than 2 days.",
    )
    return dataset.by_column(pvalues, models)


def _read_losses(losses: Any) -> tuple[pd.Index, Dataset, list[Floats]]:
    if isinstance(losses, Mapping):
        models, tables = pd.Index(list(losses)), list(losses.values())
    else:
        columns = read("losses", losses)
        frame = pd.DataFrame(columns.values.T, columns.dates)
        models, tables = columns.names, [frame[0], *columns.values[1:]]
    if len(models) < 2:
        raise ValueError(
            "losses must hold at least two models: a mapping from their names to their losses, or "
            "a table of dates x models."
        )
    given = {f"losses[{model!r}]": table for model, table in zip(models, tables, strict=True)}
    if all(isinstance(table, pd.DataFrame) for table in tables):
        # The first model sets the labels, and it too may lack a series that the others have.
        first, names = next(iter(given)), tables[0].columns
        for table in tables[1:]:
            names = names.append(table.columns.difference(names, sort=False))
        if names.is_unique:
            given[first] = tables[0].reindex(columns=names)
    return models, *align(given, optional=given)
