"""`jaxvol study` itself, with a stand-in for each study."""

import inspect
import io
import os
import subprocess
import sys
from datetime import datetime
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from jaxvol.cli.main import app
from jaxvol.cli.study import _ARGUMENTS
from jaxvol.studies.harness import StudyTable

SIZES = pd.DataFrame(
    [[0.051, 1 / 3], [np.nan, 2e-5]],
    pd.MultiIndex.from_tuples([("t", 0.1), ("t", 0.3)], names=["law", "alpha"]),
    pd.MultiIndex.from_tuples([("kl", "ours"), ("kl", "published")]),
)
COUNTS = pd.DataFrame({"test": ["it", "kl"], "misses": [3, 12]})


def run(arguments):
    return CliRunner().invoke(app, ["study", *arguments.split()], catch_exceptions=False)


@pytest.fixture
def calls(tmp_path, monkeypatch):
    calls = []

    def load(module):
        def study(**arguments):
            calls.append((module, arguments))
            return [
                StudyTable("size", "Size", SIZES, "A note."),
                StudyTable("counts", "Counts", COUNTS),
            ]

        return SimpleNamespace(run=study)

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("jaxvol.cli.study.import_module", load)
    return calls


def test_tables_go_to_standard_output_and_messages_to_standard_error(calls):
    result = run("cusum")
    assert result.exit_code == 0
    assert calls == [("jaxvol.studies.cusum", {"seed": 0, "progress": "auto"})]
    lines = [line.split() for line in result.stdout.splitlines()]
    for line in ("Size", "t 0.1 0.0510 0.3333", "0.3 - 2.00e-05", "A note.", "kl 12"):
        assert line.split() in lines
    assert result.stderr.startswith("Ran cusum in")


def test_options_reach_the_study(calls):
    result = run("var-race a.csv --column A --end 1999-05-31 --refit-every 9 --seed 2 --quiet")
    given = {"path": Path("a.csv"), "column": "A", "end": datetime(1999, 5, 31), "refit_every": 9}
    assert calls == [("jaxvol.studies.var_race", given | {"seed": 2, "progress": False})]
    assert result.stderr == ""


@pytest.mark.parametrize("name", _ARGUMENTS)
def test_each_study_takes_the_options_that_the_command_allows(name):
    study = import_module(f"jaxvol.studies.{name.replace('-', '_')}")
    assert {*_ARGUMENTS[name], "progress"} <= set(inspect.signature(study.run).parameters)


def test_a_folder_gets_one_file_a_table(calls):
    for _ in ("created", "replaced"):
        assert run("qar -o results").exit_code == 0
        assert sorted(os.listdir("results")) == ["qar-counts.csv", "qar-size.csv"]
    sizes = pd.read_csv("results/qar-size.csv")
    assert list(sizes) == ["law", "alpha", "kl_ours", "kl_published"]
    np.testing.assert_allclose(sizes.iloc[:, 2:], SIZES, rtol=1e-14)
    pd.testing.assert_frame_equal(pd.read_csv("results/qar-counts.csv"), COUNTS)


def test_standard_output_can_get_one_csv_of_all_tables(calls):
    text = run("intervals -o -").stdout
    table = pd.read_csv(io.StringIO(text))
    assert table["table"].tolist() == ["size", "size", "counts", "counts"]
    assert table["kl_published"][0] == pytest.approx(1 / 3, rel=1e-14)
    assert text.endswith("counts,,,,,kl,12\n")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("cusun", "'cusun' is not one of"),
        ("tails", "tails needs a file"),
        ("cusum tails-fit.csv", "FILE does not apply to cusum"),
        ("qar --column A", "--column does not apply to qar"),
        ("var-race a.csv --replicates 9", "--replicates does not apply"),
        ("tails a.csv --refit-every 9", "--refit-every does not apply"),
        ("tails a.csv --end 31/05/1999", "--end"),
        ("qar --replicates 0", "--replicates"),
        ("qar --seed -1", "--seed"),
        ("qar -o absent/results", "there is no folder"),
        ("qar -o tails-fit.csv", "Name a folder"),
        ("qar -o new.csv", "Name a folder"),
        ("tails tails-fit.csv -o .", "this is an input file"),
    ],
)
def test_a_bad_call_exits_with_two_before_any_work(calls, arguments, message):
    Path("tails-fit.csv").write_text("kept")
    result = run(arguments)
    assert (result.exit_code, result.stdout, calls) == (2, "", [])
    assert message in result.stderr
    assert os.listdir() == ["tails-fit.csv"]


def test_help_loads_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "jaxvol", "study", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert "var-race" in result.stdout
    assert "typer" in imported
    assert not imported & {"jax", "numpy", "pandas"}
