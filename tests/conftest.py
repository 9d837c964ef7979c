"""Fixtures and settings that the whole suite shares."""

import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from tests.compiling import THOROUGH, skip_xla_optimisation

if not THOROUGH:
    skip_xla_optimisation()

# The first example of a property compiles code, so no example can be held to a time.
settings.register_profile(
    "jaxvol",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("jaxvol")


@pytest.fixture(scope="session")
def data_dir() -> Path:
    """The folder of reference data sets, which are not distributed with the package."""
    folder = os.environ.get("JAXVOL_DATA")
    if not folder:
        pytest.skip("set JAXVOL_DATA to the folder of reference data sets")
    return Path(folder)
