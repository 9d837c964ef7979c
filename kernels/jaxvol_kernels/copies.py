"""The copies that devices hold of the host's arrays."""

import threading
import weakref
from collections.abc import Hashable
from typing import Any

from numpy.typing import NDArray

_copies: dict[int, dict[Hashable, Any]] = {}
_lock = threading.Lock()


def copies_of(array: NDArray[Any]) -> dict[Hashable, Any]:
    """Return an array's copies by device, in a dictionary that lasts as long as the array does.

    The array becomes read-only, so that a write raises instead of making a copy stale. If it was
    made writeable again, its copies are dropped.
    """
    with _lock:
        if id(array) not in _copies:
            weakref.finalize(array, _copies.pop, id(array), None)
        copies = _copies.setdefault(id(array), {})
        if array.flags.writeable:
            copies.clear()
            array.flags.writeable = False
        return copies
