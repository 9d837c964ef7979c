"""The arguments that a study passes on to each of its steps."""

from pathlib import Path
from typing import Any


def for_step(parallel: dict[str, Any], name: str) -> dict[str, Any]:
    """Return arguments such as `executor` for one call, with a checkpoint folder of its own."""
    folder = parallel.get("checkpoint")
    return parallel | {"checkpoint": None if folder is None else Path(folder, name)}
