"""Whole jobs on the GPU engine, against simd."""

import pickle
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from typer.testing import CliRunner

import jaxvol as jv
from jaxvol.cli.main import app
from jaxvol_kernels.gpu import DEVICE_VARIABLE, GpuEngine, devices, engine
from tests.models.test_own_models import Quadratic

pytestmark = pytest.mark.slow

MODEL, TRUTH = "garch+t", {"mu": 0.03, "omega": 0.1, "alpha[1]": 0.12, "beta[1]": 0.8, "nu": 6}


@pytest.fixture(scope="module")
def returns():
    table = jv.simulate(MODEL, TRUTH, 1000, 9, seed=3).returns
    table.iloc[:300, 2] = np.nan
    return table


def assert_same_fits(found, expected):
    assert (found.engine, expected.engine) == ("gpu", "simd")
    assert_array_equal(found.status, expected.status)
    assert_allclose(found.loglik, expected.loglik, rtol=0, atol=1e-6)
    assert_allclose(found.params, expected.params, rtol=1e-4, atol=1e-6)
    assert_allclose(found.std_errors(), expected.std_errors(), rtol=1e-3)
    assert_allclose(found.volatility, expected.volatility, rtol=1e-4)


def test_a_fit_equals_simd_and_its_search_compiles_for_cards(returns, monkeypatch, tmp_path):
    searches, kernel_for = [], engine._routine_kernel

    def recorded(routine, *rest):
        if routine.__name__ == "_search":
            searches.append(kernel_for(routine, *rest))
        return kernel_for(routine, *rest)

    monkeypatch.setattr(engine, "_routine_kernel", recorded)
    found, expected = (jv.fit(returns, MODEL, engine=x) for x in ("gpu", "simd"))
    assert_same_fits(found, expected)
    for architecture in (80, 90):
        code = devices.compile_for(searches[0], architecture, tmp_path / str(architecture))
        assert code.read_bytes().startswith(b"\x7fELF")
    found.save(tmp_path / "fit")
    assert_array_equal(jv.load(tmp_path / "fit").params, found.params)


def test_two_devices_and_a_small_memory_change_no_bit(returns, monkeypatch):
    expected = jv.fit(returns, MODEL, engine="gpu")
    monkeypatch.setenv(DEVICE_VARIABLE, "cpu,cpu")
    monkeypatch.setattr(devices, "_BYTES_OF_THE_HOST", 2**19)
    assert GpuEngine().capacity < returns.size / 2
    found = jv.fit(returns, MODEL, engine="gpu")
    for name in ("params", "loglik", "volatility"):
        assert_array_equal(getattr(found, name), getattr(expected, name))


def test_a_model_of_ones_own(returns):
    model = jv.Model(Quadratic())
    assert_same_fits(*(jv.fit(returns, model, engine=x) for x in ("gpu", "simd")))


def test_rolling_refits(returns):
    found, expected = (
        jv.rolling(returns.iloc[:, :2], MODEL, window=900, refit_every=25, engine=x)
        for x in ("gpu", "simd")
    )
    assert_allclose(found.value_at_risk(0.01), expected.value_at_risk(0.01), rtol=1e-4)


def test_a_bootstrap_and_a_study(returns):
    found, expected = (
        jv.fit(returns[0], MODEL, engine=x).bootstrap(20, seed=1).std_errors()
        for x in ("gpu", "simd")
    )
    assert_allclose(found, expected, rtol=1e-2)
    study = partial(jv.monte_carlo, jv.Design(MODEL, TRUTH), MODEL, n_obs=1000, replicates=20)
    found, expected = (study(seed=1, engine=x).summary() for x in ("gpu", "simd"))
    assert_allclose(found.select_dtypes("number"), expected.select_dtypes("number"), 1e-3, 1e-6)


def test_the_devices_command_passes_a_sound_engine():
    result = CliRunner().invoke(app, ["devices"], catch_exceptions=False)
    assert result.exit_code == 0
    assert "Self-check: passed" in result.stdout
    assert "auto picks simd" in result.stdout
    assert pickle.loads(pickle.dumps(GpuEngine())).devices == GpuEngine().devices
