"""What an estimator returns for its replicates, in one form, and the statistics over them.

Each statistic is paired with its Monte Carlo standard error.
"""

from collections.abc import Callable, Mapping
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

from jaxvol._util.status import Status, Statuses
from jaxvol._util.stored_names import MONTE_CARLO_CHUNK, from_stored, to_stored
from jaxvol._util.typing import Floats, Indices, Mask
from jaxvol.models.model import Model
from jaxvol.qar.result import QuantileFit
from jaxvol.univariate.result import Fit

_SUCCESSES = ("ok", "converged", "boundary")
# So many failures in a row are a fault in the function, and not in the data.
_MAX_FAILURES = 16
_FIT_STATUSES = pd.CategoricalDtype([status.label for status in Status])

BatchEstimator = Callable[[pd.DataFrame], Any]


class Results(NamedTuple):
    """Values and errors as replicate x quantity, and a status for each replicate.

    A `QuantileFit`'s quantities are named with their quantile, as in "ar[1]@0.05".
    """

    replicates: Indices
    quantities: tuple[str, ...]
    values: Floats
    errors: Floats
    status: pd.Categorical

    @classmethod
    def of_tables(
        cls, values: pd.DataFrame, errors: pd.DataFrame, status: "pd.Series[Any]"
    ) -> "Results":
        return cls(
            replicates=values.index.to_numpy(),
            quantities=tuple(values.columns),
            values=values.to_numpy(np.float64),
            errors=errors.reindex(columns=values.columns).to_numpy(np.float64),
            status=_categorical(status),
        )

    @classmethod
    def of_fits(
        cls, replicates: Indices, model: Model, params: Floats, errors: Floats, status: Statuses
    ) -> "Results":
        labelled = pd.Categorical.from_codes(status, dtype=_FIT_STATUSES)
        return cls(replicates, model.param_names, params, errors, labelled)

    @classmethod
    def join(cls, parts: list["Results"]) -> "Results":
        parts = aligned(parts)
        return cls(
            np.concatenate([part.replicates for part in parts]),
            parts[0].quantities,
            np.vstack([part.values for part in parts]),
            np.vstack([part.errors for part in parts]),
            union_categoricals([part.status for part in parts]),
        )

    @property
    def succeeded(self) -> Mask:
        successes = np.array([label in _SUCCESSES for label in self.status.categories.tolist()])
        return successes.take(self.status.codes)

    def with_quantities(self, names: tuple[str, ...]) -> "Results":
        """Return these quantities, with NaN for any that is absent."""
        if names == self.quantities:
            return self
        values, errors = (
            pd.DataFrame(x, columns=list(self.quantities)).reindex(columns=list(names)).to_numpy()
            for x in (self.values, self.errors)
        )
        return self._replace(quantities=names, values=values, errors=errors)

    def to_stored(self) -> dict[str, Any]:
        arrays = self._asdict() | {"quantities": np.array(self.quantities, dtype=object)}
        return to_stored(MONTE_CARLO_CHUNK, **arrays)

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> "Results":
        read = cls(**from_stored(MONTE_CARLO_CHUNK, stored))
        return read._replace(quantities=tuple(read.quantities), status=_categorical(read.status))


def aligned(parts: list[Results]) -> list[Results]:
    """Give each part every quantity that any has."""
    names = tuple(dict.fromkeys(name for part in parts for name in part.quantities))
    return [part.with_quantities(names) for part in parts]


def _categorical(status: Any) -> pd.Categorical:
    if isinstance(status, pd.Categorical):
        return status
    return pd.Categorical(np.asarray(status, dtype=object))


def run_estimator(estimator: BatchEstimator, batch: pd.DataFrame, kind: str) -> Results:
    """Run an estimator. If it raises, bisect the batch to isolate the replicates at fault."""
    try:
        result = estimator(batch.copy())
    except Exception as error:
        if batch.shape[1] == 1:
            nothing = pd.DataFrame(index=batch.columns)
            status = pd.Series(f"{type(error).__name__}: {error}", batch.columns)
            return Results.of_tables(nothing, nothing, status)
        half = batch.shape[1] // 2
        halves = batch.iloc[:, :half], batch.iloc[:, half:]
        parts = [run_estimator(estimator, part, kind) for part in halves]
        if all(not part.quantities for part in parts) and batch.shape[1] >= _MAX_FAILURES:
            raise
        return Results.join(parts)
    return _read(result, batch.columns, kind)


def _read(result: Any, replicates: pd.Index, kind: str) -> Results:
    if isinstance(result, Fit):
        parts: list[Any] = [result.params, result.std_errors(kind), result.status]
        if len(result) == len(replicates) and not parts[0].index.isin(replicates).all():
            parts = [table.set_axis(replicates) for table in parts]  # It was fitted to an array.
        return Results.of_tables(*parts)
    if isinstance(result, QuantileFit):
        tables: list[Any] = [table.unstack("tau") for table in (result.params, result.std_errors())]
        names = [f"{name}@{tau:g}" for name, tau in tables[0].columns]
        values, errors = (table.set_axis(names, axis=1).reindex(replicates) for table in tables)
        worst = result.status.where(~result.converged).groupby("series").first()
        return Results.of_tables(values, errors, worst.reindex(replicates).fillna("converged"))

    table = _as_table(result, replicates)
    values = table.select_dtypes(["number", "bool"]).astype(np.float64)
    values.columns = values.columns.map(str)
    paired = [name for name in values if f"{name}_se" in values]
    errors = values[[f"{name}_se" for name in paired]].set_axis(paired, axis=1)
    values = values.drop(columns=[f"{name}_se" for name in paired])
    default = pd.Series(np.where(values.isna().all(axis=1), "no value", "ok"), replicates)
    status = table["status"].fillna(default).astype(str) if "status" in table else default
    return Results.of_tables(values, errors, status)


