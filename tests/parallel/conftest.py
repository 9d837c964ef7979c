import pytest

from tests.parallel.examples import universe


@pytest.fixture(scope="session")
def returns():
    return universe(40, 400)
