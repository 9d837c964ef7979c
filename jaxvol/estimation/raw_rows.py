"""Returns and their inputs as the rows of a panel, before any is checked or standardised."""

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from jaxvol.data.dataset import Dataset
from jaxvol_kernels import Panel


def raw_panel(data: Dataset) -> Panel:
    """Return each series' rows of a return, which may be missing, and its inputs."""
    (count, length), rows = data.shape, np.asarray(data.values, float)[:, :, None]
    if data.regressors.shape[1] or data.series_inputs.shape[2]:
        rows = np.dstack([rows, data.inputs])
    rows = np.ascontiguousarray(rows).reshape(count * length, rows.shape[2])
    return Panel.packed(rows, np.full(count, length))


def pack(data: Dataset) -> Panel:
    """Return the same without the missing returns."""
    rows = raw_panel(data).rows
    present = ~np.isnan(rows[:, 0])
    lengths = np.count_nonzero(present.reshape(data.shape), axis=1)
    return Panel.packed(rows.compress(present, axis=0), lengths)


def dataset_of(raw: Panel) -> Dataset:
    """Return a copy of the series as a data set without labels, padded at the end with NaN."""
    raw = raw.on_host()
    longest = raw.lengths.max(initial=0)
    if np.all(raw.lengths == longest):
        cut = sliding_window_view(raw.rows, longest, axis=0)[raw.offsets].transpose(0, 2, 1)
    else:
        cut = raw.rows.take(raw.offsets[:, None] + np.arange(longest), axis=0, mode="clip")
        cut[np.arange(longest) >= raw.lengths[:, None], 0] = np.nan
    labels = pd.RangeIndex(len(raw)), pd.RangeIndex(longest)
    return Dataset(cut[:, :, 0], *labels, False, np.empty((longest, 0)), cut[:, :, 1:])
