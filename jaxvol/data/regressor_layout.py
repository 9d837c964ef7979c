"""How regressors are held: time x regressor if shared, or else time x series x regressor.

If any differs by series, the data set holds them all as the first of its `series_inputs`.
"""

from dataclasses import replace

import numpy as np

from jaxvol._util.typing import Floats, Indices, Mask
from jaxvol.data.dataset import Dataset
from jaxvol.models.model import Model

# Marks the regressors of a day whose return was left out for want of one.
_LEFT_OUT = np.inf


def has_own(data: Dataset, model: Model) -> bool:
    return data.regressors.shape[1] < model.n_regressors


def for_each_series(regressors: Floats, count: int) -> Floats:
    """Return time x series x regressor, whether or not they are shared."""
    if regressors.ndim == 3:
        return regressors
    return np.broadcast_to(regressors[:, None], (len(regressors), count, regressors.shape[1]))


def of_series(regressors: Floats, series: int | Indices) -> Floats:
    return regressors[:, series] if regressors.ndim == 3 else regressors


def with_regressors(data: Dataset, values: Floats) -> Dataset:
    """Attach what `read_regressors` found. A day without one of a series' own loses its return."""
    if values.ndim == 2:
        return replace(data, regressors=values)
    own, present = np.array(values.swapaxes(0, 1), order="C"), ~np.isnan(data.values)
    left_out = present & np.isnan(own).any(axis=2)
    own[~present], own[left_out] = 0.0, _LEFT_OUT
    return replace(data, source=np.where(left_out, np.nan, data.values), series_inputs=own)


def left_out_days(data: Dataset) -> Mask:
    """Return series x time: the days that lost their return for want of a regressor."""
    return np.asarray((data.series_inputs[:, :, :1] == _LEFT_OUT).any(axis=2))
