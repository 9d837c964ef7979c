"""Working memory, running out of it, and how many programs are compiled."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxvol as jv
from jaxvol.estimation.likelihood import Likelihood
from jaxvol_kernels import Order, Panel, SimdEngine, XlaEngine
from jaxvol_kernels.xla import engine, tiles
from jaxvol_kernels.xla.tiles import current_devices
from tests.compiling import slow
from tests.kernels.recursions import OfRows, Smoother, smoother_batch

EXHAUSTED = "RESOURCE_EXHAUSTED: Out of memory while trying to allocate 1234 bytes."


def working_bytes(order, length):
    likelihood, devices = Likelihood(jv.Model.parse("zero+arch(1)"), "sample"), current_devices()
    loop = tiles.loop_shape_for(length, devices)
    spec = tiles.TileSpec(likelihood, order, loop, 2, 0, (2**22, 1), devices)
    return tiles.executable(spec, 256).memory_analysis().temp_size_in_bytes


def test_the_memory_of_totals_does_not_grow_with_length(as_accelerator):
    short, long = (working_bytes(Order.SCORES, length) for length in (2**10, 2**20))
    assert 0 < long <= short
    # Paths hold arrays over time, so they show that this measure can grow.
    assert working_bytes(None, 2**15) > 10 * working_bytes(None, 2**10)


@pytest.fixture
def small_card(monkeypatch):
    """Return a function that makes tiles beyond a width fail, and lists the widths tried."""
    monkeypatch.setattr(engine, "_max_lanes", {})

    def limit(most, error):
        tried = []

        def executable(spec, width):
            def launch(*arguments):
                tried.append(width)
                if width > most:
                    raise error
                return tiles.executable(spec, width)(*arguments)

            return launch

        monkeypatch.setattr(engine, "executable", executable)
        return tried

    return limit


@pytest.mark.parametrize("kind", [jax.errors.JaxRuntimeError, ValueError])
def test_a_tile_is_halved_until_it_fits_and_stays_so(small_card, kind):
    tried, batch = small_card(11, kind(EXHAUSTED)), smoother_batch(np.arange(19))
    expected = SimdEngine().totals(Smoother(), *batch, Order.VALUE).value
    for widths in ([32, 16, 8, 8, 4], [8, 8, 4]):
        tried.clear()
        found = XlaEngine(1).totals(Smoother(), *batch, Order.VALUE).value
        assert tried == widths
        assert_allclose(found, expected, rtol=1e-12)


def test_no_room_for_one_series_is_a_clear_error(small_card):
    tried = small_card(0, jax.errors.JaxRuntimeError(EXHAUSTED))
    with pytest.raises(MemoryError, match=r"even one series of 18 rows.*JAX_PLATFORMS=cpu"):
        XlaEngine(1).paths(Smoother(), *smoother_batch(np.arange(19)))
    assert tried == [32, 16, 8, 4, 2, 1]


def test_no_room_for_the_data_is_a_clear_error(monkeypatch):
    def refuse(*_):
        raise jax.errors.JaxRuntimeError(EXHAUSTED)

    monkeypatch.setattr(jax, "device_put", refuse)
    with pytest.raises(MemoryError, match="12 rows of data"):
        XlaEngine().paths(Smoother(), *smoother_batch([5, 7]))


def test_other_errors_are_not_retried(small_card):
    tried = small_card(0, jax.errors.JaxRuntimeError("INTERNAL: the driver has gone"))
    with pytest.raises(jax.errors.JaxRuntimeError, match="driver"):
        XlaEngine(1).paths(Smoother(), *smoother_batch(np.arange(19)))
    assert tried == [32]


@pytest.mark.parametrize("accelerator", [False, slow(True)])
def test_many_shapes_make_few_programs(accelerator, request):
    if accelerator:
        request.getfixturevalue("as_accelerator")
    traces, rng = [], np.random.default_rng(0)
    recursion = OfRows(lambda x: traces.append(None) or x)
    for count in [*range(1, 9), *rng.integers(9, 600, 22)]:
        lengths = rng.integers(1, 1537, count)
        lengths[0] = rng.integers(33, 1537)
        panel = Panel.packed(np.ones((lengths.sum(), 1)), lengths)
        found = XlaEngine(1).totals(recursion, np.empty((count, 0)), panel, Order.VALUE)
        assert (found.value == lengths).all()
    assert 2 <= len(traces) <= 4  # Two widths and two lengths.
