"""Keeping other projects' deprecations from failing a test where pytest's filters do not reach."""

import os
import warnings

import pytest
from numpy.exceptions import VisibleDeprecationWarning

_BUILT_IN = DeprecationWarning, PendingDeprecationWarning, FutureWarning


def ignore_deprecations_everywhere():
    # Tests read the standard error of the processes that they start.
    filters = [os.environ.get("PYTHONWARNINGS"), *(f"ignore::{x.__name__}" for x in _BUILT_IN)]
    os.environ["PYTHONWARNINGS"] = ",".join(filter(None, filters))

    # `pytest.warns` overrides every filter, and tests count what it records.
    enter = pytest.WarningsRecorder.__enter__

    def enter_without_deprecations(recorder):
        entered = enter(recorder)
        for category in (*_BUILT_IN, VisibleDeprecationWarning):
            warnings.simplefilter("ignore", category)
        return entered

    pytest.WarningsRecorder.__enter__ = enter_without_deprecations
