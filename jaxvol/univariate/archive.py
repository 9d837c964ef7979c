"""The container of saved results: a zip archive of a JSON header and arrays, with no pickle."""

import json
import os
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from jaxvol._util.files import remove_abandoned_scratch, replacing
from jaxvol_kernels.panel import require_array

_HEADER = "header.json"
_ARCHIVE_ERRORS = zipfile.BadZipFile, zlib.error, EOFError, OSError, NotImplementedError
_DAMAGE = *_ARCHIVE_ERRORS, KeyError, TypeError, ValueError


@contextmanager
def new_archive(path: str | os.PathLike[str], header: dict[str, Any]) -> Iterator[zipfile.ZipFile]:
    remove_abandoned_scratch(Path(path))
    with replacing(Path(path)) as temporary, zipfile.ZipFile(temporary, "w") as archive:
        # A bare `ZipInfo` has no time stamp, so the same result gives the same bytes.
        archive.writestr(zipfile.ZipInfo(_HEADER), json.dumps(header))
        yield archive


def new_member(archive: zipfile.ZipFile, name: str) -> IO[bytes]:
    return archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True)


def write_arrays(archive: zipfile.ZipFile, arrays: Mapping[str, NDArray[Any]]) -> None:
    for name, array in arrays.items():
        with new_member(archive, name) as member:
            np.lib.format.write_array(member, array, allow_pickle=False)


@contextmanager
def opened_archive(
    path: str | os.PathLike[str], versions: Mapping[str, int]
) -> Iterator[tuple[dict[str, Any], zipfile.ZipFile]]:
    """Yield the header and the archive of a file in one of these formats, up to their versions."""
    with Path(path).open("rb") as file:
        header: Any = None
        if file.read(4) == b"PK\x03\x04":
            with reading(path):
                archive = zipfile.ZipFile(file)
                header = json.loads(archive.read(_HEADER)) if _HEADER in archive.namelist() else {}
        found = str(header.get("format")) if isinstance(header, dict) else ""
        if found not in versions:
            kind = f"a saved {found}, " * found.startswith("jaxvol ")
            wanted = next(iter(versions))
            remedy = f"Give a file from {wanted.split()[1].title()}.save."
            raise ValueError(f"{path} is {kind}not a saved {wanted}. {remedy}")
        require_version(path, header, versions[found])
        yield header, archive


def require_version(path: object, header: dict[str, Any], newest: int) -> None:
    if header.get("version") not in range(1, newest + 1):
        raise ValueError(
            f"{path} has format version {header.get('version')}, from a newer jaxvol "
            f"({header.get('written_by')}). This one reads up to {newest}: upgrade it."
        )


@contextmanager
def reading(path: object) -> Iterator[None]:
    try:
        yield
    except _DAMAGE as error:
        raise ValueError(
            f"{path} is cut short or damaged ({error}). Restore a copy, or fit again."
        ) from None


def read_array(
    archive: zipfile.ZipFile, name: str, dtype: type, *shape: int | None
) -> NDArray[Any]:
    with archive.open(f"{name}.npy") as member:
        array = np.lib.format.read_array(member, allow_pickle=False)
        member.read()  # Reaching the end makes zipfile verify the checksum.
    require_array(name, array, dtype, shape)
    return array
