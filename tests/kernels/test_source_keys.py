"""A key must change with anything that could change the code, or else not exist."""

import os
import time
from dataclasses import dataclass

import jaxvol as jv
from jaxvol.estimation import likelihood
from jaxvol.estimation.likelihood import Likelihood
from jaxvol_kernels import source_keys
from jaxvol_kernels.source_keys import source_key


def key_of(model="garch", init="sample"):
    return source_key(Likelihood(jv.Model.parse(model) if isinstance(model, str) else model, init))


def test_models_and_settings_have_keys_of_their_own():
    keys = [key_of(x) for x in ("garch", "gjr", "garch(2,1)", "garch+t", "ewma(0.9)", "ewma(0.91)")]
    assert len({*keys, key_of(init="backcast"), None}) == len(keys) + 2
    assert key_of() == keys[0]


def test_a_users_subclass_has_no_key():
    @dataclass(frozen=True)
    class Own(jv.GARCH): ...

    assert key_of(jv.Model(Own((1,), (1,)))) is None


def test_patched_code_is_never_served_from_the_cache(monkeypatch):
    before = key_of()
    monkeypatch.setattr(likelihood, "_BACKCAST_DECAY", 0.9)
    assert key_of() not in (before, None)
    monkeypatch.setattr(jv.GARCH, "update", lambda *_: 1.0, raising=False)
    assert key_of() is None


def test_an_edit_changes_the_stamp_and_one_since_the_import_leaves_none(tmp_path):
    stamps = []
    for text in ("x = 1", "x = 2"):
        (path := tmp_path / "module.py").write_text(text)
        os.utime(path, (0, 0))
        stamps.append(source_keys._stamp.__wrapped__(str(tmp_path), time.time() + 5))
    assert len({*stamps, None}) == 3
    assert source_keys._stamp.__wrapped__(str(tmp_path), time.time() - 5) is None
