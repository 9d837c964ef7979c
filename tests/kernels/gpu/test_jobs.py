"""Whole jobs on the GPU engine, against simd."""

import pickle
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from typer.testing import CliRunner

import jaxvol as jv
from bench.gpu import agreement
from jaxvol.cli.main import app
from jaxvol_kernels.gpu import GpuEngine, devices, engine
from jaxvol_kernels.gpu.card import Card
from jaxvol_kernels.gpu.devices import Host
from jaxvol_kernels.gpu.nvrtc import compile_cubin
from tests.compiling import THOROUGH
from tests.kernels.gpu.fake_driver import count, on_fake_cards
from tests.models.test_own_models import Quadratic

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("on_the_host")]

MODEL = "garch+t"
# Between them they have cusps, regimes, inputs, two steps, and a filter that only XLA runs.
SOME_FAMILIES = ("egarch+ged", "mixture(2)", "realgarch+t", "parkinson", "window(20)")


@cache
def universe():
    table = jv.simulate(MODEL, agreement.TRUTH, 1000, 37, seed=3).returns
    table.iloc[:300, 2] = np.nan
    return table


def assert_same_fits(found, expected):
    assert (found.engine, expected.engine) == ("gpu", "simd")
    assert_array_equal(found.status, expected.status)
    assert_array_equal(found.flags, expected.flags)
    assert_allclose(found.loglik, expected.loglik, rtol=0, atol=1e-6)
    assert_allclose(found.params, expected.params, rtol=1e-4, atol=1e-6)
    assert_allclose(found.std_errors(), expected.std_errors(), rtol=1e-3)
    assert_allclose(found.volatility, expected.volatility, rtol=1e-4)


def assert_same_bits(found, expected):
    for name in ("params", "loglik", "volatility"):
        assert_array_equal(getattr(found, name), getattr(expected, name))
    assert_array_equal(found.std_errors(), expected.std_errors())


class Watched(Host):
    """Records what it compiles and copies. Its memory starts full of nonsense, as a card's may."""

    def __init__(self, **settings):
        super().__init__(**settings)
        self.uploads, self.downloads, self.launches = [], [], []

    def allocate(self, size):
        allocation = super().allocate(size)
        self.fill(allocation.address, 0x7B, size)
        return allocation

    def upload(self, address, array):
        self.uploads.append(array.size)
        super().upload(address, array)

    def download(self, address, array):
        self.downloads.append(array.size)
        super().download(address, array)

    def launch(self, kernel, block, threads):
        self.launches.append(threads)
        super().launch(kernel, block, threads)


@pytest.fixture
def use(monkeypatch):
    def use_device(device):
        monkeypatch.setattr(devices, "_HOST", device)
        return device

    return use_device


def test_a_fit_equals_simd_in_a_few_launches_and_one_upload(use, tmp_path):
    device, returns = use(Watched()), universe()
    found = jv.fit(returns, MODEL, engine="gpu")
    assert len(device.launches) <= 10
    assert [size for size in device.uploads if size > returns.size / 8] == [returns.size]
    assert sum(device.downloads) < returns.size / 4
    assert_same_fits(found, jv.fit(returns, MODEL, engine="simd"))
    found.save(tmp_path / "fit")
    assert_array_equal(jv.load(tmp_path / "fit").params, found.params)


def test_every_kernel_of_a_fit_compiles_for_cards(use, monkeypatch):
    pytest.importorskip("cuda.bindings")
    sources, device = [], use(Host())
    monkeypatch.setenv("JAXVOL_CACHE_DIR", "")
    monkeypatch.setattr(device, "compile", lambda x: sources.append(x) or Host.compile(device, x))
    jv.fit(universe(), "garch", engine="gpu").bootstrap(2, seed=1)
    assert len(sources) >= 8
    for source in sources:
        for architecture in (80, 90):
            assert compile_cubin(source, architecture).startswith(b"\x7fELF")


