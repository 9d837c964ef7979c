"""`fit_tail`: the far tail of losses by peaks over threshold (Davison and Smith 1990)."""

from numbers import Real
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from jaxvol._util.flags import Flags
from jaxvol._util.status import Status, labelled, succeeded, warn_of_statuses
from jaxvol._util.typing import Floats, Indices
from jaxvol._util.validation import require_count
from jaxvol.data.align import warn_of
from jaxvol.data.data_flags import data_flags
from jaxvol.data.dataset import Dataset, FrameOrSeries, SeriesOrScalar
from jaxvol.data.reader import read_table
from jaxvol.estimation.engines import resolve_engine
from jaxvol.plotting import diagnostics
from jaxvol.plotting.canvas import one_series, titled
from jaxvol.results.base import PerSeries
from jaxvol.risk.evt.gpd import (
    MIN_EXCESSES,
    Tails,
    ThresholdSearch,
    fit_tails,
    shape_paths,
    tail_std_errors,
)
from jaxvol_kernels import Engine

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PARAMS = ("shape", "scale", "threshold", "k", "nobs")
_UNFITTED = {
    Status.FAILED: "No maximum of the likelihood was found. Look for absurd outliers.",
    Status.TOO_SHORT: (
        f"A tail needs {MIN_EXCESSES} losses above its threshold, and a series more than k "
        "losses (40 for the automatic k). Give a longer history, or another k or threshold."
    ),
    Status.CONSTANT: "The losses do not vary, so they have no tail.",
    Status.NON_FINITE: "A loss is infinite. Set it to NaN to have it skipped.",
}


class Tail(PerSeries):
    """Generalised Pareto distributions of the largest losses of each series. See `fit_tail`.

    Its one flag is "jump", since a bad tick makes the tail look heavier than it is.

    Examples:
        >>> losses = np.random.default_rng(0).standard_t(4, size=(5000, 2))
        >>> tail = fit_tail(losses)
        >>> tail.quantile(0.01).round(1).tolist(), tail.tail_mean([0.01, 0.001]).shape
        ([3.7, 3.6], (2, 2))
    """

    def __init__(
        self, dataset: Dataset, tails: Tails, search: ThresholdSearch, engine: Engine
    ) -> None:
        self._data, self._tails, self._search, self._engine = dataset, tails, search, engine

    def __repr__(self) -> str:
        fitted = succeeded(self._tails.status)
        return f"<Tail: {fitted.sum():,} of {len(fitted):,} series fitted>"

    @property
    def params(self) -> FrameOrSeries:
        """One row per series: shape, scale, threshold, and the k of nobs losses above it."""
        table = self._overview().drop(columns="status")
        return table.iloc[0] if self._data.single else table

    @property
    def status(self) -> SeriesOrScalar:
        """As on a `Fit`. "boundary" is a shape of -1: the losses end abruptly."""
        return self._data.by_series(labelled(self._tails.status), "status")

    def std_errors(self) -> FrameOrSeries:
        """Return standard errors from the exact Hessian, taking the threshold as given.

        Returns:
            One row per series: shape and scale.
        """
        errors = tail_std_errors(self._data.values, self._tails, self._engine)
        return self._data.by_column(errors, ["shape", "scale"])

    def quantile(self, p: Any) -> FrameOrSeries:
        """Return the loss that is exceeded with a given probability: the value at risk.

        Args:
            p: The tail probability, such as 0.01, or a list of them.

        Returns:
            One value per series, or for a list series x p.
        """
        return self._label(self._tails.quantile(self._checked(p)), p, "quantile")

    def tail_mean(self, p: Any) -> FrameOrSeries:
        """Return the mean loss beyond `quantile(p)`: the expected shortfall.

        Args:
            p: As in `quantile`.

        Returns:
            Values laid out as in `quantile`. They are infinite for a shape of 1 or more.
        """
        return self._label(self._tails.tail_mean(self._checked(p)), p, "tail_mean")

    def stability(self, k_max: int | None = None) -> pd.DataFrame:
        """Fit the tail at every k, to show how the shape depends on the threshold.

        Args:
            k_max: The greatest k. By default, as far as the automatic choice looks, or the fitted k
                if that is further.

        Returns:
            Rows (series, k): shape, its std_error, and threshold.
        """
        nobs = self._tails.nobs
        if k_max is None:
            limit = np.maximum(self._search.limits(nobs)[1], self._tails.k)
        else:
            limit = np.full_like(nobs, require_count("k_max", k_max, MIN_EXCESSES))
        paths = shape_paths(self._data.values, np.clip(nobs - 1, 0, limit), self._engine)
        series, k = np.nonzero(~np.isnan(paths[0]))
        index = pd.Index(k, name="k")
        if not self._data.single:
            names = self._data.names.to_flat_index()[series]
            index = pd.MultiIndex.from_arrays([names, k], names=["series", "k"])
        return pd.DataFrame(paths[:, series, k].T, index, ["shape", "std_error", "threshold"])

    def plot(self, series: Any = None) -> "Figure":
        """Draw the fit and the threshold stability of one series.

        Args:
            series: The name of the series to draw, if there are several.

        Returns:
            The Matplotlib figure.
        """
        position = one_series(self._data.names, series)
        name = self._data.names[position]
        if not succeeded(status := Status(self._tails.status[position])):
            raise ValueError(f"{name!r} ended as {status.label!r}, so there is nothing to draw.")
        one = self._take(np.array([position]), single=True)
        title = titled(name, "the tail of the losses")
        return diagnostics.tail(one._data.values[0], one.params, one.stability(), title)

    @property
    def _flags(self) -> Flags:
        return {"jump": data_flags(self._data)["jump"]}

    def _take(self, rows: Indices, *, single: bool) -> Self:
        data = self._data.take(rows, single=single)
        return type(self)(data, self._tails.take(rows), self._search, self._engine)

    def _overview(self) -> pd.DataFrame:
        columns = {name: getattr(self._tails, name) for name in _PARAMS}
        return self._table_of(status=labelled(self._tails.status), **columns)

    def _checked(self, p: Any) -> Floats:
        given = np.asarray(p)
        numeric = given.dtype.kind in "fiu" and given.ndim <= 1 and given.size
        if not (numeric and ((given > 0) & (given < 1)).all()):
            raise ValueError(
                f"p must be a tail probability between 0 and 1 (0.01 for the worst 1%), or a list "
                f"of them, not {p!r}."
            )
        greatest = float(given.max())
        warn_of(
            self._data,
            succeeded(self._tails.status) & ~self._tails.covers(greatest),
            f"p={greatest:g} lies outside the fitted tail, which holds k / nobs of the losses, so "
            "the result is extrapolated below the threshold. Use a smaller p, or a larger k or "
            "k_min.",
        )
        return np.atleast_2d(given).astype(np.float64)

    def _label(self, values: Floats, p: Any, name: str) -> FrameOrSeries:
        if np.ndim(p):
            return self._data.by_column(values, pd.Index(np.asarray(p), name="p"))
        return self._data.by_series(values[:, 0], name)


