"""Watching a Dask cluster: that it is there, has workers, and runs this jaxvol."""

import math
import os
import time
from types import FunctionType
from typing import Any

import jaxvol
from jaxvol._util import same_code
from jaxvol._util.files import ExplainedError
from jaxvol.warnings import EngineWarning, warn

_SECONDS_BETWEEN_COUNTS = 1.0
_SECONDS_BEFORE_WARNING = 5.0
_TIMEOUT_VARIABLE, _TIMEOUT_SECONDS = "JAXVOL_WORKER_TIMEOUT", 30.0
_PACKAGES = ("jaxvol", "jaxvol_kernels")
RESUME = "A checkpoint keeps the chunks that finished."


class Cluster:
    def __init__(self, client: Any) -> None:
        self._client = client
        self._checked: set[str] = set()
        self._threads, self._counted = 0, -_SECONDS_BETWEEN_COUNTS
        self._staffed, self._warned = time.monotonic(), False

    def threads(self) -> int:
        if time.monotonic() >= self._counted + _SECONDS_BETWEEN_COUNTS:
            self.require_sound()
        return self._threads

    def require_sound(self) -> None:
        """Count the workers, and check any new ones, since a cluster may grow or shrink."""
        workers = self._ask(self._client.nthreads)
        self._require_same_code(sorted(workers.keys() - self._checked))
        self._threads, self._counted = sum(workers.values()), time.monotonic()
        if self._threads:
            self._staffed = self._counted
        else:
            self._allow_wait(self._counted - self._staffed)

    def _ask(self, method: Any, *arguments: Any, **options: Any) -> Any:
        if self._client.status != "running":
            raise lost_cluster()
        try:
            return method(*arguments, **options)
        except Exception as error:  # A broken connection raises errors of many types.
            raise lost_cluster() from error

    def _require_same_code(self, workers: list[str]) -> None:
        if not workers:
            return
        # Without its module it is sent by value, since another release may lack that module.
        digest = FunctionType(
            same_code.source_digest.__code__, {**vars(same_code), "__name__": "__main__"}
        )

        def describe() -> tuple[str, str]:
            return __import__("jaxvol").__version__, digest(*_PACKAGES)

        answers = self._ask(self._client.run, describe, workers=workers, on_error="return")
        ours = jaxvol.__version__, same_code.source_digest(*_PACKAGES)
        for worker, theirs in answers.items():
            if isinstance(theirs, OSError):  # It has left since.
                continue
            if isinstance(theirs, Exception):
                problem = f"cannot import jaxvol ({theirs})"
            elif tuple(theirs) != ours:
                found = "another build of" if theirs[0] == ours[0] else "another version of"
                problem = f"has {found} jaxvol ({theirs[0]}, against {ours[0]} here)"
            else:
                self._checked.add(worker)
                continue
            raise ExplainedError(
                f"The Dask worker {worker} {problem}. Install the same jaxvol on every worker."
            )

    def _allow_wait(self, waited: float) -> None:
        # An adaptive cluster starts its workers only once it has tasks, perhaps from a queue.
        adapts = getattr(getattr(self._client, "cluster", None), "_adaptive", None) is not None
        if waited > (timeout := _timeout(math.inf if adapts else _TIMEOUT_SECONDS)):
            raise ExplainedError(
                f"The Dask cluster has had no workers for {timeout:g} seconds. Start some, or set "
                f"{_TIMEOUT_VARIABLE} to the seconds to wait. {RESUME}"
            )
        if waited > _SECONDS_BEFORE_WARNING and not self._warned:
            self._warned = True
            warn("The Dask cluster has no workers. Waiting for one.", EngineWarning)


def lost_cluster() -> ExplainedError:
    return ExplainedError(
        f"The Dask cluster was lost, or its client closed. Check its scheduler, and run again. "
        f"{RESUME}"
    )


def _timeout(default: float) -> float:
    text = os.environ.get(_TIMEOUT_VARIABLE)
    try:
        return float(text) if text else default
    except ValueError:
        raise ValueError(
            f"{_TIMEOUT_VARIABLE} must be a number of seconds, not {text!r}."
        ) from None
