"""Breaks in the unconditional variance: `jv.breaks`."""

from jaxvol.api.break_figure import plot
from jaxvol.api.segments import SegmentFits, dummies, fit_segments, segments
from jaxvol.api.variance_breaks import cusum, cusum_path, icss

__all__ = [
    "SegmentFits",
    "cusum",
    "cusum_path",
    "dummies",
    "fit_segments",
    "icss",
    "plot",
    "segments",
]
