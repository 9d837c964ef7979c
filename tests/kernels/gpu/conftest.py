"""The host stands in for a card: it runs the same source, through the same launches."""

import shutil

import pytest

from jaxvol_kernels.gpu import DEVICE_VARIABLE


@pytest.fixture
def on_the_host(monkeypatch):
    if not shutil.which("c++"):
        pytest.skip("the host needs a C++ compiler to stand in for a card")
    monkeypatch.setenv(DEVICE_VARIABLE, "cpu")
