"""The container of saved results: a zip archive of a JSON header and arrays, with no pickle."""

import datetime
import json
import os
import re
import zipfile
import zlib
from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager, suppress
from decimal import Decimal
from pathlib import Path
from typing import IO, Any, cast

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxvol._util.files import replacing
from jaxvol_kernels.panel import require_array

_HEADER = "header.json"
_ARCHIVE_ERRORS = zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError
_DAMAGE = *_ARCHIVE_ERRORS, KeyError, TypeError, ValueError


@contextmanager
def new_archive(path: str | os.PathLike[str], header: dict[str, Any]) -> Iterator[zipfile.ZipFile]:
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
        if file.read(4) == b"PK\x03\x04" or zipfile.is_zipfile(file):
            with reading(path):
                archive = zipfile.ZipFile(file)
                # Checksums come first: parsing damaged bytes can raise or warn in any way.
                if member := archive.testzip():
                    raise zipfile.BadZipFile(f"{member!r} fails its check")
                # The directory has no checksum, and a wrong length there hides the later members.
                if any(info.comment for info in archive.infolist()):
                    raise zipfile.BadZipFile("its directory is garbled")
                header = json.loads(archive.read(_HEADER)) if _HEADER in archive.namelist() else {}
        stored = str(header.get("format")) if isinstance(header, dict) else ""
        if stored not in versions:
            kind = f"a saved {stored}, " if stored.startswith("jaxvol ") else ""
            wanted = next(iter(versions))
            remedy = f"Give a file from {wanted.split()[1].title()}.save."
            raise ValueError(f"{path} is {kind}not a saved {wanted}. {remedy}")
        require_version(path, header, versions[stored])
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
    require_array(name, array, dtype, shape)
    return array


def encode_index(index: pd.Index) -> dict[str, Any]:
    if isinstance(index, pd.MultiIndex):
        return {"levels": [encode_index(index.get_level_values(i)) for i in range(index.nlevels)]}
    head = {"name": _encode(index.name)}
    if isinstance(index, pd.RangeIndex):
        return head | {"range": [index.start, index.stop, index.step]}
    if isinstance(index, pd.PeriodIndex):
        return head | {"periods": index.astype("int64").tolist(), "freq": index.freqstr}
    if isinstance(index, pd.DatetimeIndex):
        zone = None if index.tz is None else _zone_name(index)
        instants = (index.tz_convert(None) if zone else index).to_numpy().view(np.int64)
        times = {"times": instants.tolist(), "unit": index.unit}
        return head | times | {"zone": zone, "freq": index.freqstr}
    return head | {"labels": [_encode(label) for label in index.tolist()]}


def decode_index(stored: dict[str, Any]) -> pd.Index:
    if "levels" in stored:
        return pd.MultiIndex.from_arrays([decode_index(level) for level in stored["levels"]])
    name = _decode(stored["name"])
    if "range" in stored:
        return pd.RangeIndex(*stored["range"]).rename(name)
    if "periods" in stored:
        return pd.PeriodIndex.from_ordinals(stored["periods"], freq=stored["freq"], name=name)
    if "times" in stored:
        times = pd.DatetimeIndex(np.array(stored["times"], f"M8[{stored['unit']}]"), name=name)
        if stored["zone"]:
            times = times.tz_localize("UTC").tz_convert(stored["zone"])
        try:
            return pd.DatetimeIndex(times, freq=stored["freq"])
        except ValueError:  # A calendar with its own holidays cannot be rebuilt from its name.
            return times
    labels = [_decode(label) for label in stored["labels"]]
    # A common type would change a mixture: beside 2.5, the name 1 would be 1.0.
    if len({type(label) for label in labels if label is pd.NA or label == label}) == 1:
        with suppress(UnicodeEncodeError):  # Arrow's strings cannot hold a lone surrogate.
            return pd.Index(labels, name=name, tupleize_cols=False)
    return pd.Index(labels, dtype=object, name=name, tupleize_cols=False)


def _zone_name(index: pd.DatetimeIndex) -> str:
    """Return a name that pandas can read back and that keeps the local times, or else UTC."""
    # Only some zones print as such a name. Those of dateutil print as the path of their file.
    text = str(index.tz)
    offsets = [f"UTC{time.isoformat()[-6:]}" for time in index.dropna()[:1]]
    for name in (text, *re.findall(r"zoneinfo/(.+)'", text), *offsets):
        with suppress(KeyError, OSError, ValueError):
            if index.tz_convert(name).tz_localize(None).equals(index.tz_localize(None)):
                return name
    return "UTC"


def _encode(label: Any) -> object:
    if isinstance(label, np.datetime64 | np.timedelta64) and isinstance(label.item(), int):
        label = pd.Index([label])[0]  # `item` gives a bare count of nanoseconds.
    elif isinstance(label, np.generic):
        label = label.item()
    if label is None or isinstance(label, str | int | float):
        return label
    if isinstance(label, tuple):
        return [_encode(part) for part in label]
    if isinstance(label, datetime.date):
        return {"time" if isinstance(label, datetime.datetime) else "day": label.isoformat()}
    if isinstance(label, datetime.timedelta):
        return {"span": pd.Timedelta(label).isoformat()}
    if isinstance(label, pd.Period):
        return {"period": [label.ordinal, label.freqstr]}
    if isinstance(label, pd.Interval):
        return {"interval": [_encode(label.left), _encode(label.right), label.closed]}
    if isinstance(label, datetime.time):
        return {"time_of_day": label.isoformat()}
    if isinstance(label, Decimal):
        return {"decimal": str(label)}
    if isinstance(label, bytes):
        return {"bytes": label.hex()}
    if label is pd.NA:
        return {"missing": None}
    raise TypeError(
        f"The label {label!r} cannot be saved. Label series and rows by text, numbers or dates."
    )


def _decode(stored: Any) -> Hashable:
    if isinstance(stored, list):
        return tuple(map(_decode, stored))
    if isinstance(stored, dict):
        ((kind, value),) = stored.items()
        readers: Any = {
            "time": pd.Timestamp,
            "day": datetime.date.fromisoformat,
            "span": pd.Timedelta,
            "period": lambda parts: pd.Period(ordinal=parts[0], freq=parts[1]),
            "interval": lambda parts: pd.Interval(*cast(Any, map(_decode, parts))),
            "time_of_day": datetime.time.fromisoformat,
            "decimal": Decimal,
            "bytes": bytes.fromhex,
            "missing": lambda _: pd.NA,
        }
        return readers[kind](value)
    return stored
