import pytest

from tests.scaling.examples import universe


@pytest.fixture(scope="session")
def returns():
    return universe(40, 400)