def fit_tail(
    losses: Any,
    *,
    k: int | None = None,
    threshold: float | None = None,
    k_min: int | None = None,
    k_max: int | None = None,
    exponent: float | None = None,
    engine: str = "auto",
    threads: int | None = None,
) -> Tail:
    """Fit a generalised Pareto distribution to each series' largest losses.

    The fit is by maximum likelihood. With neither `k` nor `threshold`, k is chosen where the
    estimated shape is most stable, by the rule of Reiss and Thomas (1997).

    Args:
        losses: Dates x series, or one series. Large is bad: for returns, pass `-returns`.
        k: Fit the excesses of the k largest losses over the next largest.
        threshold: Fit the excesses over this loss.
        k_min, k_max: The range of the automatic k. For n losses it begins at 5% of n, kept between
            20 and 1,000, and runs on for 3 sqrt(n), but not beyond n / 2.
        exponent: From 0 to 0.5, and by default 0.25. A greater one leads to a smaller k.
        engine, threads: As in `fit`.

    Returns:
        The tails, whose `params` have one row per series.

    Examples:
        >>> losses = np.random.default_rng(0).standard_t(4, size=(5000, 2))
        >>> fit_tail(losses, k=250).params["shape"].round(1).tolist()
        [0.3, 0.2]
    """
    if k_min is not None:
        k_min = require_count("k_min", k_min, MIN_EXCESSES)
    if k_max is not None:
        k_max = require_count("k_max", k_max, k_min or MIN_EXCESSES)
    search = ThresholdSearch(k_min, k_max)
    if exponent is not None:
        if not isinstance(exponent, Real) or not 0 <= float(exponent) <= 0.5:
            raise ValueError(f"exponent must be between 0 and 0.5, not {exponent!r}.")
        search = search._replace(exponent=float(exponent))
    is_searched = any(setting is not None for setting in (k_min, k_max, exponent))
    if [k is not None, threshold is not None, is_searched].count(True) > 1:
        raise ValueError(
            "Give only one of k, threshold, and the settings of the automatic k (k_min, k_max and "
            "exponent)."
        )
    if k is not None:
        k = require_count("k", k, MIN_EXCESSES)
    if threshold is not None and not (isinstance(threshold, Real) and np.isfinite(threshold)):
        raise ValueError(f"threshold must be one finite loss, not {threshold!r}.")
    chosen = resolve_engine(engine, threads)
    dataset = Dataset.from_table(read_table("losses", losses, "sample"))
    tails = fit_tails(dataset.values, chosen, k=k, threshold=threshold, search=search)
    warn_of_statuses(tails.status, dataset.names, _UNFITTED, "tails")
    return Tail(dataset, tails, search, chosen)
