"""The host stands in for a card."""

import pytest

from jaxvol_kernels.gpu import DEVICE_VARIABLE


@pytest.fixture(autouse=True)
def on_the_host(monkeypatch):
    monkeypatch.setenv(DEVICE_VARIABLE, "cpu")
