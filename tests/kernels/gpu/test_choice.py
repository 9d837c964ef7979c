"""When the GPU engine is chosen, and what happens if its card is absent or wrong."""

import pickle

import pytest
from typer.testing import CliRunner

import jaxvol as jv
from jaxvol.cli.main import app
from jaxvol.estimation import engines
from jaxvol.estimation.engines import self_check
from jaxvol_kernels import SimdEngine
from jaxvol_kernels.gpu import DEVICE_VARIABLE, devices
from jaxvol_kernels.gpu.devices import Host
from tests.checks import garch_series

pytestmark = pytest.mark.usefixtures("on_the_host")


class PretendCard(Host):
    name, is_cuda = "cuda:0", True


class BusyCard(PretendCard):
    def free_memory(self):
        raise RuntimeError("in use")

    def allocate(self, size):
        raise RuntimeError("in use")


class Skewed(SimdEngine):
    def paths(self, *arguments):
        found = super().paths(*arguments)
        return found._replace(outputs=1.001 * found.outputs)


class Broken(SimdEngine):
    def run(self, batch):
        raise RuntimeError("illegal address")


@pytest.fixture
def no_card(monkeypatch, on_the_host):
    monkeypatch.delenv(DEVICE_VARIABLE)
    monkeypatch.setattr(devices, "cards", tuple)


@pytest.fixture
def card(monkeypatch, on_the_host):
    monkeypatch.delenv(DEVICE_VARIABLE)
    monkeypatch.setattr(devices, "cards", lambda: (PretendCard(),))


@pytest.mark.usefixtures("no_card")
def test_without_a_card():
    with pytest.raises(ValueError, match=r"found no CUDA device.*engine=\"auto\""):
        jv.fit(garch_series(), "garch", engine="gpu")
    assert engines.resolve_engine("auto", 1, observations=1e15).name == "simd"
    result = CliRunner().invoke(app, ["devices"], catch_exceptions=False)
    assert (result.exit_code, "GPU: none" in result.stdout) == (0, True)


@pytest.mark.usefixtures("card")
def test_auto_takes_a_card_only_for_a_job_that_repays_compiling():
    limit = engines.OBSERVATIONS_PER_CORE
    chosen = [engines.resolve_engine("auto", 1, observations=n) for n in (limit - 1, limit)]
    assert [engine.name for engine in chosen] == ["simd", "gpu"]
    assert engines.resolve_engine("simd", 1, observations=limit).name == "simd"
    assert jv.fit(garch_series(), "garch").engine == "simd"


def test_auto_never_takes_the_host_for_a_card():
    assert engines.resolve_engine("auto", 1, observations=1e15).name == "simd"


def test_the_self_check_sees_a_small_error_and_a_crash():
    assert self_check(SimdEngine(1)) is None
    assert "volatilities differ" in self_check(Skewed())
    assert self_check(Broken()) == "RuntimeError: illegal address"


@pytest.mark.usefixtures("card")
def test_a_card_that_fails_its_self_check_is_not_used(monkeypatch):
    monkeypatch.setattr(devices, "cards", lambda: (BusyCard(),))
    with pytest.warns(jv.EngineWarning, match="failed its self-check: RuntimeError: in use"):
        assert jv.fit(garch_series(), "garch", engine="gpu").engine == "simd"


def test_a_worker_without_a_card_uses_its_cpu(request):
    sent = pickle.dumps(engines.resolve_engine("gpu", None))
    request.getfixturevalue("no_card")
    with pytest.warns(jv.EngineWarning, match="Using the CPU in this process"):
        assert pickle.loads(sent).name == "simd"
