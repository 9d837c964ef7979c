"""jaxvol among other projects: uninstalled, with a dependency absent, and with one that warns."""

import os
import subprocess
import sys
import sysconfig
import warnings
from pathlib import Path

import numpy as np
import pyarrow.parquet
import pytest

import jaxvol as jv
import jaxvol_kernels
from tests.checks import dated_t_returns
from tests.io.workbooks import ods, strict_xlsx, xls

ROWS = [["a"], *([100.0 + day % 7] for day in range(30))]

UNINSTALLED = """
import sys
import jaxvol as jv
from jaxvol.__main__ import main

returns = jv.read_returns("returns.csv", kind="returns")
jv.fit(returns).save("fit.jaxvol")
jv.fit_covariance(returns, margins="garch").save("covariance.jaxvol")
try:
    jv.read_returns("prices.xlsx")
except ValueError as error:
    print(error)
sys.argv[1:] = "fit returns.csv --kind returns -o fits.csv".split()
main()
"""


def test_all_but_workbooks_work_from_a_clone_without_python_calamine(tmp_path):
    packages = tmp_path / "packages"
    packages.mkdir()
    for entry in Path(sysconfig.get_path("purelib")).iterdir():
        if "jaxvol" not in entry.name and "calamine" not in entry.name:
            (packages / entry.name).symlink_to(entry)
    for package in (jv, jaxvol_kernels):
        (packages / package.__name__).symlink_to(Path(package.__file__).parent)
    dated_t_returns().to_csv(tmp_path / "returns.csv")
    (tmp_path / "prices.xlsx").write_bytes(strict_xlsx(ROWS))
    result = subprocess.run(
        [sys.executable, "-S", "-c", UNINSTALLED],
        env=os.environ | {"PYTHONPATH": str(packages)},
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stderr
    assert "pip install python-calamine" in result.stdout
    assert (jv.load(tmp_path / "fit.jaxvol").status == "converged").all()
    assert (tmp_path / "fits.csv").exists()


@pytest.mark.parametrize("workbook", [strict_xlsx, ods, xls])
def test_reading_a_workbook_relies_on_no_default_that_calamine_deprecates(workbook, tmp_path):
    pytest.importorskip("python_calamine")
    (tmp_path / "prices").write_bytes(workbook(ROWS))
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*load_merged_cells")
        assert len(jv.read_returns(tmp_path / "prices", kind="prices")) == 29


def deprecated(*args, **kwargs):
    raise DeprecationWarning("This will change.")  # As `warn` does under the filter "error".


def test_a_warning_that_is_an_error_does_not_make_a_table_damaged(tmp_path, monkeypatch):
    dated_t_returns().to_parquet(tmp_path / "returns.parquet")
    monkeypatch.setattr(pyarrow.parquet.ParquetFile, "read", deprecated)
    with pytest.raises(DeprecationWarning):
        jv.read_returns(tmp_path / "returns.parquet")


def test_a_warning_that_is_an_error_does_not_make_a_saved_fit_damaged(tmp_path, monkeypatch):
    jv.fit(dated_t_returns()).save(tmp_path / "fit.jaxvol")
    monkeypatch.setattr(np.lib.format, "read_array", deprecated)
    with pytest.raises(DeprecationWarning):
        jv.load(tmp_path / "fit.jaxvol")


def test_a_warning_that_is_an_error_does_not_discard_a_checkpoint(tmp_path, monkeypatch):
    returns = dated_t_returns()
    jv.fit(returns, checkpoint=tmp_path)
    monkeypatch.setattr(np, "load", deprecated)
    with pytest.raises(DeprecationWarning):
        jv.fit(returns, checkpoint=tmp_path)
