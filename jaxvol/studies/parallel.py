"""Passing on where a study runs."""

from pathlib import Path
from typing import Any


def for_step(spread: dict[str, Any], name: str) -> dict[str, Any]:
    """Return arguments such as `executor` for one call, with a checkpoint folder of its own."""
    folder = spread.get("checkpoint")
    return spread | {"checkpoint": None if folder is None else Path(folder, name)}
