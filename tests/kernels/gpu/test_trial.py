"""The trial of a card reports what fails, and goes on."""

import os
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np
import pytest

from bench.gpu import agreement
from bench.gpu.stages import run_stage
from jaxvol_kernels.gpu import GpuEngine

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("on_the_host")]


def test_a_stage_may_raise_crash_or_hang():
    later = time.monotonic() + 60
    assert run_stage(partial(int, "7"), later)[:2] == (7, None)
    assert run_stage(partial(int, "x"), later).problem.startswith("ValueError")
    assert run_stage(partial(os._exit, 3), later).problem == "its process ended with status 3"
    assert (
        run_stage(partial(time.sleep, 60), time.monotonic() + 1).problem == "not finished in time"
    )


@pytest.mark.filterwarnings("ignore::jaxvol.JaxvolWarning")
def test_the_check_sees_a_small_error(monkeypatch):
    paths = GpuEngine.paths

    def skewed(*arguments):
        found = paths(*arguments)
        return found._replace(outputs=np.float32(found.outputs))

    monkeypatch.setattr(GpuEngine, "paths", skewed)
    with pytest.raises(agreement.Disagreement, match="volatilities differ"):
        agreement.check_family("garch+t", n_series=4)


def test_the_command_checks_a_family():
    command = [sys.executable, "-m", "bench.gpu", "--part", "agreement", "--checks", "constvar"]
    done = subprocess.run(command, cwd=Path(__file__).parents[3], capture_output=True, text=True)
    assert (done.returncode, "1 passed, 0 failed" in done.stdout) == (0, True), done.stderr
