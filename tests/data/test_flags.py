"""Flags: what raises each, what does not, and the results that carry them."""

import io
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from typer.testing import CliRunner

import jaxvol as jv
from jaxvol._util.flags import MEANINGS
from jaxvol.cli.main import app
from jaxvol.data import screening
from jaxvol_kernels import SimdEngine
from tests.checks import GARCH_PARAMS, garch_series

DATES = pd.bdate_range("2020-01-01", periods=800, name="date")
EXPECTED = {"clean": "", "dead": "ended", "stale": "zero_returns", "split": "jump", "tick": "jump"}


def dirty_panel():
    panel = pd.DataFrame({name: garch_series(1, 800) / 100 for name in EXPECTED}, DATES)
    panel.loc[DATES[700] :, "dead"] = np.nan
    panel.loc[DATES[300] : DATES[324], "stale"] = 0
    panel.loc[DATES[400], "split"] = np.log(1 / 4) + 0.03
    panel.loc[DATES[500:502], "tick"] = -0.3, 0.3
    return panel


def quietly(call, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jv.JaxvolWarning)
        return call(*arguments, **options)


@pytest.fixture(scope="module")
def fit():
    return quietly(jv.fit, dirty_panel(), "garch+t")


def test_a_batch_gives_one_warning_for_each_cause():
    panel = dirty_panel()
    with pytest.warns(jv.JaxvolWarning) as caught:
        jv.fit(pd.concat([panel.add_suffix(f"{i}") for i in range(20)], axis=1), "garch+t")
    messages = [str(each.message) for each in caught]
    assert [message.partition(" (")[0] for message in messages] == [
        "data: for 20 of 100 series",  # The return that ends the stale run is left out.
        "20 of 100 series are flagged 'ended'",
        "20 of 100 series are flagged 'zero_returns'",
        "40 of 100 series are flagged 'jump'",
    ]
    assert max(map(len, messages)) < 330
    assert {each.filename for each in caught} == {__file__}


def test_details_give_dates_and_sizes(fit):
    assert fit.flag_details.to_dict() == {
        "clean": "",
        "dead": "ended: last return on 2022-09-06",
        "stale": "zero_returns: 3% zeros, up to 25 in a row",
        "split": "jump: -1.36 on 2021-07-14",
        "tick": "jump: -0.3 on 2021-12-01",
    }


def test_flags_reach_every_result(fit, tmp_path):
    panel = dirty_panel()
    fit.save(tmp_path / "saved")
    compared = quietly(jv.compare, panel, ["constvar"], test_size=50, bds=False)
    found = {
        "fit": fit.flags,
        "table": fit.to_frame()["flags"],
        "one by one": pd.Series({name: fit[name].flags for name in fit}),
        "forecast": quietly(fit.forecast).flags,
        "loaded": jv.load(tmp_path / "saved").flags,
        "pickled": pickle.loads(pickle.dumps(fit)).flags,
        "filter": quietly(jv.filter, panel, "garch+t", fit.params).flags,
        "update": quietly(lambda: jv.fit(panel[:250], "garch+t").update(panel[250:])).flags,
        "select": quietly(jv.select, panel, ["garch+t"]).flags,
        "rolling": quietly(jv.rolling, panel, "garch+t", window=650, refit_every=200).flags,
        "compare": compared.flags["flags"].droplevel("model"),
        "qar": quietly(jv.qar.fit, panel).flags,
        "cusum": quietly(jv.breaks.cusum, panel)["flags"],
    }
    assert {key: each.to_dict() for key, each in found.items()} == dict.fromkeys(found, EXPECTED)
    assert list(fit.to_frame())[-4:-1] == ["flags", "flag_details", "at_bound"]


def test_summaries_explain_each_flag(fit):
    many, one = (" ".join(str(each.summary()).split()) for each in (fit, fit["split"]))
    assert all(MEANINGS[name] in many for name in ("ended", "zero_returns", "jump"))
    assert MEANINGS["jump"] in one
    assert "-1.36 on 2021-07-14" in one
    assert MEANINGS["jump"] not in " ".join(str(fit["clean"].summary()).split())


