"""A folder that keeps each finished chunk, so that interrupted work can resume.

It holds `manifest.json`, which says what the work is, and a NumPy archive for each chunk, named
PART-START-STOP.npz. There is no pickle, so opening one runs no code. Each chunk holds the digest
of its manifest, unless that was written before manifests had `tracer`.
"""

import hashlib
import json
import os
import re
import zipfile
from collections import defaultdict
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxvol._util.files import ExplainedError, creating, file_error, replacing
from jaxvol._util.same_code import identities_compare, mostly_agree, tracer
from jaxvol._util.typing import Floats
from jaxvol.parallel.fingerprints import JobKey
from jaxvol.warnings import DataWarning, warn

FORMAT = "jaxvol checkpoint"
FORMAT_VERSION = 1

_MANIFEST = "manifest.json"
_CHUNK = re.compile(r"(\d+)-(\d+)-(\d+)\.npz")
_LOGLIK_TOLERANCE = 1e-3
_START_AFRESH = "Name another folder, or delete this one to start afresh."

# Arrays or categoricals, in any nesting of lists and of dicts with text keys.
ChunkResult = Any


def _job_digest(manifest: Mapping[str, Any]) -> str:
    return hashlib.sha256(json.dumps(manifest, sort_keys=True).encode()).hexdigest()


class Checkpoint:
    """A folder of chunks. Opening one that holds other work raises `ValueError`.

    Attributes:
        unproven: Whether the key cannot tell if the user's code is still the same, so that a chunk
            must be computed again to find out.
        settings_changed: Whether attributes that this code may read differ from those recorded.
    """

    def __init__(self, folder: str | os.PathLike[str], key: JobKey) -> None:
        """Open or create the folder."""
        self._folder = Path(folder).expanduser()
        if self._folder.exists() and not self._folder.is_dir():
            raise file_error(self._folder, "a checkpoint is a folder, and this is a file.")
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            names = [name for name in os.listdir(self._folder) if not name.startswith(".")]
        except OSError as error:
            problem = f"cannot use the folder ({error.strerror}). Choose another."
            raise ExplainedError(f"{self._folder}: {problem}") from None
        if names and _MANIFEST not in names:
            problem = "the folder holds other files. Give a checkpoint a new or empty folder."
            raise file_error(self._folder, problem)
        self._key = key
        if not names:
            # Of two jobs that start together, one writes it, and both then check it.
            with creating(self._folder / _MANIFEST) as temporary:
                self._write_manifest(temporary)
        manifest = self._read_manifest()
        self._job = _job_digest(manifest)
        self._chunks_may_be_unsigned = "tracer" not in manifest
        comparable = identities_compare(manifest)
        self._require_same(key, manifest["work"], manifest["identities"] if comparable else None)
        self.unproven = key.settings is not None or (bool(key.identities) and not comparable)
        self.settings_changed = comparable and manifest["settings"] != key.settings
        self._chunks_on_disk: dict[int, list[slice]] = defaultdict(list)
        for match in filter(None, map(_CHUNK.fullmatch, names)):
            self._chunks_on_disk[int(match[1])].append(slice(int(match[2]), int(match[3])))
        if self._chunks_may_be_unsigned and key.has_mended_default:
            self._supersede()

    def finished(self, part: int, count: int) -> list[slice]:
        """Return chunks that were there on opening, in order, without overlaps."""
        chosen, reached = [], 0
        for chunk in sorted(
            self._chunks_on_disk[part], key=lambda chunk: (chunk.start, -chunk.stop)
        ):
            if reached <= chunk.start < chunk.stop <= count:
                chosen.append(chunk)
                reached = chunk.stop
        return chosen

    def save(self, part: int, chunk: slice, result: ChunkResult) -> None:
        arrays: dict[str, Any] = {}
        path = self._path(part, chunk)
        layout = json.dumps(
            {"chunk": path.stem, "job": self._job, "result": _flatten(result, arrays)}
        )
        with replacing(path) as temporary, temporary.open("wb") as file:
            np.savez(file, layout=np.frombuffer(layout.encode(), np.uint8), **arrays)

    def load(self, part: int, chunk: slice) -> ChunkResult | None:
        """Return a chunk's result, or None if its file is damaged or another job's."""
        path = self._path(part, chunk)
        try:
            with path.open("rb") as file:
                if zipfile.ZipFile(file).testzip() is not None:
                    return None
                file.seek(0)
                with np.load(file, allow_pickle=False) as arrays:
                    layout = json.loads(arrays["layout"].tobytes())
                    whole = _unflatten(layout["result"], arrays)
            name, job = layout["chunk"], layout.get("job")
        except Warning:  # The user's filter made it an error. It says nothing about the file.
            raise
        except Exception:  # Damaged bytes raise errors of many types, and all have one remedy.
            return None
        if job != self._job and not (job is None and self._chunks_may_be_unsigned):
            warn(
                f"{self._folder} has chunks of another job, which are computed again.", DataWarning
            )
            return None
        return whole if name == path.stem else None

    def _supersede(self) -> None:
        """Disown an old release's chunks, which are then computed again."""
        with replacing(self._folder / _MANIFEST) as temporary:
            self._write_manifest(temporary)
        self._job, self._chunks_may_be_unsigned = _job_digest(self._read_manifest()), False
        self._chunks_on_disk.clear()

    def _write_manifest(self, path: Path) -> None:
        key = self._key
        new = {"format": FORMAT, "version": FORMAT_VERSION, "work": key.digests}
        new |= {"identities": key.identities, "settings": key.settings, "tracer": tracer()}
        path.write_text(json.dumps(new, indent=1), encoding="utf-8")

    def other_work(self, difference: str) -> ValueError:
        problem = f"this checkpoint is from other work, which differs in: {difference}."
        return file_error(self._folder, f"{problem} {_START_AFRESH}")

    def _path(self, part: int, chunk: slice) -> Path:
        return self._folder / f"{part}-{chunk.start}-{chunk.stop}.npz"

    def _read_manifest(self) -> dict[str, Any]:
        try:
            manifest = json.loads((self._folder / _MANIFEST).read_bytes())
            ours = manifest["format"] == FORMAT and isinstance(manifest["work"], dict)
            version = manifest["version"]
        except (ValueError, KeyError, TypeError):
            ours = False
        if not ours:
            raise file_error(self._folder, f"{_MANIFEST} is not a checkpoint's. {_START_AFRESH}")
        if version not in range(1, FORMAT_VERSION + 1):
            problem = f"this checkpoint has format version {version}, from a newer jaxvol."
            raise file_error(self._folder, f"{problem} Upgrade jaxvol.")
        return manifest

    def _require_same(
        self, key: JobKey, digests: Mapping[str, str], identities: Mapping[str, str] | None
    ) -> None:
        """Where identities compare, they replace the digests of the same inputs."""
        ours, theirs = dict(key.digests), dict(digests)
        if key.former_digests.items() <= theirs.items():
            ours |= key.former_digests
        if identities is not None:
            ours, theirs = ours | dict(key.identities), theirs | dict(identities)
        if changed := [name for name in ours | theirs if ours.get(name) != theirs.get(name)]:
            raise self.other_work(", ".join(["call"] if "call" in changed else changed))


