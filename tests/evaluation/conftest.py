import pytest

from tests.checks import dated_t_returns


@pytest.fixture(scope="session")
def returns():
    return dated_t_returns()
