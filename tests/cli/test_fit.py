import io
import os
import subprocess
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from typer.testing import CliRunner

import jaxvol as jv
from jaxvol.cli.main import app
from tests.checks import with_empty_text

NAMES = ["AAA", "=1+1", "Ærø"]


def run(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def read_csv(source):
    """Undo the apostrophe that keeps a name from being a formula."""
    return pd.read_csv(source).replace({"'=1+1": "=1+1"})


def table_in(result):
    return with_empty_text(read_csv(io.StringIO(result.stdout)))


@pytest.fixture(scope="module")
def returns():
    values = np.random.default_rng(3).standard_normal((600, len(NAMES)))
    variance = np.full(len(NAMES), 1e-4)
    for day in values:
        day *= np.sqrt(variance)
        variance = 1e-5 + 0.15 * day**2 + 0.75 * variance
    return pd.DataFrame(values, pd.bdate_range("2020-01-01", periods=600, name="date"), NAMES)


@pytest.fixture
def prices(returns, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = 100 * np.exp(returns.cumsum())
    table.to_csv("prices.csv")
    return table


@pytest.fixture(scope="module")
def expected(returns):
    return jv.fit(returns[1:]).to_frame().reset_index(drop=True)


@pytest.mark.parametrize("options", [[], ["-o", "-"]])
def test_a_pipe_gets_only_csv(prices, expected, options):
    result = run("fit", "prices.csv", *options)
    assert result.exit_code == 0
    assert_frame_equal(table_in(result), expected, check_dtype=False, rtol=1e-4, atol=0)
    assert "3 series of prices, as decimal log returns (599 rows" in result.stderr
    assert "3 converged" in result.stderr


@pytest.mark.parametrize(
    ("name", "read"),
    [
        ("fits.csv", read_csv),
        ("fits.parquet", pd.read_parquet),
        ("fits.json", pd.read_json),
        ("fits.XLSX", pd.read_excel),
    ],
)
def test_each_format_holds_the_fit(prices, expected, name, read):
    result = run("fit", "prices.csv", "-o", name, "--quiet")
    assert (result.exit_code, result.stdout, result.stderr) == (0, "", "")
    assert_frame_equal(with_empty_text(read(name)), expected, check_dtype=False, rtol=1e-4, atol=0)
    assert set(os.listdir()) == {"prices.csv", name}


def test_a_name_is_never_a_formula_in_excel(prices):
    run("fit", "prices.csv", "-o", "fits.xlsx")
    cell = openpyxl.load_workbook("fits.xlsx").active["A3"]
    assert (cell.value, cell.data_type) == ("=1+1", "s")


def test_a_failed_write_leaves_the_old_file(prices, tmp_path, monkeypatch):
    def fill_the_disk(descriptor):
        raise OSError(28, "No space left on device")

    (tmp_path / "fits.csv").write_text("old")
    monkeypatch.setattr(os, "fsync", fill_the_disk)
    result = run("fit", "prices.csv", "-o", "fits.csv")
    assert result.exit_code == 2
    assert "fits.csv: cannot write the file (No space" in result.stderr
    assert (tmp_path / "fits.csv").read_text() == "old"
    assert set(os.listdir()) == {"prices.csv", "fits.csv"}


@pytest.mark.parametrize(("columns", "text"), [(NAMES, "3 of 3 series"), (["AAA"], "p-value")])
def test_a_terminal_gets_a_summary(prices, monkeypatch, columns, text):
    monkeypatch.setattr("jaxvol.cli.results.in_terminal", lambda: True)
    prices[columns].to_csv("some.csv")
    assert text in run("fit", "some.csv").stdout


def test_options_reach_the_fit(prices, returns):
    options = "-m gjr+t --percent --init backcast --constraints positive --fix nu=8 --threads 1"
    table = table_in(run("fit", "prices.csv", *options.split()))
    fit = jv.fit(
        100 * returns[1:], "gjr+t", init="backcast", constraints="positive", fixed={"nu": 8}
    )
    assert_allclose(table["loglik"], fit.loglik, atol=1e-5)
    assert_allclose(table["nu"], 8)


def test_files_are_joined_and_shared_names_kept_apart(prices, returns):
    returns[["AAA"]][100:].to_csv("late.csv")
    table = table_in(run("fit", "prices.csv", "late.csv"))
    assert table["series"].tolist() == ["prices.csv:AAA", *NAMES[1:], "late.csv:AAA"]
    assert table["nobs"].tolist() == [599, 599, 599, 500]


def test_a_bad_series_is_a_plain_warning_and_not_a_failure(prices):
    prices.assign(PEG=1.5).to_csv("mixed.csv")
    result = run("fit", "mixed.csv", "--quiet")
    assert result.exit_code == 0
    (line,) = result.stderr.splitlines()
    assert line.startswith("warning: 1 of 4 series ended as 'constant' (PEG).")


def test_nothing_fitted_exits_with_one_and_still_gives_statuses(prices):
    prices[:4].to_csv("short.csv")
    result = run("fit", "short.csv")
    assert result.exit_code == 1
    assert set(table_in(result)["status"]) == {"too_short"}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("absent.csv", "absent.csv: there is no such file"),
        ("prices.csv -m garhc", "Did you mean 'garch'"),
        ("prices.csv -o fits.txt", "must end in one of .csv"),
        ("prices.csv -o absent/fits.csv", "there is no folder"),
        ("prices.csv -o .", "this is a folder"),
        ("prices.csv -o ./prices.csv", "this is an input file"),
        (". -o prices.csv", "this is an input file"),
        ("prices.csv --fix omega", "a name and a number"),
        ("prices.csv --fix omga=1", "Did you mean 'omega'"),
        ("prices.csv --fix mu=0 --fix mu=1", "twice"),
        ("prices.csv --engine tpu", "--engine"),
        ("prices.csv --threads 0", "--threads"),
        ("prices.csv prices.csv", "given twice"),
    ],
)
def test_a_bad_call_exits_with_two_before_any_work(prices, arguments, message):
    result = run("fit", *arguments.split())
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr
    assert "Read " not in result.stderr


def test_files_with_and_without_dates_cannot_be_joined(prices):
    prices.to_csv("undated.csv", index=False)
    result = run("fit", "prices.csv", "undated.csv")
    assert result.exit_code == 2
    assert "undated.csv: there are no dates to join on" in result.stderr


def test_a_closed_pipe_is_no_error(prices):
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "jaxvol", "fit", "prices.csv", "--quiet"]
    result = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE, text=True)
    os.close(writer)
    assert (result.returncode, result.stderr) == (0, "")


@pytest.mark.parametrize(
    ("arguments", "text"),
    [("--help", "demo"), ("fit --help", "--model"), ("--version", f"jaxvol {jv.__version__}")],
)
def test_help_and_version_load_nothing_heavy(arguments, text):
    command = [sys.executable, "-X", "importtime", "-m", "jaxvol", *arguments.split()]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert text in result.stdout
    assert "typer" in imported
    assert not imported & {"jax", "numpy", "pandas"}


def test_the_demo_says_it_is_simulated_and_recovers_the_truth():
    result = run("demo")
    assert result.exit_code == 0
    lines = result.stdout.splitlines()
    assert lines[0].startswith("Simulated data: 1,000 assets")
    row = next(number for number, line in enumerate(lines) if line.startswith("median"))
    truth, estimates = (np.array(line.split()[-6:], float) for line in lines[row : row + 2])
    assert_allclose(estimates, truth, rtol=0.15)
