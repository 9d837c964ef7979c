"""Several files at once, and what the reader says of each."""

import pytest

import jaxvol as jv
from jaxvol.cli.inputs import Reader
from tests.io.examples import bars, prices


def test_files_of_one_asset_are_named_after_themselves(tmp_path, saved):
    headings = {"gold": "value", "oil": "Price", "x": "Hinta", "y": "Hinta", "fx": "DEXUSEU"}
    for name, heading in headings.items():
        saved(prices(heading).to_csv(), f"{name}.csv")
    assert list(jv.read_returns(tmp_path)) == ["DEXUSEU", "gold", "oil", "x", "y"]
    assert list(jv.read_returns(tmp_path / "gold.csv")) == ["value"]


def test_a_scan_names_them_alike(tmp_path):
    for name in ("gold", "oil"):
        prices("value").to_parquet(tmp_path / f"{name}.parquet")
    assert list(jv.scan_returns(tmp_path).columns) == ["gold", "oil"]


def test_all_unreadable_files_are_named_at_once(tmp_path, saved):
    saved(prices("A").to_csv(), "a.csv")
    saved("", "b.csv")
    saved(prices("C").to_csv()[:-8], "c.csv")
    with pytest.raises(ValueError, match=r"2 of 3 files.*\n.*b\.csv: .*empty.*\n.*c\.csv, line 61"):
        jv.read_returns(tmp_path)


def test_verbose_says_what_the_command_says(saved, capsys):
    path = saved(bars().to_csv(date_format="%d/%m/%Y"))
    jv.read_returns(path)
    assert capsys.readouterr() == ("", "")
    Reader().returns([path])
    said = capsys.readouterr()
    jv.read_returns(path, verbose=True)
    assert capsys.readouterr() == said
    jv.read_prices(path, field="high", verbose=True)
    assert capsys.readouterr().err == (
        f"Read {path}: 1 series (60 rows, 2019-03-01 to 2019-05-23; OHLC table, values from high, "
        "23/05/2019 read as 2019-05-23, left out: open, low, close, volume).\n"
    )