def test_a_name_cannot_command_the_terminal():
    name = "\x1b[2J\rACME"
    fit = quietly(jv.fit, dirty_panel().rename(columns={"split": name}), "garch+t")
    for text in (str(fit.summary()), str(fit[name].summary())):
        assert r"\x1b[2J\rACME" in text
        assert not {"\x1b", "\r"} & set(text)


@pytest.mark.parametrize(
    "command",
    [
        "fit -m garch+t",
        "forecast -m garch+t",
        "backtest -m garch+t --window 650 --refit-every 200",
        "compare -m garch+t -m gjr+t --test-size 50 --table best",
        "breaks",
        "qar",
    ],
)
def test_flags_reach_every_command(command, tmp_path):
    dirty_panel().to_csv(tmp_path / "returns.csv")
    result = quietly(CliRunner().invoke, app, [*command.split(), str(tmp_path / "returns.csv")])
    table = pd.read_csv(io.StringIO(result.stdout), keep_default_na=False)
    assert dict(zip(table["series"], table["flags"], strict=True)) == EXPECTED


def test_the_command_warns_of_a_confidence_level(tmp_path):
    dirty_panel()["clean"].to_csv(path := tmp_path / "returns.csv")
    result = CliRunner().invoke(app, ["forecast", str(path), "--level", "0.99"])
    assert result.exit_code == 0
    assert "tail probability" in result.stderr


def test_a_jump_among_new_rows_is_warned_of_once():
    returns = dirty_panel()["split"]
    with (
        pytest.warns(jv.FlagWarning, match="'jump'.*2021-07-14"),
        pytest.warns(jv.DataWarning, match="units"),  # One row cannot tell the two apart.
    ):
        updated = jv.fit(returns[:400]).update(returns[400:401])
    assert updated.update(returns[401:402]).flags == "jump"


def test_persistence_of_one_is_flagged_and_warned_of_unless_it_was_chosen():
    growing = garch_series() * np.exp(np.linspace(0, 4, 2000))
    with pytest.warns(jv.FlagWarning, match="flagged 'integrated'"):
        assert jv.fit(growing).flags == "integrated"
    with warnings.catch_warnings():
        warnings.simplefilter("error", jv.JaxvolWarning)
        assert jv.fit(growing, "igarch").flags == "integrated"
        assert jv.fit(growing, "ewma").flags == ""


def test_a_weekly_series_among_daily_ones_has_not_ended():
    panel = dirty_panel()[["clean"]]
    panel["weekly"] = panel["clean"].iloc[:-6:10]
    assert jv.fit(panel, "constvar").flags.tolist() == ["", ""]


@pytest.mark.parametrize("nu", [5, 8, 100])
def test_clean_data_raise_almost_no_flag(nu):
    returns = jv.simulate("garch+t", GARCH_PARAMS | {"nu": nu}, 2500, 500, seed=nu).returns
    assert (quietly(jv.fit, returns, "constvar").flags != "").mean() <= 0.002


def test_the_screening_agrees_with_pandas():
    panel = dirty_panel()
    panel.iloc[::17, 0] = np.nan
    found = screening.screen_returns(panel.to_numpy().T)
    assert_array_equal(found.nobs, panel.count())
    assert_array_equal(found.zeros, (panel == 0).sum())
    assert_array_equal(DATES[found.last_row.astype(int)], panel.apply(pd.Series.last_valid_index))
    centred = [column.dropna().to_numpy() - column.mean() for _, column in panel.items()]
    assert_allclose(found.autocorrelation, [e[1:] @ e[:-1] / (e @ e) for e in centred], rtol=1e-9)


def test_the_compiled_screening_equals_the_interpreted(monkeypatch):
    values = np.vstack([dirty_panel().to_numpy().T, np.full((2, 800), [[np.nan], [0.0]])])
    found = screening.screen_returns(values)
    monkeypatch.setattr(SimdEngine, "run", lambda _, x: x.routine(x.work, 0, len(x.rows)))
    assert_allclose(found, screening.screen_returns(values), rtol=1e-12)
