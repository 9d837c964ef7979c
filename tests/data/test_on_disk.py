"""Data that stays on disk gives what the same data gives in memory."""

import json

import numpy as np
import pandas as pd
import pytest

import jaxvol as jv
from jaxvol.data import on_disk
from jaxvol.io.scanning import WideFile
from tests.checks import with_empty_text
from tests.parallel.examples import Counting, assert_identical, universe, with_warnings


@pytest.fixture(scope="module")
def returns():
    return universe(40, 400)


@pytest.fixture
def prices(returns):
    return 50 * np.exp(returns.cumsum() / 100)


@pytest.fixture
def reads(monkeypatch):
    """How many series each read of a Parquet file took."""
    counts, read = [], WideFile.read

    def counted(file, series):
        counts.append(len(series))
        return read(file, series)

    monkeypatch.setattr(WideFile, "read", counted)
    return counts


def as_in_memory(path, **options):
    fit = jv.fit(jv.scan_returns(path, **options), chunk_size=9)
    expected = jv.fit(jv.read_returns(path, **options))
    assert fit._data.on_disk is not None
    assert_identical([fit.to_frame(), fit.volatility], [expected.to_frame(), expected.volatility])


LAYOUTS = {
    "indexed": lambda table: table,
    "newest first": lambda table: table[::-1],
    "dates first": lambda table: table.reset_index(),
    "dates as text": lambda table: table.set_axis(table.index.strftime("%d/%m/%Y")),
    "dates as numbers": lambda table: table.set_axis(table.index.strftime("%Y%m%d").astype(int)),
    "zoned": lambda table: table.tz_localize("Asia/Tokyo"),
    "undated": lambda table: table.reset_index(drop=True),
}


@pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)
def test_a_file_fits_as_it_reads(layout, returns, prices, tmp_path):
    layout(returns).to_parquet(tmp_path / "returns.parquet", row_group_size=150)
    layout(prices).to_parquet(tmp_path / "prices.parquet")
    as_in_memory(tmp_path / "returns.parquet")
    as_in_memory(tmp_path / "prices.parquet", percent=True)


@pytest.mark.filterwarnings("ignore:.* flagged 'ended'")
def test_a_folder_is_joined_on_its_dates(returns, prices, tmp_path):
    returns.iloc[:300, :15].to_parquet(tmp_path / "a.parquet")
    prices.iloc[::2, 14:].to_parquet(tmp_path / "b.parquet")
    as_in_memory(tmp_path)
    assert {"a.parquet:S14", "b.parquet:S14"} < set(jv.fit(tmp_path))


def test_periods_can_be_stacked(prices, tmp_path):
    prices.to_parquet(whole := tmp_path / "whole.parquet")
    (folder := tmp_path / "years").mkdir()
    prices[150:].to_parquet(folder / "a.parquet")
    prices[:150].to_parquet(folder / "b.parquet")
    assert_identical([jv.fit(jv.scan_returns(folder, stack=True)).params], [jv.fit(whole).params])
    assert_identical([jv.fit(folder).params], [jv.fit(whole).params])
    pd.testing.assert_frame_equal(jv.read_returns(folder), jv.read_returns(whole))
    prices[149:151].to_parquet(folder / "c.parquet")
    with pytest.raises(ValueError, match=r"c\.parquet: the date .* earlier file"):
        jv.scan_returns(folder, stack=True)


def test_other_layouts_are_read_into_memory(prices, tmp_path):
    long = prices.rename_axis(columns="ticker").stack().rename("close").reset_index().dropna()
    bars = pd.DataFrame({"open": prices["S1"], "high": prices["S1"] + 1, "close": prices["S2"]})
    filtered = prices.reset_index().drop([5, 9])  # Its row numbers are stored, and are no series.
    for table, count in ((long, 40), (bars, 1), (filtered, 40)):
        table.to_parquet(path := tmp_path / "other.parquet")
        assert_identical([jv.scan_returns(path)], [jv.read_returns(path)])
        assert len(jv.fit(path)) == count


def test_only_a_chunk_is_read_at_a_time(returns, tmp_path, reads):
    returns.to_parquet(path := tmp_path / "returns.parquet")
    scan = jv.scan_returns(path, kind="returns")
    fit = jv.fit(scan, chunk_size=10)
    fit[fit.converged].to_frame(), fit.summary(), repr(fit)
    assert reads == [10] * 4
    assert (
        fit["S3"].volatility.dropna().to_dict()
        == jv.fit(returns["S3"]).volatility.dropna().to_dict()
    )
    assert set(reads[4:]) == {1}
    reads.clear()
    choice = jv.select(scan, ["garch", "ar(2)+garch"], chunk_size=10)
    assert reads == [10] * 8
    assert_identical([choice.table], [jv.select(returns, ["garch", "ar(2)+garch"]).table])


def test_workers_read_their_own_columns(returns, tmp_path):
    returns.to_parquet(path := tmp_path / "returns.parquet")
    by_file, by_value = Counting(), Counting()
    found = jv.fit(path, executor=by_file).params
    assert_identical([found], [jv.fit(returns, executor=by_value).params])
    assert sum(by_value.sizes) > 8 * returns.size > 5 * sum(by_file.sizes)


