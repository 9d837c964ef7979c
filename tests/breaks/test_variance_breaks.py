import numpy as np
import pandas as pd
import pytest

import jaxvol as jv
from jaxvol.warnings import muted
from tests.oracles.designs import garch_returns

METHODS = ("it", "kappa1", "kl", "dpd")


def stepped(seed=0):
    innovations = np.random.default_rng(seed).standard_normal(1200)
    return pd.Series(innovations * np.repeat([1, 3, 1.2], 400), pd.date_range("2020", periods=1200))


def test_ibm(data_dir):
    returns = np.log(pd.read_csv(data_dir / "ibm_series_b.csv")["close"]).diff()
    with pytest.warns(jv.DataWarning, match="over-rejects"):
        row = jv.breaks.cusum(returns, "it", demean=False)
    assert row["statistic"] == pytest.approx(6.097, abs=5e-4)
    with muted():
        assert list(jv.breaks.icss(returns, "it", demean=False)["location"]) == [235, 279]


def test_dow_jones(data_dir):
    returns = jv.read_returns(data_dir / "djia_2001_2003.csv").squeeze()
    with pytest.warns(jv.DataWarning, match="volatility is persistent"):
        row = jv.breaks.cusum(returns, "kl", demean=False)
    assert row["statistic"] == pytest.approx(1.589, abs=5e-4)
    assert row["location"] == pd.Timestamp("2002-07-03")
    by_hand = jv.breaks.cusum(jv.fit(returns).std_residuals, "kl", lags=2, demean=False)
    assert jv.breaks.cusum(returns, "dpd")["statistic"] == pytest.approx(by_hand["statistic"], 1e-4)
    assert jv.breaks.icss(returns, "dpd").empty


def test_path_against_a_loop():
    returns = stepped().to_numpy()
    squares = (returns - returns.mean()) ** 2
    excess = squares - squares.mean()
    total = sum((1 - abs(j) / 4) * excess[abs(j) :] @ excess[: 1200 - abs(j)] for j in range(-3, 4))
    path = jv.breaks.cusum_path(returns, "kl", lags=3)
    np.testing.assert_allclose(path, excess.cumsum() / np.sqrt(total), atol=1e-10)


@pytest.mark.parametrize(("method", "published"), [("kappa1", 0.333), ("it", 0.64), ("kl", 0.045)])
def test_published_size(method, published):
    with muted():
        size = (jv.breaks.cusum(garch_returns(0.5, 0, 2000), method)["pvalue"] <= 0.05).mean()
    assert abs(size - published) < 3 * np.sqrt(published * (1 - published) * (1 / 1000 + 1 / 2000))


def test_simulated_size():
    table = jv.breaks.cusum(garch_returns(0.5, 0, 600), "dpd", n_boot=19)
    assert 0.03 <= (table["pvalue"] <= 0.05).mean() <= 0.07


@pytest.mark.parametrize("method", METHODS)
def test_gaps_units_and_bad_neighbours_change_nothing(method):
    good = pd.Series(garch_returns(0.2, 0, 1)[:, 0]).mask(lambda y: y.index % 7 == 0)
    bad = {"empty": np.nan, "short": good[:9], "flat": 0.1, "inf": good.fillna(np.inf)}
    panel = pd.DataFrame({**bad, "good": good * 1e-6})
    with muted():
        table, alone = jv.breaks.cusum(panel, method), jv.breaks.cusum(good.dropna(), method)
        path = jv.breaks.cusum_path(panel, method)
        assert set(jv.breaks.icss(panel, method)["series"]) <= {"good"}
        for rows in (0, 1):
            assert jv.breaks.cusum(panel[:rows], method)["pvalue"].isna().all()
    assert list(table["status"]) == ["too_short", "too_short", "constant", "non_finite", "ok"]
    assert table.iloc[:4, :3].isna().all(axis=None)
    assert list(table.loc["good"][:3]) == pytest.approx(list(alone[:3]), rel=1e-5)
    assert path["good"].abs().idxmax() == alone["location"]


def test_icss_finds_steps_and_keeps_its_limits():
    panel = pd.DataFrame({seed: stepped(seed) for seed in range(8)})
    with muted():
        found = jv.breaks.icss(panel, "kappa1", level=0.001)
        loose = jv.breaks.icss(panel, "it", level=0.9, max_breaks=5, min_distance=60)
    places = panel.index.get_indexer(found["location"]).reshape(8, 2)
    assert np.abs(places - [399, 799]).max() < 30
    assert loose.groupby("series").size().max() == 5
    assert jv.breaks.segments(panel, loose)["nobs"].min() >= 60


def test_breaks_remove_spurious_persistence():
    params = {"mu": 0, "omega": 0.4, "alpha[1]": 0.2, "beta[1]": 0.4}
    returns = jv.simulate("garch", params, 3000, seed=1).returns[0] * np.repeat([1, 3, 1.2], 1000)
    found = jv.breaks.icss(returns)
    table = jv.breaks.segments(returns, found)
    expected = [returns.loc[row.start : row.end].var(ddof=0) for row in table.itertuples()]
    np.testing.assert_allclose(table["variance"], expected)
    np.testing.assert_allclose(found["variance_after"], expected[1:])
    fits = jv.breaks.fit_segments(returns, found)
    assert fits.persistence["ignoring_breaks"] > 0.98
    assert fits.persistence["within_segments"] == pytest.approx(0.6, abs=0.15)
    dummies = jv.breaks.dummies(returns, found)
    assert list(dummies.sum()) == list(table["nobs"][1:])
    assert jv.fit(returns, variance_x=dummies).persistence < 0.7
    assert jv.breaks.dummies(returns.to_frame("a"), found[:0])["a"].shape == (3000, 0)


@pytest.mark.parametrize(
    "call", [{"method": "k"}, {"pvalue": "exact"}, {"lags": -1}, {"n_boot": 5}, {"level": 5}]
)
def test_malformed_calls_name_the_argument(call):
    with pytest.raises(ValueError, match=next(iter(call))):
        jv.breaks.icss(stepped(), **call)


def test_segments_inherit_their_series_fixed_values():
    panel = pd.DataFrame({"a": stepped(0), "empty": np.nan, "b": stepped(1)})
    found = pd.DataFrame({"series": ["a"], "location": [panel.index[399]]})
    with pytest.warns(jv.DataWarning, match="too_short") as caught:
        fits = jv.breaks.fit_segments(panel, found, fixed={"mu": [0.1, 0.0, 0.2]})
    assert len(caught) == 1
    np.testing.assert_allclose(fits.segments["mu"], [0.1, 0.1, np.nan, 0.2])
    assert list(fits.segments["nobs"]) == [400, 800, 0, 1200]


def test_segments_resume_from_a_checkpoint(tmp_path):
    panel = pd.DataFrame({"a": stepped(0)})
    found = pd.DataFrame({"series": ["a"], "location": [panel.index[399]]})
    expected = jv.breaks.fit_segments(panel, found).segments
    for _ in range(2):
        assert jv.breaks.fit_segments(panel, found, checkpoint=tmp_path).segments.equals(expected)
