"""Structural breaks (change points) in the unconditional variance: `jv.breaks`.

A break date is estimated by `_statistics.date_breaks`. `_icss` iterates that for several breaks.
"""

from jaxvol.breaks._plot import plot
from jaxvol.breaks._segment_fits import SegmentFits, dummies, fit_segments, segments
from jaxvol.breaks._tests import cusum, cusum_path, icss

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