def test_a_small_memory_changes_no_bit(use):
    expected = jv.fit(universe(), MODEL, engine="gpu")
    use(Watched(memory=2**18))
    assert GpuEngine().capacity < universe().size / 4
    assert_same_bits(jv.fit(universe(), MODEL, engine="gpu"), expected)


def test_under_a_watchdog_searches_pause_and_change_no_bit(use, monkeypatch):
    expected = jv.fit(universe(), MODEL, engine="gpu")
    device = use(Watched(max_threads=16))
    jv.fit(universe(), MODEL, engine="gpu")
    unpaused = len(device.launches)
    monkeypatch.setattr(engine, "_ALLOWANCE", 1)
    found = jv.fit(universe(), MODEL, engine="gpu")
    assert len(device.launches) - unpaused > 1.5 * unpaused
    assert max(device.launches) == 16
    assert_same_bits(found, expected)


def test_stacks_in_global_memory_change_no_bit(use, monkeypatch):
    expected = jv.fit(universe(), MODEL, engine="gpu")
    use(Watched())
    monkeypatch.setattr(engine, "_MAX_LOCAL_WORDS", 0)
    assert_same_bits(jv.fit(universe(), MODEL, engine="gpu"), expected)


@pytest.mark.filterwarnings("ignore::jaxvol.JaxvolWarning")
@pytest.mark.parametrize("text", agreement.FAMILIES if THOROUGH else SOME_FAMILIES)
def test_a_family_equals_simd(text, use):
    use(Watched())
    assert "100% of the fits" in agreement.check_family(text, n_series=8)


@pytest.mark.filterwarnings("ignore::jaxvol.JaxvolWarning")
def test_studies_refits_bootstraps_and_forecasts_equal_simd(use):
    use(Watched())
    assert "within" in agreement.check_jobs()


def test_a_model_of_ones_own_with_a_regressor(use):
    use(Watched())
    model, x = jv.Model(Quadratic()), np.random.default_rng(0).normal(size=1000)
    returns = universe().iloc[:, :5]
    assert_same_fits(*(jv.fit(returns, model, x=x, engine=name) for name in ("gpu", "simd")))


def test_rolling_refits_and_their_forecasts_upload_no_window(use):
    device, returns = use(Watched()), universe().iloc[:, :2]
    refits = jv.rolling(returns, MODEL, window=900, engine="gpu")
    assert refits.volatility.count().sum() == 200
    assert max(device.uploads + device.downloads) < 200 * 900 / 10


@on_fake_cards(cards=2, memory=2**28)
def test_two_cards_share_a_fit_through_the_driver():
    returns = jv.simulate(MODEL, agreement.TRUTH, 1000, 520, seed=3).returns
    found = jv.fit(returns, MODEL, engine="gpu")
    used, launch = [], Card.launch
    Card.launch = lambda card, *rest: used.append(card.name) or launch(card, *rest)
    again = jv.fit(returns, MODEL, engine="gpu")
    assert used.count("cuda:0") == used.count("cuda:1") > 0
    assert_same_bits(again, found)
    assert_same_fits(found, jv.fit(returns, MODEL, engine="simd"))
    del found, again
    assert count("allocations") < 20  # Each stream keeps its cancel flag.


@on_fake_cards(launch_status=700)
def test_a_card_whose_kernels_fail_gives_way_to_the_cpu():
    with pytest.warns(jv.EngineWarning, match="self-check.*ILLEGAL_ADDRESS"):
        assert jv.fit(universe()[0], MODEL, engine="gpu").engine == "simd"


def test_the_devices_command_passes_a_sound_engine():
    result = CliRunner().invoke(app, ["devices"], catch_exceptions=False)
    assert result.exit_code == 0
    assert "Self-check: passed" in result.stdout
    assert "auto picks simd" in result.stdout
    assert pickle.loads(pickle.dumps(GpuEngine())).devices == GpuEngine().devices