FEATURES = {
    "forecast": lambda fit: fit.forecast(3).volatility,
    "residuals": lambda fit: fit.std_residuals,
    "var": lambda fit: fit.value_at_risk(0.05, "empirical"),
    "backtest": lambda fit: fit.backtest(0.05),
    "diagnostics": lambda fit: fit.diagnostics(bds=False),
    "refit": lambda fit: fit.refit().params,
    "some": lambda fit: fit[["S9", "S2"]].volatility,
    "bootstrap": lambda fit: fit[["S9", "S2"]].bootstrap(5).conf_int(),
}


@pytest.mark.parametrize("feature", FEATURES.values(), ids=FEATURES)
def test_a_fit_on_disk_has_every_feature(feature, returns, tmp_path):
    returns.to_parquet(path := tmp_path / "returns.parquet")
    assert_identical([feature(jv.fit(path))], [feature(jv.fit(jv.read_returns(path)))])


def test_a_fit_on_disk_is_updated_and_saved_with_its_data(returns, tmp_path):
    returns[:390].to_parquet(path := tmp_path / "returns.parquet")
    expected = jv.fit(jv.read_returns(path)).update(returns[390:]).volatility
    assert_identical([jv.fit(path).update(returns[390:]).volatility], [expected])
    jv.fit(path).save(tmp_path / "fit.jaxvol")
    path.unlink()
    assert_identical(
        [jv.load(tmp_path / "fit.jaxvol").update(returns[390:]).volatility], [expected]
    )


def test_quality_flags_of_prices_are_summed_up_over_chunks(prices, tmp_path):
    prices.loc["2016":, ["S1", "S31"]] /= 2
    prices.iloc[200, [2, 32]] = -1.0
    prices.to_parquet(path := tmp_path / "prices.parquet")
    _, (missing, _, *flags) = with_warnings(lambda: jv.fit(jv.read_returns(path)))
    assert with_warnings(lambda: jv.fit(path, chunk_size=8))[1] == [missing, *flags]
    assert "2 prices are zero or less" in missing
    assert "flagged 'jump' (S1: -0.686 on 2016-01-01; S31" in flags[0]


def test_a_changed_or_damaged_file_is_refused(returns, tmp_path):
    returns.to_parquet(path := tmp_path / "returns.parquet")
    fit = jv.fit(path, checkpoint=tmp_path / "kept")
    with pytest.raises(ValueError, match="this is an input file"):
        jv.fit(path, output=path)
    (2 * returns[1:]).to_parquet(path)
    with pytest.raises(ValueError, match="has changed since"):
        fit.forecast()
    with pytest.raises(ValueError, match="differs in: data"):
        jv.fit(path, checkpoint=tmp_path / "kept")
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(ValueError, match="cut short or damaged"):
        jv.fit(path)


@pytest.mark.parametrize(("order", "mode"), [("C", "r"), ("F", "r+"), ("C", "c")])
def test_a_mapped_array_is_not_copied(order, mode, returns, tmp_path, monkeypatch):
    monkeypatch.setattr(on_disk, "SMALLEST_MAPPED", 0)
    monkeypatch.setattr(on_disk, "_BYTES_PER_READ", 10_000)
    values = np.array(returns, np.float32, order=order)
    np.save(tmp_path / "returns.npy", values)
    mapped = np.load(tmp_path / "returns.npy", mmap_mode=mode)
    if mode != "r":
        mapped[300] = values[300] = 4.0
    fit = jv.fit(mapped, chunk_size=9, executor=Counting(), checkpoint=tmp_path / "kept")
    assert fit._data.on_disk is not None
    expected = jv.fit(values)
    assert_identical([fit.params, fit.volatility], [expected.params, expected.volatility])


@pytest.mark.parametrize("suffix", ["csv", "parquet", "json", "xlsx"])
def test_results_written_by_chunks_are_the_whole_table(suffix, returns, tmp_path):
    fit = jv.fit(returns, output=(path := tmp_path / f"fits.{suffix}"), chunk_size=9)
    readers = {
        "csv": pd.read_csv,
        "parquet": pd.read_parquet,
        "json": lambda path: pd.DataFrame(json.loads(path.read_text())),
        "xlsx": pd.read_excel,
    }
    expected = fit.to_frame().reset_index(drop=True)
    pd.testing.assert_frame_equal(with_empty_text(readers[suffix](path)), expected, rtol=1e-12)


def test_a_file_that_is_read_whole_is_not_overwritten_either(prices, tmp_path):
    long = prices.iloc[:, :2].rename_axis(index="date", columns="ticker").stack().rename("close")
    long.reset_index().to_parquet(path := tmp_path / "long.parquet")
    before = path.read_bytes()
    with pytest.raises(ValueError, match="this is an input file"):
        jv.fit(path, output=path)
    assert path.read_bytes() == before
