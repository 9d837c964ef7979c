"""The suite's own settings: which warnings fail a test, and that any failure can be reported."""

import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]

SAMPLE = r"""
import subprocess, sys, warnings
import pytest
import jaxvol as jv

def deprecate():
    for category in (DeprecationWarning, PendingDeprecationWarning, FutureWarning):
        warnings.warn("This will change.", category, stacklevel=2)

def test_deprecation():
    deprecate()

def test_deprecation_among_counted_warnings():
    with pytest.warns(jv.DataWarning) as caught:
        deprecate()
        warnings.warn("Odd data.", jv.DataWarning)
    assert len(caught) == 1

def test_deprecation_in_another_process():
    code = "import warnings; warnings.warn('This will change.', FutureWarning)"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True).stderr == b""

def test_own_warning():
    warnings.warn("Odd data.", jv.DataWarning)

def test_overflow():
    warnings.warn("overflow", RuntimeWarning)

def test_surrogate():
    raise ValueError("a" + chr(0xDCFF))
"""


def test_only_real_faults_fail_and_each_is_reported(tmp_path, monkeypatch):
    monkeypatch.delenv("PYTHONWARNINGS")
    (tmp_path / "test_sample.py").write_text(SAMPLE)
    options = ["-c", "pyproject.toml", "-p", "tests.conftest", "-p", "no:cacheprovider", "-n", "1"]
    command = [sys.executable, "-m", "pytest", *options, tmp_path / "test_sample.py"]
    report = subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout
    failed = re.findall(r"^FAILED \S*::(\w+)", report, re.MULTILINE)
    assert failed == ["test_own_warning", "test_overflow", "test_surrogate"], report
    assert "3 passed" in report
    assert r"ValueError: a\udcff" in report
