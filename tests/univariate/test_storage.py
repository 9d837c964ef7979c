"""Saved fits."""

import json
import zipfile
from datetime import timedelta, timezone

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal, assert_index_equal, assert_series_equal

import jaxvol as jv
from tests.univariate.examples import ragged_returns

RETURNS = ragged_returns(300)


@pytest.fixture
def path(tmp_path):
    jv.fit(RETURNS).save(tmp_path / "fit.jaxvol")
    return tmp_path / "fit.jaxvol"


def test_a_loaded_fit_is_the_saved_one_to_the_bit(path):
    x = pd.Series(np.sin(np.arange(300)), RETURNS.index, name="wave")
    settings = {"x": x, "fixed": {"nu": 6}, "variance_targeting": True, "init": "backcast"}
    with pytest.warns(jv.DataWarning, match="too_short"):
        fit = jv.fit(RETURNS[:280].assign(empty=np.nan), "ar(1)+gjr+t", **settings)
    fit = fit.update(RETURNS[280:290], x=x).update(RETURNS[290:], x=x)
    fit.save(path)
    loaded = jv.load(path)
    assert (loaded.model, loaded.init, loaded.engine) == (fit.model, "backcast", fit.engine)
    assert_series_equal(loaded.at_bound, fit.at_bound)
    assert_series_equal(loaded.bic, fit.bic, check_exact=True)
    for table in (
        lambda fit: fit.to_frame(),
        lambda fit: fit.cov("opg"),
        lambda fit: fit.volatility,
        lambda fit: fit.forecast(3, x=[1, 0, 1]).variance,
        lambda fit: fit.forecast(3, x=[1, 0, 1], method="bootstrap").quantile(0.05),
        lambda fit: fit[["whole", "late"]].refit().params,
    ):
        assert_frame_equal(table(loaded), table(fit), check_exact=True)


@pytest.mark.parametrize(
    "dates",
    [
        pd.RangeIndex(5, 305),
        pd.date_range("2020-03-01", periods=300, freq="h", tz="America/New_York", name="time"),
        pd.period_range("1990-01", periods=300, freq="M"),
        pd.Index(pd.date_range("2020-01-01", periods=300).date),
        pd.Index([f"day {i}" for i in range(300)]),
    ],
    ids=range(5),
)
@pytest.mark.parametrize(
    "names", [pd.Index([7, "=A1", 2.5]), pd.MultiIndex.from_product([["US"], ["a", "b", "c"]])]
)
def test_labels_survive(path, dates, names):
    jv.fit(pd.DataFrame(RETURNS.to_numpy(), dates, names)).save(path)
    volatility = jv.load(path).volatility
    assert_index_equal(volatility.index, dates)
    assert_index_equal(volatility.columns, names)


@pytest.mark.parametrize(
    "zone", ["dateutil/Europe/Paris", "dateutil/UTC", timezone(timedelta(hours=-3), "BRT")]
)
def test_a_zone_that_does_not_print_as_its_name_keeps_its_times(path, zone):
    try:
        dates = pd.date_range("2020-01-01", periods=300, tz=zone)
    except AttributeError:
        pytest.skip("this pandas cannot use the time zones of this dateutil")
    jv.fit(RETURNS.set_axis(dates)).save(path)
    loaded = jv.load(path).volatility.index
    assert [time.isoformat() for time in loaded] == [time.isoformat() for time in dates]


def test_one_series_stays_one_series(path):
    jv.fit(RETURNS["late"]).save(path)
    assert jv.load(path).params.name == "late"


def test_every_truncation_and_a_flipped_bit_are_noticed(path):
    whole = path.read_bytes()
    flipped = bytearray(whole)
    flipped[whole.index(b"returns.npy") + 500] ^= 1
    for damaged in [*(whole[:size] for size in range(4, len(whole), 997)), bytes(flipped)]:
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="cut short or damaged"):
            jv.load(path)


def test_foreign_and_newer_files_are_refused(path, tmp_path):
    np.savez(tmp_path / "other.npz", a=np.ones(2))
    RETURNS.to_pickle(tmp_path / "other.pkl")
    (tmp_path / "other.txt").touch()
    for foreign in tmp_path.glob("other.*"):
        with pytest.raises(ValueError, match="not a saved jaxvol fit"):
            jv.load(foreign)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("header.json", json.dumps({"format": "jaxvol fit", "version": 99}))
    with pytest.raises(ValueError, match=r"format version 99.*upgrade"):
        jv.load(path)


def test_a_failed_save_leaves_the_earlier_file(path, monkeypatch):
    before = path.read_bytes()

    def full_disk(*args, **kwargs):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(np.lib.format, "write_array", full_disk)
    with pytest.raises(OSError, match="No space left"):
        jv.fit(RETURNS, "gjr").save(path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]
