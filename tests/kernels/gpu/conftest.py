"""The host stands in for a card: it runs the same source, through the same launches."""

import os
from pathlib import Path

import pytest

from jaxvol_kernels.gpu import DEVICE_VARIABLE


@pytest.fixture(autouse=True)
def on_the_host(monkeypatch):
    # Warp's cache too starts empty, and is not the user's.
    monkeypatch.setenv("WARP_CACHE_PATH", str(Path(os.environ["JAXVOL_CACHE_DIR"], "warp")))
    monkeypatch.setenv(DEVICE_VARIABLE, "cpu")
