"""Whether code is the same as the code that wrote a file, or that runs on a worker.

Files hold no code, so a saved fit or a checkpoint with the user's own model is tested in two steps.
If the same tracer wrote it, the model's identity must match. Otherwise, or besides, some saved
results are computed again, and must mostly agree.
"""

import hashlib
from collections.abc import Mapping
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from jaxvol._util.typing import Floats

# Another release may find a higher maximum for a few series, and rounding error grows without
# bound in a filter that is not invertible.
_SERIES_PER_EXCEPTION = 10


def source_digest(*packages: str) -> str:
    """Return a digest of the packages' source files. A Dask worker gets this function by value."""
    digest = hashlib.sha256()
    for package in packages:
        spec = find_spec(package)
        for folder in (spec and spec.submodule_search_locations) or ():
            for path in sorted(Path(folder).rglob("*.py"), key=Path.as_posix):
                digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()


@cache
def tracer() -> str:
    """Name what turns a model into a traced program. Identities compare only under the same."""
    import jax

    return f"jax {jax.__version__}, models {source_digest('jaxvol.models')[:16]}"


def identities_compare(record: Mapping[str, Any]) -> bool:
    """Say whether the identities in a file's header or manifest come from this tracer."""
    return record.get("tracer") == tracer()


def mostly_agree(saved: Floats, recomputed: Floats, *, rtol: float, atol: float) -> bool:
    """Say whether values computed again match those saved, for at least nine series in ten."""
    differ = ~np.isclose(recomputed, saved, rtol=rtol, atol=atol, equal_nan=True)
    return bool(differ.sum() <= len(differ) // _SERIES_PER_EXCEPTION)
