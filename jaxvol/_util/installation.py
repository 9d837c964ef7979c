"""Telling one installation's code from another's, which the version number alone does not."""

import hashlib
from functools import cache
from importlib.util import find_spec
from pathlib import Path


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