def _as_table(result: Any, replicates: pd.Index) -> pd.DataFrame:
    """Return one row per replicate. Labels line up, and anything else goes by position."""
    if isinstance(result, pd.Series):
        result = result.to_frame(result.name if isinstance(result.name, str) else "value")
    elif not isinstance(result, pd.DataFrame | Mapping) and np.ndim(result) == 1:
        result = {"value": result}
    if isinstance(result, Mapping) and not any(isinstance(c, pd.Series) for c in result.values()):
        result = {name: np.asarray(column) for name, column in result.items()}
    try:
        table = pd.DataFrame(result)
    except ValueError:
        table = pd.DataFrame()
    one_each = len(table) == len(replicates)
    if "series" in table:
        table = table.set_index("series")
        one_each &= table.index.is_unique
    # A default index only counts rows, so it cannot say which replicates are left out.
    labelled = not table.index.equals(pd.RangeIndex(len(table))) and table.index.is_unique
    if labelled and table.index.isin(replicates).all():
        return table.reindex(replicates)
    if not one_each:
        raise ValueError(
            f"An estimator got {len(replicates)} replicates, one per column, and must return a Fit "
            f"or one value or row for each. It returned a {type(result).__name__} of "
            f"{len(table)} rows."
        )
    return table.set_axis(replicates)


Statistics = dict[str, float | tuple[float, float]]


def _moments(values: Floats, truth: float) -> list[tuple[float, float]]:
    """Return the mean, the variance and the mean squared error, from four central moments."""
    if (count := len(values)) < 2:
        only = values[0] if count else np.nan
        return [(only, np.nan), (np.nan, np.nan), ((only - truth) ** 2, np.nan)]
    centre = values.mean()
    deviations, bias = values - centre, centre - truth
    squares = deviations**2
    second = squares.mean()
    squares -= second
    third, of_squares = (np.einsum("i,i", squares, x) / count for x in (deviations, squares))
    of_misses = np.maximum(of_squares + 4 * bias * (third + bias * second), 0)
    errors = np.sqrt(np.array([second, of_squares, of_misses]) / (count - 1))
    correction = count / (count - 1)
    return [
        (centre, errors[0]),
        (second * correction, errors[1] * correction),
        (second + bias**2, errors[2]),
    ]


def rate(events: Mask) -> tuple[float, float]:
    proportion = np.count_nonzero(events) / len(events) if len(events) else np.nan
    return proportion, np.sqrt(proportion * (1 - proportion) / max(len(events), 1))


def quantiles(values: Floats, probabilities: Floats) -> list[tuple[float, float]]:
    """Return quantiles, with standard errors from their order-statistic confidence intervals."""
    if len(values) < 2:
        return [(values[0] if len(values) else np.nan, np.nan)] * len(probabilities)
    p = probabilities
    margin = 2 * np.sqrt(p * (1 - p) / len(values))
    low, high = np.maximum(p - margin, 0), np.minimum(p + margin, 1)
    places = np.array([low, p, high]) * (len(values) - 1)
    ranks = np.array([np.floor(places), np.ceil(places)], np.int64)
    lower, upper = _order_statistics(values, ranks)
    below, middle, above = lower + places % 1 * (upper - lower)
    return list(zip(middle, (above - below) / (high - low) * margin / 2, strict=True))


def _order_statistics(values: Floats, ranks: Indices) -> Floats:
    """Sort only the values from the least of these ranks to the greatest."""
    first, last = ranks.min(), ranks.max()
    rest = np.partition(values, first)[first:]
    rest.partition(last - first)
    return np.sort(rest[: last - first + 1])[ranks - first]


def summarise(values: Floats, errors: Floats, truth: float, level: float) -> Statistics:
    """Describe the finite estimates of one quantity. `errors` are their own standard errors."""
    (centre, centre_error), (variance, variance_error), (mse, mse_error) = _moments(values, truth)
    has_interval = np.isfinite(errors) & np.isfinite(truth)
    margins = NormalDist().inv_cdf((1 + level) / 2) * errors
    covered = (np.abs(values - truth) <= margins)[has_interval]
    with np.errstate(all="ignore"):
        return {
            "truth": truth,
            "mean": (centre, centre_error),
            "median": quantiles(values, np.array([0.5]))[0],
            "sd": (np.sqrt(variance), np.divide(variance_error, 2 * np.sqrt(variance))),
            "bias": (centre - truth, centre_error if np.isfinite(truth) else np.nan),
            "rmse": (np.sqrt(mse), np.divide(mse_error, 2 * np.sqrt(mse))),
            "coverage": rate(covered),
            "intervals": len(covered),
        }


def flatten(statistics: Statistics) -> dict[str, float]:
    """Turn each pair into the columns NAME and NAME_se."""
    row: dict[str, float] = {}
    for name, x in statistics.items():
        row |= {name: x[0], f"{name}_se": x[1]} if isinstance(x, tuple) else {name: x}
    return row
