"""An on-disk cache of object code, so that a new process need not compile it again.

Whoever can write to the folder can run code, so it is used only if no other user can.
"""

import hashlib
import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

FOLDER_VARIABLE = "JAXVOL_CACHE_DIR"

_MAX_BYTES = 2**28
_DIGEST_BYTES = 32
_SUFFIX = ".kernel"
_CHECKS_PER_FILL = 32

# The bytes that this process has written to each folder since it last measured that.
_unchecked: dict[Path, int] = {}


def remembered(key: str | None, build: Callable[[], bytes]) -> bytes:
    """Return what is stored under a key, or else build and store it. With no key, just build."""
    if key is None:
        return build()
    if (content := fetch(key)) is None:
        store(key, content := build())
    return content


def fetch(key: str) -> bytes | None:
    """Return the code stored under a key, or None on a miss or a bad checksum."""
    with suppress(OSError):
        if folder := _folder():
            content = (path := _path(folder, key)).read_bytes()
            if content[:_DIGEST_BYTES] == _digest(path, code := content[_DIGEST_BYTES:]):
                return code
    return None


def store(key: str, code: bytes) -> None:
    """Write code atomically, ignoring errors: a cache that cannot be written only costs time."""
    with suppress(OSError):
        if folder := _folder():
            path = _path(folder, key)
            # With this suffix, what a killed process leaves is evicted in its turn.
            handle, temporary = tempfile.mkstemp(dir=folder, suffix=_SUFFIX)
            try:
                with os.fdopen(handle, "wb") as file:
                    file.write(_digest(path, code) + code)
                os.replace(temporary, path)
            finally:
                Path(temporary).unlink(missing_ok=True)
            # Listing a full folder takes longer than compiling a small kernel, so it is rare.
            _unchecked[folder] = _unchecked.get(folder, _MAX_BYTES) + len(code)
            if _unchecked[folder] > _MAX_BYTES / _CHECKS_PER_FILL:
                _unchecked[folder] = 0
                _evict(folder)


def _folder() -> Path | None:
    chosen = os.environ.get(FOLDER_VARIABLE)
    if chosen == "" or not hasattr(os, "getuid"):
        return None
    caches = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    if not (chosen or os.path.isabs(caches)):  # The user has no home.
        return None
    folder = Path(chosen or Path(caches, "jaxvol"))
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    status = folder.stat()
    return folder if status.st_uid == os.getuid() and not status.st_mode & 0o022 else None


def _path(folder: Path, key: str) -> Path:
    return folder / (hashlib.sha256(key.encode()).hexdigest() + _SUFFIX)


def _digest(path: Path, code: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + code).digest()


def _evict(folder: Path) -> None:
    """Remove the oldest files beyond the size limit."""
    files = [(path.stat(), path) for path in folder.glob(f"*{_SUFFIX}")]
    total = 0
    for status, path in sorted(files, key=lambda file: -file[0].st_mtime):
        if (total := total + status.st_size) > _MAX_BYTES:
            path.unlink()
