"""Every command's table, with awkward names, in every format."""

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import jaxvol as jv
from jaxvol.cli.main import app
from tests.io.written_files import FORMATS, csv_rows, rows_in

NAMES = ["=1+1", "a\r=2", "b\x1b[2J\ufffe"]
WRITTEN = {"csv": ["'=1+1", *NAMES[1:]], "xlsx": ["=1+1", r"a\r=2", r"b\x1b[2J\ufffe"]}
PARAMS = "-p mu=0 -p omega=0.05 -p alpha[1]=0.1 -p beta[1]=0.85"


def run(line):
    return CliRunner().invoke(app, line.split(), catch_exceptions=False)


@pytest.fixture(autouse=True)
def returns(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    values = 0.01 * np.random.default_rng(0).standard_normal((300, len(NAMES)))
    table = pd.DataFrame(values, pd.bdate_range("2020-01-01", periods=300, name="date"), NAMES)
    # The reader would tidy the names.
    for method in ("returns", "scan"):
        monkeypatch.setattr(f"jaxvol.cli.inputs.Reader.{method}", lambda *_: table)
    table.to_parquet("returns.parquet")
    return table


def tables_of(line, folder):
    for suffix in FORMATS:
        assert run(f"{line} -o out.{suffix}").exit_code == 0
        yield rows_in(folder / f"out.{suffix}"), WRITTEN.get(suffix, NAMES)
    yield csv_rows(run(f"{line} -o -").stdout_bytes.decode()), WRITTEN["csv"]


@pytest.mark.parametrize(
    "command",
    [
        "fit",
        "forecast",
        "breaks",
        "qar",
        "backtest -m garch --refit-every 150",
        "compare -m garch -m ewma(0.94)",
    ],
)
def test_names_stay_text_in_the_rows(command, tmp_path):
    for (headings, *rows), names in tables_of(f"{command} returns.parquet", tmp_path):
        assert list(dict.fromkeys(row[headings.index("series")] for row in rows)) == names
        assert {len(row) for row in rows} == {len(headings)}


def test_names_stay_text_in_the_headings(returns, tmp_path):
    jv.fit(returns).save("saved.jaxvol")
    for (headings, *rows), names in tables_of("simulate --fit saved.jaxvol --n-obs 3", tmp_path):
        assert (headings, len(rows)) == (names, 3)


def test_csv_on_a_terminal_holds_no_escape_code(monkeypatch):
    for module in ("results", "console"):
        monkeypatch.setattr(f"jaxvol.cli.{module}.in_terminal", lambda: True)
    rows = csv_rows(run("fit returns.parquet -o -").stdout)
    assert [row[0] for row in rows[2:]] == [r"a\r=2", "b\\x1b[2J\ufffe"]


@pytest.mark.parametrize(
    ("size", "message"),
    [("--n-series 17000", "17,000 columns do not fit"), ("--n-obs 1048576", "rows do not fit")],
)
def test_simulate_refuses_too_large_a_sheet_before_the_work(size, message, monkeypatch):
    monkeypatch.setattr(jv, "simulate", lambda *_, **__: pytest.fail("It ran."))
    result = run(f"simulate {PARAMS} {size} -o out.xlsx")
    assert result.exit_code == 2
    assert message in result.stderr


@pytest.mark.parametrize(
    ("command", "work", "n_rows"),
    [
        ("fit", "univariate.fitting.run_fit", 3),
        ("forecast --horizon 4", "fit", 12),
        ("forecast --horizon 4 --fit saved.jaxvol", "Fit.forecast", 12),
        ("breaks", "breaks.cusum", 3),
        ("qar --taus 0.1,0.9", "qar.fit", 6),
        ("qar --test --n-boot 2", "qar.constancy_test", 3),
        ("backtest -m garch --refit-every 150", "rolling", 3),
        ("compare -m garch -m ewma(0.94)", "compare", 6),
        ("compare -m garch -m ewma(0.94) --table backtests", "compare", 12),
        ("compare -m garch -m ewma(0.94) --table best", "compare", 3),
    ],
)
def test_a_command_counts_its_rows_before_the_work(command, work, n_rows, returns, monkeypatch):
    jv.fit(returns).save("saved.jaxvol")
    line = f"{command} returns.parquet -o out.xlsx"
    monkeypatch.setattr("jaxvol.io.writing._EXCEL_ROWS", n_rows)
    assert run(line).exit_code == 0
    monkeypatch.setattr("jaxvol.io.writing._EXCEL_ROWS", n_rows - 1)
    monkeypatch.setattr(f"jaxvol.{work}", lambda *_, **__: pytest.fail("It ran."))
    result = run(line)
    assert result.exit_code == 2
    assert f"{n_rows} rows do not fit" in result.stderr
