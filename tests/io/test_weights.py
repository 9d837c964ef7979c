"""Files of a portfolio's weights."""

import pandas as pd
import pytest

from jaxvol.io.weights import read_weights_file

NAMES = pd.Index(["AAPL", "NA", "0700", "IBM"])
SHARES = {"AAPL": 0.5, "NA": 0.75, "0700": -0.25}
MONEY = {"AAPL": 250_000, "IBM": -1_500}


def read(tmp_path, text):
    (path := tmp_path / "weights.csv").write_bytes(text.encode())
    return read_weights_file(path, NAMES).to_dict()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("ticker,weight\nAAPL,0.5\nNA,0.75\n0700,-0.25\n", SHARES),
        ("AAPL,0.5\nNA,0.75\n0700,-0.25", SHARES),
        (",0\nAAPL,0.5\nNA,0.75\n0700,-0.25", SHARES),
        (",name,w\n0,AAPL,0.5\n1,NA,0.75\n2,0700,-0.25", SHARES),
        ("\ufeffGewicht;Titel\r\n0,5;AAPL\r\n0,75;NA\r\n-0,25;0700\r\n", SHARES),
        ("My fund\n\nSymbol,Price,Weight (%)\nAAPL,9,50\nNA,8,75\n0700,7,-25\nTotal,,100", SHARES),
        ("symbol\tweight\nAAPL\t50%\nNA\t75%\n0700\t-25%", SHARES),
        ("AAPL,NA,0700\n0.5,0.75,-0.25", SHARES),
        ('Ticker,Shares,Market Value\nAAPL,3,"$250,000"\nIBM,-9,"($1,500)"', MONEY),
        ("ticker,side,value\nAAPL,Long,250000\nIBM,short,1500", MONEY),
        ("AAPL,1", {"AAPL": 1}),
        ("CASH,0.5\nAAPL,0.5", {"CASH": 0.5, "AAPL": 0.5}),
    ],
)
def test_files_as_people_write_them(tmp_path, text, expected):
    assert read(tmp_path, text) == expected


@pytest.mark.parametrize("suffix", ["xlsx", "parquet"])
def test_workbooks_and_parquet(tmp_path, suffix):
    table, path = pd.Series(SHARES).rename_axis("name").to_frame("weight"), tmp_path / f"w.{suffix}"
    table.to_excel(path) if suffix == "xlsx" else table.to_parquet(path)
    assert read_weights_file(path, NAMES).to_dict() == SHARES


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,weight\nAAPL,0.5\nIBM,\n", "line 3.*no weight"),
        ("name,weight\nAAPL,0.5\nIBM,half\n", "line 3.*'half' is not a number"),
        ("name,weight\nMSFT,n/a\nAAPL,0.5\n", "line 2.*no weight"),
        ("name,weight\nAAPL,0.5\n,0.3\nIBM,0.2\n", "line 3.*no name"),
        ("name,ccy,value\nAAPL,USD,100\n0700,HKD,900\n", "several currencies"),
        ("name,quantity\nAAPL,100\nIBM,50\n", "numbers of securities"),
        ("name,a,b\nAAPL,1,2\nIBM,3,4\n", "several columns may be the weights"),
        ("name,value\nAAPL,250,000\nIBM,300\n", "column 3 has numbers but no heading"),
        ("name;value\nAAPL;1.500\nIBM;2.500\n", "decimal mark or a thousands mark"),
        ("AAPL\nIBM\n", "no weights"),
        ("", "empty"),
    ],
)
def test_what_cannot_be_read_is_never_skipped(tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, text)
