import pandas as pd
import pytest

from tests.report.universe import WEIGHTS, planted_prices, run


@pytest.fixture(scope="session")
def folder(tmp_path_factory):
    """It holds prices.csv, weights.csv and their report.html."""
    path = tmp_path_factory.mktemp("report")
    planted_prices().to_csv(path / "prices.csv")
    pd.Series(WEIGHTS, name="value").rename_axis("ticker").to_csv(path / "weights.csv")
    run(
        "report", path / "prices.csv", "--weights", path / "weights.csv", "-o", path / "report.html"
    )
    return path
