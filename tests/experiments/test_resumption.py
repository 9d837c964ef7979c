"""Checkpoints whose replicates an earlier release drew with another generator."""

from functools import partial

import numpy as np
import pytest

import jaxvol as jv
from jaxvol.experiments import cells
from jaxvol.experiments import study as studies
from jaxvol.parallel.fingerprints import manifest
from tests.parallel.examples import DESIGN, TRUTH, Counting


def study(designs, estimator, **options):
    return jv.monte_carlo(designs, estimator, n_obs=100, replicates=8, seed=0, **options).results


def as_released(run, folder, chunks):
    """Leave so many chunks, of other draws and without the mark of the present generator."""
    drawn = cells.keys_from
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cells, "DRAWN_BY_PHILOX", "unread")
        patch.setattr(cells, "keys_from", lambda generators: drawn(generators) + 1)
        results = run(checkpoint=folder, chunk_size=4)
    for path in sorted(folder.glob("*.npz"))[chunks:]:
        path.unlink()
    return results


def quantile_at(setting):
    return lambda batch: batch.quantile(float(setting.read_text()))


def test_old_chunks_are_kept_and_new_ones_checked(tmp_path):
    (setting := tmp_path / "setting").write_text("0.05")
    run, folder = partial(study, DESIGN, quantile_at(setting)), tmp_path / "work"
    old, new = as_released(run, folder, 1)["value"], run()["value"]
    assert (old != new).all()
    with pytest.warns(jv.DataWarning, match="kept, but cannot be computed again"):
        found = run(checkpoint=folder)
    assert found["value"].tolist() == [*old[:4], *new[4:]]
    assert run(checkpoint=folder, executor=Counting(limit=0)).equals(found)
    setting.write_text("0.1")
    with pytest.raises(ValueError, match="when run again"):
        run(checkpoint=folder)


def test_a_design_that_is_a_function_is_still_checked(tmp_path):
    (setting := tmp_path / "setting").write_text("0.05")
    design = jv.Design(lambda rng, n_obs: np.sort(rng.random(n_obs)))
    run, folder = partial(study, design, quantile_at(setting)), tmp_path / "work"
    as_released(run, folder, 1)
    setting.write_text("0.1")
    with pytest.raises(ValueError, match="when run again"):
        run(checkpoint=folder)


def test_common_draws_are_doubted_only_if_cells_differ_in_their_old_chunks(tmp_path):
    designs = {"a": DESIGN, "b": jv.Design("garch", TRUTH | {"mu": 1})}
    run = partial(study, designs, "constvar", common_draws=True)
    old = as_released(run, tmp_path / "whole", 4)
    assert run(checkpoint=tmp_path / "whole").equals(old)
    as_released(run, tmp_path / "part", 3)
    with pytest.warns(jv.DataWarning, match="do not share their draws"):
        run(checkpoint=tmp_path / "part")


@pytest.mark.filterwarnings("ignore::jaxvol.DataWarning")
def test_a_study_in_which_lags_implied_kl_resumes_with_the_method_named(tmp_path):
    named, implied = (partial(jv.breaks.cusum, lags=3, **each) for each in ({"method": "kl"}, {}))
    with pytest.MonkeyPatch.context() as patch:
        # An earlier release ran this test, and wrote the digest of the call without the method.
        stated = manifest("monte_carlo", estimators=[{"test": implied}])
        patch.setattr(studies, "manifest", lambda *call, **x: manifest(*call, **x) | stated)
        expected = study(DESIGN, {"test": named}, checkpoint=tmp_path)
    found = study(DESIGN, {"test": named}, checkpoint=tmp_path, executor=Counting(limit=0))
    assert found.equals(expected)
