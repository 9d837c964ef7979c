"""A disk that fills, or a signal, in the middle of a write."""

import os
import subprocess
import sys

import pandas as pd
import pytest

import jaxvol as jv

COMMAND = """
import resource
from jaxvol.__main__ import main
{accident}
main()
"""
FULL_DISK = "resource.setrlimit(resource.RLIMIT_FSIZE, ({0}, {0}))"
SIMULATE = "simulate -p mu=0 -p omega=0.05 -p alpha[1]=0.1 -p beta[1]=0.85 -q"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    garch = {"mu": 0.0, "omega": 2e-5, "alpha[1]": 0.3, "beta[1]": 0.5}
    returns = jv.simulate("garch", garch, 800, 2, seed=0).returns.add_prefix("S")
    returns.set_axis(pd.bdate_range("2020-01-01", periods=800, name="date")).to_csv("returns.csv")
    (tmp_path / "temporary").mkdir()
    monkeypatch.setenv("TMPDIR", str(tmp_path / "temporary"))


def run(line, accident):
    command = [sys.executable, "-B", "-c", COMMAND.format(accident=accident), *line.split()]
    return subprocess.run(command, text=True, capture_output=True, timeout=120, check=False)


def files_in(folder):
    return sorted(path.name for path in folder.rglob("*") if path.is_file())


@pytest.mark.parametrize(
    ("line", "name", "room"),
    [
        (f"{SIMULATE} --n-obs 2000 -o", "out.csv", 2000),
        (f"{SIMULATE} --n-obs 2000 -o", "out.json", 2000),
        (f"{SIMULATE} --n-obs 2000 -o", "out.parquet", 2000),
        (f"{SIMULATE} --n-obs 2000 -o", "out.xlsx", 2000),  # Among the rows.
        (f"{SIMULATE} --n-obs 20 -o", "out.xlsx", 200),  # On closing the sheet.
        (f"{SIMULATE} --n-obs 2 -o", "out.xlsx", 2000),  # In the archive.
        ("fit returns.csv -q --save", "out.jaxvol", 2000),
    ],
)
def test_a_full_disk_gives_one_line_and_leaves_the_earlier_file(line, name, room, tmp_path):
    (tmp_path / name).write_text("yesterday")
    result = run(f"{line} {name}", FULL_DISK.format(room))
    assert result.returncode == 2
    (message,) = result.stderr.splitlines()
    assert message.startswith(f"error: {name}: cannot write the file")
    assert (tmp_path / name).read_text() == "yesterday"
    assert files_in(tmp_path) == [name, "returns.csv"]


def test_a_cache_of_code_on_a_full_disk_stays_empty_and_the_fit_goes_on(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXVOL_CACHE_DIR", "code")
    result = run("fit returns.csv -q", FULL_DISK.format(16))
    assert (result.returncode, result.stderr) == (0, "")
    assert len(result.stdout.splitlines()) == 3
    assert os.listdir("code") == []


def test_a_signal_while_writing_a_workbook_leaves_nothing(tmp_path):
    accident = "import openpyxl; openpyxl.Workbook.save = lambda *_: signal.raise_signal(15)"
    result = run(f"{SIMULATE} -o out.xlsx", f"import signal; {accident}")
    assert (result.returncode, result.stderr) == (143, "Terminated.\n")
    assert files_in(tmp_path) == ["returns.csv"]
