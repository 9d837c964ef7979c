"""Checking a checkpoint by computing some of it again, where its digests cannot vouch for it."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxvol._util.typing import Floats
from jaxvol.parallel.checkpoints import ChunkResult

# Another release may find a higher maximum for a few series.
_SHARE_AGREEING = 0.9
_LOGLIK_TOLERANCE = 1e-3


def same_logliks(saved: ChunkResult, found: ChunkResult) -> bool:
    """Say whether two results of one chunk of fits reach the same maxima."""
    old, new = (np.concatenate([np.empty(0), *_logliks(each)]) for each in (saved, found))
    agrees = np.isclose(old, new, rtol=0, atol=_LOGLIK_TOLERANCE, equal_nan=True)
    return bool(agrees.sum() >= _SHARE_AGREEING * len(agrees))


def _logliks(result: Any) -> Iterator[Floats]:
    if isinstance(result, dict):
        for name, value in sorted(result.items()):
            yield from [value] if name == "loglik" else _logliks(value)
