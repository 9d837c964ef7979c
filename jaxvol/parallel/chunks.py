"""Splitting series into chunks, whose size bounds working memory whatever the size of the data."""

import math
from collections.abc import Iterator

CELLS_PER_CHUNK = 4_000_000
SERIES_PER_CHUNK = 2_048
# One vector register's worth, below which a chunk is no quicker.
MIN_SERIES = 8


def chunk_size_for(length: int, cells: int = CELLS_PER_CHUNK) -> int:
    """Return how many series of this length make a chunk of about so many observations."""
    widest = SERIES_PER_CHUNK * max(cells // CELLS_PER_CHUNK, 1)
    return min(max(cells // max(length, 1), MIN_SERIES), widest)


def split(start: int, stop: int, max_size: int) -> Iterator[slice]:
    """Split a range into chunks of like size, with at most `max_size` in each."""
    count = stop - start
    size = math.ceil(count / math.ceil(count / max_size)) if count else 1
    return (slice(first, min(first + size, stop)) for first in range(start, stop, size))


def slices(count: int, length: int) -> Iterator[slice]:
    """Split `count` series of this length into chunks."""
    return split(0, count, chunk_size_for(length))
