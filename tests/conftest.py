"""Fixtures and settings that the whole suite shares."""

import atexit
import os
import shutil
import tempfile
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from tests.compiling import THOROUGH, skip_xla_optimisation
from tests.deprecations import ignore_deprecations_everywhere

# The run's processes share one cache of machine code, which starts empty and is not the user's.
if "PYTEST_XDIST_WORKER" not in os.environ:
    os.environ["JAXVOL_CACHE_DIR"] = tempfile.mkdtemp(prefix="jaxvol-tests-")
    atexit.register(shutil.rmtree, os.environ["JAXVOL_CACHE_DIR"], ignore_errors=True)

ignore_deprecations_everywhere()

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


@pytest.hookimpl(wrapper=True)
def pytest_report_to_serializable():
    """Spell out lone surrogates. xdist sends reports as UTF-8, and one would end the whole run."""
    return _encodable((yield))


def _encodable(value):
    if isinstance(value, str):
        return value.encode(errors="backslashreplace").decode()
    if isinstance(value, dict):
        return {key: _encodable(each) for key, each in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(_encodable, value))
    return value


@pytest.fixture(scope="session")
def data_dir() -> Path:
    """The folder of reference data sets, which are not distributed with the package."""
    folder = os.environ.get("JAXVOL_DATA")
    if not folder:
        pytest.skip("set JAXVOL_DATA to the folder of reference data sets")
    return Path(folder)
