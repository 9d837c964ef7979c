"""The three simulated studies, on few replicates."""

import pytest

from jaxvol.cli.study import _readable
from jaxvol.studies import cusum, intervals, qar
from jaxvol.studies.harness import with_published


def compared(tables):
    return {
        table.name: table.frame.dropna(subset="published")
        for table in tables
        if "published" in table.frame
    }


@pytest.mark.slow
def test_intervals():
    tables = compared(intervals.run(100))
    differs = tables["laws"]["point"].round(3) != tables["laws"]["published"]
    # The thesis prints 2.325 for the normal's 2.326.
    assert differs[differs].index.tolist() == [("normal", 0.99)]
    assert len(tables["estimates"]) == len(tables["misses"]) == 12
    assert all(tables[name]["z"].abs().max() < 3 for name in ("estimates", "misses"))


@pytest.fixture(scope="module")
def rates():
    return cusum.run(100)


def test_cusum_sizes_match_the_thesis(rates):
    sizes = compared(rates)["size"]
    assert len(sizes) == 40
    # The thesis's dpd has another kernel.
    z = sizes["z"].drop("dpd", level="estimator")
    assert z.abs().max() < 3
    # A rate of 0 is within 3 standard errors of 5% in one design, but not over all ten.
    assert (z.groupby("estimator").sum() / 10**0.5).abs().max() < 3
    assert 0.02 < sizes["5%"].xs("dpd", level="estimator").mean() < 0.06


def test_cusum_powers_match_a_separate_simulation_and_are_shown_beside_the_thesis(rates):
    _, power = rates
    separate = {0.33: (0.76, 0.90, 0.26), 0.5: (0.86, 0.91, 0.50), 0.77: (0.70, 0.74, 0.41)}
    figures = {
        (f"alpha 0.1 to 0.5 at {at}", test): figure
        for at, row in separate.items()
        for test, figure in zip(("kappa1", "it", "kl"), row, strict=True)
    }
    z = with_published(power.frame.assign(replicates=100), "5%", figures, 8000, rate=True)["z"]
    assert z.count() == 9
    assert z.abs().max() < 3
    assert power.frame["published"].count() == 96
    assert power.brief.loc["alpha 0.1 to 0.5 at 0.33", "kl"].endswith("(0.065)")
    assert power.brief.loc["t(5), alpha 0.5 to 0.9 at 0.5", "it"].endswith("(0.912)")
    assert power.brief.loc["alpha 0.9, mean up 0.25", "dpd"].endswith("(0.015)")
    found = power.frame["5%"]
    assert min(found["sd up 0.5", "dpd"], found["sd up 1.0", "dpd"]) > 0.95
    assert found["sd up 1.0", "dpd_garch"] < 0.5
    assert found["mean up 1.0", "kappa1"] > 0.95


@pytest.mark.slow
def test_qar(monkeypatch):
    monkeypatch.setattr(qar, "_LENGTHS", (1000,))
    tables = qar.run(15)
    estimates = compared(tables)["estimates"]
    assert len(estimates) == 28
    assert (estimates["mean"] - estimates["published"]).abs().median() < 0.01
    assert estimates.loc[(11, 1000, "ar[1]@0.2"), "truth"] == pytest.approx(0.7)
    assert tables[2].frame.loc[12, 1000] == 1
    published = tables[1].frame["published 5%"].dropna()
    assert published.index.unique("estimator").tolist() == ["khmaladze"]
    assert published[13, 1000, "khmaladze"] == pytest.approx(0.402)
    assert "".join(map(_readable, tables)).count("\n") < 65
