"""Paths as compressed whole numbers, which `common.js` unpacks."""

import base64
import zlib
from typing import Any

import numpy as np

from jaxvol._util.typing import Floats, Indices

_LARGEST = 2**29


def pack(*tracks: Floats, rows: Indices | None = None, digits: int = 3) -> dict[str, Any]:
    """Round each track to the decimal place at which its typical value keeps so many digits.

    A readout then shows a true rounding of the figure. Differences compress far better, and their
    bytes, taken plane by plane, are mostly zero. Any `rows` make a last track, exactly.
    """
    places, codes = [_places(track, digits) for track in tracks], []
    if rows is not None:
        tracks, places = (*tracks, rows.astype(np.float64)), [*places, 0]
    for track, place in zip(tracks, places, strict=True):
        known = np.isfinite(track)
        whole = np.rint(np.clip(track[known] * 10.0**place, -_LARGEST, _LARGEST))
        steps, code = np.diff(whole.astype(np.int64), prepend=0), np.zeros(len(track), np.int64)
        code[known] = 1 + np.where(steps < 0, -2 * steps - 1, 2 * steps)  # Zero marks a gap.
        codes.append(code)
    planes = np.concatenate(codes).astype("<u4").view(np.uint8).reshape(-1, 4).T
    return {
        "lengths": [len(track) for track in tracks],
        "places": places,
        "codes": base64.b64encode(zlib.compress(planes.tobytes())).decode(),
    }


def _places(track: Floats, digits: int) -> int:
    sizes = np.abs(track[np.isfinite(track) & (track != 0)])
    return digits - 1 - int(np.floor(np.log10(np.median(sizes)))) if len(sizes) else 0
