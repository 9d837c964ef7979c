"""Pinning to cores, and measuring a fresh process. Imports nothing heavy."""

import argparse
import os
import platform
import resource
import subprocess
import sys
import time
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from tempfile import TemporaryFile
from typing import NamedTuple

from jaxvol import __version__

_ROOT = Path(__file__).resolve().parent.parent
_RSS_PER_MEGABYTE = 2**20 if sys.platform == "darwin" else 2**10


class Cost(NamedTuple):
    seconds: float
    peak_megabytes: float


def count(text: str) -> int:
    """Read a command-line argument that must be at least 1."""
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be at least 1")
    return int(text)


def pin(cores: int) -> None:
    """Keep this process, and the threads and processes that it starts later, on `cores` cores."""
    if not hasattr(os, "sched_setaffinity"):
        print(f"This system cannot pin processes: only threads are limited to {cores}.")
        return
    allowed = sorted(os.sched_getaffinity(0))
    if cores > len(allowed):
        sys.exit(f"--cores is {cores}, but this process may use only {len(allowed)}.")
    os.sched_setaffinity(0, allowed[:cores])


def describe_machine(cores: int, packages: Sequence[str]) -> str:
    details = Path("/proc/cpuinfo")
    lines = details.read_text().splitlines() if details.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    # jaxvol has no metadata when it runs from a clone, uninstalled.
    numbers = (__version__ if package == "jaxvol" else version(package) for package in packages)
    versions = ", ".join(map("{} {}".format, packages, numbers))
    processor = next(names, platform.machine())
    return f"{processor}, {cores} core(s), Python {platform.python_version()}, {versions}"


def run_module(*arguments: object) -> Cost:
    """Run `python -m ...` to its end, and show its output only if it fails.

    Linux counts the parent's peak memory in the child's, so that figure needs a small parent.
    """
    command = [sys.executable, "-m", *map(str, arguments)]
    with TemporaryFile("w+") as log:
        started = time.perf_counter()
        with subprocess.Popen(command, cwd=_ROOT, stdout=log, stderr=log) as process:
            _, status, usage = os.wait4(process.pid, 0)
            seconds = time.perf_counter() - started
            process.returncode = os.waitstatus_to_exitcode(status)
        if process.returncode:
            log.seek(0)
            sys.exit(f"{' '.join(command)} failed:\n{log.read()}")
    return Cost(seconds, usage.ru_maxrss / _RSS_PER_MEGABYTE)


def peak_megabytes() -> float:
    """Return the most memory that this process has held."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / _RSS_PER_MEGABYTE