def same_logliks(saved: ChunkResult, recomputed: ChunkResult) -> bool:
    """Say whether two results of one chunk of fits reach the same maxima."""
    old, new = (np.concatenate([np.empty(0), *_logliks(each)]) for each in (saved, recomputed))
    return mostly_agree(old, new, rtol=0, atol=_LOGLIK_TOLERANCE)


def _logliks(result: ChunkResult) -> Iterator[Floats]:
    if isinstance(result, dict):
        for name, value in sorted(result.items()):
            yield from [value] if name == "loglik" else _logliks(value)


def _flatten(result: ChunkResult, arrays: dict[str, Any]) -> dict[str, object]:
    if isinstance(result, dict):
        return {"dict": {key: _flatten(value, arrays) for key, value in result.items()}}
    if isinstance(result, list):
        return {"list": [_flatten(value, arrays) for value in result]}
    if (array := np.asarray(result)).dtype == object:
        return {"objects": array.tolist()}
    arrays[name := str(len(arrays))] = array
    return {"array": name}


def _unflatten(layout: Any, arrays: Any) -> ChunkResult:
    ((kind, content),) = layout.items()
    if kind == "dict":
        return {key: _unflatten(value, arrays) for key, value in content.items()}
    if kind == "list":
        return [_unflatten(value, arrays) for value in content]
    return np.array(content, dtype=object) if kind == "objects" else arrays[content]
