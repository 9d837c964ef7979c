"""A series' paths in about two bytes per observation. `charts.js` unpacks them."""

import base64
import zlib
from typing import Any

import numpy as np

from jaxvol._util.typing import Floats

_MISSING = 255


def pack(returns: Floats, volatility: Floats, var: Floats) -> dict[str, Any] | None:
    """Quantise the three paths to one byte per value, from the first return to the last."""
    (rows,) = np.nonzero(np.isfinite(returns))
    if not len(rows):
        return None
    tracks = np.stack([returns, volatility, var])[:, rows[0] : rows[-1] + 1]
    sizes = np.abs(returns[rows])
    unit = float(np.median(sizes[sizes > 0])) if sizes.any() else 1.0
    # Steps widen with size, so one crash does not flatten the ordinary returns.
    transformed = np.arcsinh(tracks / unit)
    codes, scales = np.full(tracks.shape, _MISSING, dtype=np.uint8), []
    for code, track in zip(codes, transformed, strict=True):
        known = np.isfinite(track)
        low, high = (track[known].min(), track[known].max()) if known.any() else (0.0, 0.0)
        step = (high - low) / (_MISSING - 1) or 1.0
        code[known] = np.rint((track[known] - low) / step)
        scales.append([float(low), float(step)])
    # Volatility and VaR move slowly, so their changes (modulo 256) compress far better.
    codes[1:, 1:] = np.diff(codes[1:], axis=1)
    compressor = zlib.compressobj(strategy=zlib.Z_HUFFMAN_ONLY)
    # A block for each track gives each its own Huffman code.
    blocks = [compressor.compress(row.tobytes()) + compressor.flush(zlib.Z_BLOCK) for row in codes]
    return {
        "first": int(rows[0]),
        "unit": unit,
        "scales": scales,
        "codes": base64.b64encode(b"".join(blocks) + compressor.flush()).decode(),
        # Found before rounding, so that the chart agrees with the backtest.
        "violations": np.flatnonzero(tracks[0] < tracks[2]).tolist(),
    }
