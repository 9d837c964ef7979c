"""Interrupted work resumes, and only the same work."""

import json
import shutil
from functools import partial

import numpy as np
import optax
import pytest

import jaxvol as jv
from jaxvol.parallel.fingerprints import fingerprint
from tests.parallel.examples import CALLS, DESIGN, TRUTH, Counting, assert_identical


def chunks_in(folder):
    return sorted(folder.glob("*.npz"))


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_work_resumes_without_redoing_finished_chunks(call, returns, tmp_path):
    whole, resumed = Counting(), Counting()
    expected = call(returns, executor=whole, chunk_size=8)
    with pytest.raises(KeyboardInterrupt):
        call(returns, executor=Counting(limit=3), chunk_size=8, checkpoint=tmp_path)
    finished = len(chunks_in(tmp_path))
    assert 0 < finished < len(whole.sizes)
    assert_identical(call(returns, executor=resumed, chunk_size=8, checkpoint=tmp_path), expected)
    assert len(resumed.sizes) == len(whole.sizes) - finished
    assert_identical(call(returns, executor=Counting(limit=0), checkpoint=tmp_path), expected)


def test_damaged_chunks_are_redone_at_any_chunk_size(returns, tmp_path):
    expected = CALLS["fit"](returns, chunk_size=8, checkpoint=tmp_path)
    cut, flipped, misplaced, source, _ = chunks_in(tmp_path)
    cut.write_bytes(cut.read_bytes()[:500])
    content = bytearray(flipped.read_bytes())
    content[len(content) // 3] ^= 1
    flipped.write_bytes(content)
    shutil.copy(source, misplaced)
    redone = Counting()
    found = CALLS["fit"](returns, chunk_size=4, checkpoint=tmp_path, executor=redone)
    assert_identical(found, expected)
    assert len(redone.sizes) == 6


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"model": "gjr"}, "model"),
        ({"init": "backcast"}, "init"),
        ({"constraints": "positive"}, "constraints"),
        ({"fixed": {"mu": 0.0}}, "fixed"),
        ({"variance_targeting": True}, "variance_targeting"),
        ({"start": {"mu": 0.0}}, "start"),
        ({"solver": "lbfgs"}, "solver"),
        ({"x": np.arange(400.0)}, "x or"),
    ],
)
def test_other_settings_are_refused(change, named, returns, tmp_path):
    jv.fit(returns, checkpoint=tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(ValueError, match=f"other work, which differs in: .*{named}"):
        jv.fit(returns, checkpoint=tmp_path, **change)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_other_data_and_other_calls_are_refused(returns, tmp_path):
    jv.fit(returns, checkpoint=tmp_path)
    nudged = returns.copy()
    nudged.iloc[217, 23] += 1e-12
    for other in (nudged, returns.rename(columns={"S5": "X"}), returns.shift(freq="D")):
        with pytest.raises(ValueError, match=r"differs in: data\."):
            jv.fit(other, checkpoint=tmp_path)
    with pytest.raises(ValueError, match=r"differs in: call\."):
        jv.rolling(returns, window=390, checkpoint=tmp_path)


def test_another_study_is_refused(tmp_path):
    def trimmed(share):
        return {"quantile": lambda batch: batch.quantile(share)}

    study = partial(jv.monte_carlo, n_obs=50, replicates=5, seed=0, checkpoint=tmp_path)
    study(DESIGN, trimmed(0.1))
    study(jv.Design("garch", dict(TRUTH)), trimmed(0.1), executor=Counting(limit=0))
    for arguments, options, named in [
        ((DESIGN, trimmed(0.2)), {}, "estimators"),
        ((DESIGN, {"quantile": lambda batch: batch.mean()}), {}, "estimators"),
        ((jv.Design("garch", TRUTH | {"mu": 1}), trimmed(0.1)), {}, "designs"),
        ((DESIGN, trimmed(0.1)), {"seed": 1}, "seed"),
    ]:
        with pytest.raises(ValueError, match=rf"differs in: {named}\."):
            study(*arguments, **options)


def test_fingerprints_see_into_library_objects():
    from scipy.stats import t

    for make in (optax.adam, t, lambda x: t(x).ppf, lambda x: partial(jv.fit, threads=x)):
        assert fingerprint(make(3)) == fingerprint(make(3)) != fingerprint(make(4))


def test_folders_that_are_not_checkpoints_are_left_alone(returns, tmp_path):
    (notes := tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(ValueError, match="holds other files"):
        jv.fit(returns, checkpoint=tmp_path)
    with pytest.raises(ValueError, match="this is a file"):
        jv.fit(returns, checkpoint=notes)
    (manifest := tmp_path / "manifest.json").write_text("{")
    with pytest.raises(ValueError, match="not a checkpoint's"):
        jv.fit(returns, checkpoint=tmp_path)
    manifest.write_text(json.dumps({"format": "jaxvol checkpoint", "version": 99, "work": {}}))
    with pytest.raises(ValueError, match="newer jaxvol"):
        jv.fit(returns, checkpoint=tmp_path)
