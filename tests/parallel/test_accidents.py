"""The command is killed, interrupted, or cannot write."""

import resource
import signal
import subprocess
import sys
import time

import psutil
import pytest

from jaxvol.cli.main import app
from tests.parallel.examples import universe

_PATIENCE_SECONDS = 120


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    """The arguments of a fit in many chunks, and what it writes when undisturbed."""
    folder = tmp_path_factory.mktemp("accidents")
    universe(600, 300).to_parquet(folder / "returns.parquet")
    arguments = ["fit", str(folder / "returns.parquet"), "-q"]
    app([*arguments, "-o", str(folder / "fits.csv")], standalone_mode=False)
    return arguments, (folder / "fits.csv").read_bytes()


def start(arguments):
    command = [sys.executable, "-m", "jaxvol", *map(str, arguments)]
    # If the tests run as a background job, the child would inherit that Ctrl-C is ignored.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        return subprocess.Popen(command, stderr=subprocess.PIPE, text=True)
    finally:
        signal.signal(signal.SIGINT, previous)


def wait_for_chunks(process, folder):
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while len(list(folder.glob("*.npz"))) < 3:
        assert process.poll() is None, process.stderr.read()
        assert time.monotonic() < deadline
        time.sleep(0.01)


@pytest.mark.parametrize(
    ("accident", "workers"),
    [(signal.SIGKILL, ["--workers", "2"]), (signal.SIGINT, [])],
    ids=["killed", "interrupted"],
)
def test_a_stopped_command_resumes(accident, workers, job, tmp_path):
    (output := tmp_path / "fits.csv").write_text("yesterday")
    arguments = [*job[0], "-o", str(output), "--checkpoint", str(folder := tmp_path / "kept")]
    with start([*arguments, "--chunk-size", 2, *workers]) as process:
        wait_for_chunks(process, folder)
        children = psutil.Process(process.pid).children()
        process.send_signal(accident)
        # The pipe closes only when the workers, which share it, have ended too.
        messages = process.communicate(timeout=_PATIENCE_SECONDS)[1]
    assert len(children) >= (2 if workers else 0)
    if accident == signal.SIGINT:
        assert (process.returncode, messages) == (130, "Interrupted.\n")
    assert output.read_text() == "yesterday"

    finished = {path: path.stat().st_mtime_ns for path in folder.glob("*.npz")}
    assert len(finished) < 300
    app(arguments, standalone_mode=False)
    assert output.read_bytes() == job[1]
    assert {path: path.stat().st_mtime_ns for path in finished} == finished
    spans = [path.stem.split("-")[1:] for path in folder.glob("*.npz")]
    assert sum(int(stop) - int(first) for first, stop in spans) == 600


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_a_write_that_fails_halfway_leaves_the_earlier_file(suffix, job, tmp_path, capsys):
    (output := tmp_path / f"fits.{suffix}").write_text("yesterday")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, limits[1]))
    try:
        status = app([*job[0], "-o", str(output), "--chunk-size", "50"], standalone_mode=False)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert status == 2
    message = capsys.readouterr().err
    assert f"{output}: cannot write the file" in message
    assert "earlier file is unchanged" in message
    assert [path.read_text() for path in tmp_path.iterdir()] == ["yesterday"]
