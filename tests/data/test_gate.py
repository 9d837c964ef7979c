"""Every public argument that takes a table, against every container and every defect."""

import inspect
import warnings
from importlib import import_module

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxvol as jv
from jaxvol.data.reader import read_table
from tests.data.containers import HARMLESS, LONG, WIDE, with_conflicting_row
from tests.data.entry_points import ENTRY_POINTS, EXEMPT, NOT_TABLES

each_entry_point = pytest.mark.parametrize("name", ENTRY_POINTS)


PASSED_ON = inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD


def public_objects():
    for namespace in ("jaxvol", "jaxvol.breaks", "jaxvol.qar", "jaxvol.realised", "jaxvol.risk"):
        module = import_module(namespace)
        yield from ((f"{namespace}.{name}", getattr(module, name)) for name in module.__all__)


def public_functions():
    for name, thing in public_objects():
        if not name.startswith("jaxvol.") or "models" in getattr(thing, "__module__", ""):
            continue
        name = name.removeprefix("jaxvol.")
        if inspect.isfunction(thing):
            yield name, thing
        elif inspect.isclass(thing):
            methods = inspect.getmembers(thing, inspect.isfunction)
            yield from ((f"{name}.{key}", each) for key, each in methods if key[0] != "_")


def test_no_public_argument_is_left_out():
    tables = set()
    for name, function in public_functions():
        for argument, parameter in inspect.signature(function).parameters.items():
            if argument == "settings":
                tables |= {
                    f"{name}({each})" for each in ("x", "variance_x", "high", "low", "realised")
                }
            elif parameter.kind not in PASSED_ON and "Any" in str(parameter.annotation):
                tables |= set() if argument in NOT_TABLES else {f"{name}({argument})"}
    assert tables == set(ENTRY_POINTS) | EXEMPT


def numbers(name, result):
    """Return what a result says, without its labels, which follow those given."""
    if name == "clip_outliers(data)" and not isinstance(result, np.ndarray):
        return read_table("result", result).values  # It keeps the rows as they were given.
    if isinstance(result, pd.Series | pd.DataFrame):
        table = pd.DataFrame(result).infer_objects()
        labels = [column for column in table if column in ("date", "start", "end", "location")]
        result = table.drop(columns=labels).select_dtypes(["number", bool])
    found = np.asarray(result, dtype=float)
    assert np.isfinite(found).any()
    return found


def outcome(name, given):
    """Return the numbers of a call, and the text of its warnings about data."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = ENTRY_POINTS[name].call(given)
    said = [str(each.message) for each in caught if each.category is jv.DataWarning]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jv.DataWarning)
        return numbers(name, result), set(said)


def containers(name):
    return WIDE | (LONG if ENTRY_POINTS[name].role in ("lead", "joined") else {})


def order_matters(name):
    """It does not for a table matched by label, a sample, or a result with the rows as given."""
    unordered = name in ("risk.fit_tail(losses)", "clip_outliers(data)")
    return ENTRY_POINTS[name].role in ("lead", "steps") and not unordered


@each_entry_point
def test_every_container_gives_the_same_result(name):
    entry = ENTRY_POINTS[name]
    expected, usual = outcome(name, entry.table)
    for container, convert in containers(name).items():
        found, said = outcome(name, convert(entry.table))
        assert_allclose(found, expected, rtol=1e-12, err_msg=container)
        assert said == usual, container


@each_entry_point
def test_rows_out_of_order_or_repeated_are_mended(name):
    entry = ENTRY_POINTS[name]
    expected, usual = outcome(name, entry.table)
    for defect, spoil in HARMLESS.items():
        if name == "risk.fit_tail(losses)" and defect == "a row twice":
            continue  # Two losses can share a day.
        for container, convert in containers(name).items():
            found, said = outcome(name, convert(spoil(entry.table)))
            assert_allclose(found, expected, rtol=1e-12, err_msg=f"{defect}, {container}")
            if defect == "a row twice" or order_matters(name):
                assert said - usual, f"{defect}, {container}"


@each_entry_point
def test_two_different_rows_for_one_date_are_named(name):
    entry = ENTRY_POINTS[name]
    date = entry.table.index[-1].strftime("%Y-?%m-?%d")
    for container, convert in containers(name).items():
        tolerated = name == "risk.fit_tail(losses)" and container in WIDE
        with pytest.warns(match=date) if tolerated else pytest.raises(ValueError, match=date):
            entry.call(convert(with_conflicting_row(entry.table)))


@pytest.mark.parametrize(
    "name", [key for key, entry in ENTRY_POINTS.items() if entry.role != "lead"]
)
def test_columns_are_matched_by_name(name):
    entry = ENTRY_POINTS[name]
    expected, _ = outcome(name, entry.table)
    for container, convert in containers(name).items():
        found, _ = outcome(name, convert(entry.table.iloc[:, ::-1]))
        # The table that defines the regressors also sets the order of their coefficients.
        if entry.role == "shared":
            found, expected = np.sort(found, axis=None), np.sort(expected, axis=None)
        assert_allclose(found, expected, rtol=1e-3, atol=1e-6, err_msg=container)
