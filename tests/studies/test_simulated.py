"""The three simulated studies, on few replicates."""

import pytest

from jaxvol.studies import cusum, intervals, qar


def compared(tables):
    return {
        table.name: table.frame.dropna(subset="published")
        for table in tables
        if "published" in table.frame
    }


@pytest.mark.slow
def test_intervals():
    tables = compared(intervals.run(100))
    assert (tables["laws"]["point"].round(3) == tables["laws"]["published"]).all()
    assert len(tables["estimates"]) == len(tables["misses"]) == 12
    assert all(tables[name]["z"].abs().max() < 3 for name in ("estimates", "misses"))


def test_cusum_sizes_and_powers_match_their_references():
    results = cusum.run(100)
    tables = compared(results)
    assert (len(tables["size"]), len(tables["power"])) == (30, 9)
    assert all(table["z"].abs().max() < 3 for table in tables.values())
    # A rate of 0 is within 3 standard errors of 5% in one design, but not over all ten.
    pooled = tables["size"].groupby("estimator")["z"].sum() / 10**0.5
    assert pooled.abs().max() < 3
    size, power = (result.frame["5%"].xs("dpd", level="estimator") for result in results)
    assert 0.005 < size.mean() < 0.05
    # The fitted GARCH absorbs much of a break, so this power is low.
    assert power["sd up 1.0"] > 0.15


@pytest.mark.slow
def test_qar(monkeypatch):
    monkeypatch.setattr(qar, "_LENGTHS", (1000,))
    tables = qar.run(15)
    estimates = compared(tables)["estimates"]
    assert len(estimates) == 28
    assert (estimates["mean"] - estimates["published"]).abs().median() < 0.01
    assert estimates.loc[(11, 1000, "ar[1]@0.2"), "truth"] == pytest.approx(0.7)
    assert tables[1].frame.loc[(12, 1000, "score"), "5%"] == 1
