"""Structural breaks (change points) in the unconditional variance: `jv.breaks`."""

from jaxvol.breaks._segments import SegmentFits, dummies, fit_segments, segments
from jaxvol.breaks._tests import cusum, cusum_path, icss, plot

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
