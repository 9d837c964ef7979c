"""Running each stage of the trial in a process of its own, since a card's fault spoils one."""

import multiprocessing
import os
import time
import warnings
from collections.abc import Callable, Mapping
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

from jaxvol import EngineWarning, JaxvolWarning
from jaxvol_kernels.gpu.devices import find_devices


class Outcome(NamedTuple):
    """What a stage returned, or else why it failed."""

    value: Any
    problem: str | None
    seconds: float


def run_stage(
    stage: Callable[[], object], deadline: float, environment: Mapping[str, str] | None = None
) -> Outcome:
    """Run a stage, and end it if `time.monotonic()` reaches the deadline."""
    if (started := time.monotonic()) >= deadline:
        return Outcome(None, "not run, for lack of time", 0.0)
    context = multiprocessing.get_context("spawn")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_report, args=(stage, sender, environment or {}), daemon=True)
    process.start()
    sender.close()
    value, problem = None, "not finished in time"
    try:
        if receiver.poll(deadline - started):
            value, problem = receiver.recv()
            process.join(5.0)
    except EOFError:
        process.join(5.0)
        problem = f"its process ended with status {process.exitcode}"
    finally:
        process.kill()
        process.join()
        receiver.close()
    return Outcome(value, problem, time.monotonic() - started)


def describe_devices() -> tuple[list[str], bool, int]:
    """Return a line for each device, whether all are cards, and the least free memory."""
    devices = find_devices()
    lines = [f"Device: {device.name}, {device.description}" for device in devices]
    return lines, all(x.is_cuda for x in devices), min(x.free_memory() for x in devices)


def _report(
    stage: Callable[[], object], sender: Connection, environment: Mapping[str, str]
) -> None:
    os.environ.update(environment)
    warnings.simplefilter("ignore", JaxvolWarning)
    warnings.simplefilter("error", EngineWarning)  # A fallback would be timed in place of the card.
    try:
        sender.send((stage(), None))
    except Exception as error:
        sender.send((None, f"{type(error).__name__}: {error}"))
