"""The units that the reader notes on its frame, and what pandas may do to them."""

import pickle

import numpy as np
import pandas as pd
import pytest

import jaxvol as jv
from jaxvol.data.dataset import Dataset
from jaxvol.data.units import Units
from tests.io.examples import prices


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        (lambda r: r, Units(False, True)),
        (lambda r: r["B"].tail(5), Units(False, True)),
        (lambda r: r.stack(), Units(False, True)),
        (lambda r: r.clip(-0.03, 0.03), Units(False, True)),
        (lambda r: r.add_prefix("US "), Units(False, True)),
        (lambda r: 100 * r, Units(True, True)),
        (np.expm1, Units(False, False)),
        (lambda r: 100 * (np.exp(r[["B"]]) - 1), Units(True, False)),
        (lambda r: r / r.std(), Units()),
        (lambda r: 10 * r, Units()),
        (lambda r: pickle.loads(pickle.dumps(100 * r)), Units()),
    ],
)
def test_units_follow_what_is_done_to_the_returns(saved, change, expected):
    returns = jv.read_returns(saved(prices("A", "B").to_csv()))
    assert Dataset.of(change(returns)).units == expected


def test_units_notice_a_change_in_place(saved):
    returns = jv.read_returns(saved(prices("A", "B").to_csv()), percent=True)
    returns /= 100
    assert Dataset.of(returns).units == Units(False, True)


def test_the_note_does_not_stop_pandas_from_writing(saved, tmp_path):
    returns = jv.read_returns(saved(prices("A", "B").to_csv()))
    returns.to_parquet(tmp_path / "returns.parquet")
    assert pd.read_parquet(tmp_path / "returns.parquet").equals(returns)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("PERMNO,date,RET\n1,20240102,0.01\n1,20240103,-0.02\n", Units(False, False)),
        ("date,A\n2024-01-02,1%\n2024-01-03,-2%\n", Units(False, None)),
        ("date,A (%)\n2024-01-02,1\n2024-01-03,-2\n", Units(True, None)),
        ("date,log_return\n2024-01-02,0.01\n2024-01-03,-0.02\n", Units(None, True)),
        ("date,A\n2024-01-02,0.01\n2024-01-03,-0.02\n", Units()),
    ],
)
def test_files_of_returns_state_what_their_headings_and_signs_do(saved, content, expected):
    assert Dataset.of(jv.read_returns(saved(content))).units == expected


def test_an_update_in_other_units_is_refused(saved):
    returns = jv.read_returns(saved(prices("A", "B").to_csv()))
    with pytest.raises(ValueError, match="percent log returns, and the fit's are decimal"):
        jv.fit(returns[:-1], "constvar").update(100 * returns[-1:])
