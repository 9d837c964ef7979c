"""What a release stored still opens, and resumes without being computed again."""

import io
import json
import shutil
from importlib.metadata import version

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import jaxvol as jv
from jaxvol.estimation.estimator import Estimator
from jaxvol.parallel import checkpoints
from jaxvol.univariate import storage
from tests.compatibility.stored import CHECKPOINTS, OWN_MODEL, SAMPLES, contents
from tests.compiling import slow
from tests.parallel.examples import Counting

COMPILED_BY_XLA = ("lbfgs",)


def saved_fits(name):
    """Read the first chunk of a study's sample: a row for each replicate and parameter."""
    with np.load(SAMPLES / "checkpoints-1" / name / "0-0-2.npz") as saved:
        layout = json.loads(saved["layout"].tobytes())["result"]["list"][0]["dict"]
        values, errors = (saved[layout[each]["array"]] for each in ("values", "errors"))
    status = np.repeat(layout["status"]["objects"], values.shape[1])
    return pd.DataFrame({"value": values.ravel(), "std_error": errors.ravel(), "status": status})


@pytest.mark.filterwarnings("ignore::jaxvol.RegimeWarning")
@pytest.mark.parametrize("name", [slow(n) if n in COMPILED_BY_XLA else n for n in CHECKPOINTS])
def test_checkpoints_of_format_version_1_resume(name, tmp_path):
    folder = shutil.copytree(SAMPLES / "checkpoints-1" / name, tmp_path / name)
    if name == "lbfgs" and (folder / ".optax").read_text() != version("optax"):
        pytest.skip("the sample's digest of the optimiser is that of another version of optax")
    missing, computed = len(list(folder.glob("*.npz"))), Counting()
    found = CHECKPOINTS[name](checkpoint=folder, executor=computed, chunk_size=2)
    # That sample holds results of a default test that has changed, so none of it may be mixed in.
    assert len(computed.sizes) == missing * (1 + (name == "monte_carlo_objects")) > 0
    expected = CHECKPOINTS[name]()
    if name == "monte_carlo":  # Its first two replicates came from another generator.
        expected.loc[expected["replicate"] < 2, ["value", "std_error", "status"]] = saved_fits(name)
    assert_frame_equal(found, expected, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("name", ["integrated", "regimes", "ranges", "own_model"])
def test_fits_of_format_version_1_open_whole(name):
    path = SAMPLES / "fits-1" / f"{name}.jaxvol"
    fit = jv.load(path, model=OWN_MODEL if name == "own_model" else None)
    found = pd.read_csv(io.StringIO(contents(fit).to_csv(index=False)))
    expected = pd.read_csv(path.with_suffix(".csv"))
    # Flags may be added, but none is lost.
    for now, then in zip(found["flags"], expected.pop("flags"), strict=True):
        assert pd.isna(then) or then in now
    if name == "own_model":  # Its second step was simulated, from other draws.
        assert_allclose(found["forecast 2"], expected.pop("forecast 2"), rtol=0.01)
    assert_frame_equal(found[expected.columns], expected, rtol=1e-10, atol=0)


def test_a_fit_of_format_version_1_with_regressors_opens():
    fit = jv.load(SAMPLES / "fits-1" / "regressors.jaxvol")
    expected = json.loads((SAMPLES / "fits-1" / "regressors.json").read_text())
    assert list(fit.status) == expected["status"]
    assert list(fit.at_bound) == expected["at_bound"]
    assert_allclose(fit.std_errors(), np.array(expected["std_errors"], float), rtol=1e-12)
    forecast = fit.forecast(2, x=[1, 0])
    # The release scaled the first step's distribution to the second.
    first, second = np.array(expected["quantile"], float).T
    assert_allclose(forecast.quantile(0.05)[1], first, rtol=1e-10)
    assert_allclose(forecast.quantile(0.05)[2], second, rtol=0.02)


@pytest.mark.parametrize("name", ["fits-2/thin", "fits-3/realised"])
def test_fits_of_later_format_versions_open_whole(name):
    path = SAMPLES / f"{name}.jaxvol"
    found = pd.read_csv(io.StringIO(contents(jv.load(path)).to_csv(index=False)))
    expected = pd.read_csv(path.with_suffix(".csv"))
    assert_frame_equal(found[expected.columns], expected, rtol=1e-10, atol=0)


def test_a_saved_bound_survives_a_change_of_its_wording(monkeypatch, tmp_path):
    renamed = property(lambda estimator: ("a new wording",))
    monkeypatch.setattr(Estimator, "bound_names", renamed)
    fit = jv.load(SAMPLES / "fits-1" / "integrated.jaxvol")
    fit[["A", "C"]].update(np.ones((1, 2))).save(tmp_path / "again.jaxvol")
    assert list(jv.load(tmp_path / "again.jaxvol").at_bound) == ["persistence = 1"] * 2


def test_every_format_version_has_samples():
    for kind, module in (("fits", storage), ("checkpoints", checkpoints)):
        for number in range(1, module.FORMAT_VERSION + 1):
            assert any((SAMPLES / f"{kind}-{number}").iterdir())


def test_a_saved_covariance_opens():
    model = jv.load(SAMPLES / "covariances-1" / "adcc.jaxvol")
    expected = pd.read_csv(SAMPLES / "covariances-1" / "adcc.csv", index_col=0)
    pd.testing.assert_frame_equal(model.covariance(5), expected, rtol=1e-9, atol=0)
    assert list(model.excluded.index) == ["flat"]
