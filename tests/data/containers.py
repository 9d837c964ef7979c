"""One dated table in every container that jaxvol takes, and the defects that it can have."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import xarray as xr


def _flat(frame):
    return frame.rename_axis("date").reset_index()


def _text_dates(frame):
    return frame.set_axis(frame.index.strftime("%Y-%m-%d"))


def _stacked(frame):
    parts = {name: frame[name] for name in frame}
    return pd.concat(parts, names=["ticker", "date"]).rename("value").swaplevel()


def _data_array(frame):
    labels = {"asset": list(frame.columns), "time": frame.index.to_numpy()}
    return xr.DataArray(frame.to_numpy().T, labels, ("asset", "time"))


WIDE = {
    "pandas": lambda frame: frame,
    "text dates": _text_dates,
    "date objects": lambda frame: frame.set_axis(frame.index.date),
    "time zone": lambda frame: frame.tz_localize("Asia/Tokyo"),
    "yyyymmdd": lambda frame: frame.set_axis(frame.index.strftime("%Y%m%d").astype(int)),
    "date column last": lambda frame: _flat(frame).iloc[:, [*range(1, frame.shape[1] + 1), 0]],
    "polars": lambda frame: pl.from_pandas(_flat(frame)),
    "polars with text dates": lambda frame: pl.from_pandas(_flat(_text_dates(frame))),
    "arrow": lambda frame: pa.Table.from_pandas(_flat(frame), preserve_index=False),
    "xarray": _data_array,
}
LONG = {
    "stacked": _stacked,
    "long polars": lambda frame: pl.from_pandas(_stacked(frame).reset_index()),
}


def _last_row_twice(frame, change=0.0):
    return pd.concat([frame, frame.iloc[-1:] + change])


def _shuffled(frame):
    return frame.iloc[np.random.default_rng(0).permutation(len(frame))]


# Each can be mended without a guess, and leaves the result as it was.
HARMLESS = {
    "newest first": lambda frame: frame.iloc[::-1],
    "shuffled": _shuffled,
    "a row twice": _last_row_twice,
}


def with_conflicting_row(frame):
    return _last_row_twice(frame, change=0.5)
