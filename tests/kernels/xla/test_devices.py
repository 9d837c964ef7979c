"""Several devices, what is sent to them, and how much they are given."""

import gc
import os
import pickle
import subprocess
import sys
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxvol as jv
from jaxvol_kernels import Order, SimdEngine, XlaEngine
from jaxvol_kernels.threads import as_worker
from jaxvol_kernels.xla import engine, tiles
from tests.checks import garch_series
from tests.compiling import slow
from tests.kernels.recursions import OfRows, Smoother, smoother_batch

SMOOTHER = Smoother()


def values(params, panel, xla=None):
    return (xla or XlaEngine()).totals(SMOOTHER, params, panel, Order.VALUE).value


@pytest.mark.parametrize("check", ["passes", slow("fits")])
def test_three_devices_equal_one_and_simd(check):
    flags = os.environ.get("XLA_FLAGS", "") + " --xla_force_host_platform_device_count=3"
    finished = subprocess.run(
        [sys.executable, "-m", "tests.kernels.xla.on_three_devices", check],
        env=os.environ | {"XLA_FLAGS": flags, "JAX_PLATFORMS": "cpu"},
        cwd=Path(__file__).parents[3],
        capture_output=True,
        text=True,
        timeout=900,
    )
    assert finished.returncode == 0, finished.stderr


def test_an_accelerators_blocks_and_unrolled_loops_equal_simd(as_accelerator, launches):
    batch = smoother_batch([700, 0, 256, 257, 3, 1024])
    found, expected = (
        (*each.totals(SMOOTHER, *batch, Order.SCORES), *each.paths(SMOOTHER, *batch))
        for each in (XlaEngine(), SimdEngine())
    )
    assert all(spec.loop.unroll > 1 and spec.loop.block < 700 for spec, *_ in launches)
    for ours, theirs in zip(found, expected, strict=True):
        assert_allclose(ours, theirs, rtol=1e-10, atol=1e-10, equal_nan=False)


def test_all_tiles_are_launched_before_one_fetch(as_accelerator, launches, monkeypatch):
    fetches, fetch = [], jax.device_get
    monkeypatch.setattr(jax, "device_get", lambda x: fetches.append(len(launches)) or fetch(x))
    values(*smoother_batch([2] * 20_000))
    assert fetches == [3]


def test_a_buffer_is_placed_once_and_freed_with_its_panel(launches):
    params, panel = smoother_batch([20, 3, 11])
    values(params, panel)
    values(params[:2], panel.take(np.array([2, 2])))
    assert launches[0][2] is launches[1][2]
    buffer = weakref.ref(launches[0][2])
    launches.clear()
    assert buffer() is not None
    del panel
    gc.collect()
    assert buffer() is None


def test_after_standardising_a_fit_places_its_returns_once(launches):
    fit = jv.fit(garch_series(n_obs=400) * 7, "zero+arch(1)", engine="xla")
    assert len(launches) > 5
    # The first three passes find the scale and two moments, while the rows are being written.
    assert len({id(buffer) for *_, buffer in launches[3:]}) == 1
    expected = jv.fit(garch_series(n_obs=400) * 7, "zero+arch(1)", engine="simd")
    assert_allclose(fit.params, expected.params, rtol=1e-9)


def test_a_placed_buffer_cannot_go_stale():
    params, panel = smoother_batch([20, 3, 11])
    values(params, panel, SimdEngine())
    assert panel.writable_rows() is panel.rows
    values(params, panel)
    with pytest.raises(ValueError, match="read-only"):
        panel.rows[:] *= 2
    doubled = replace(panel, rows=panel.writable_rows())
    doubled.rows[:] *= 2
    expected = values(params, doubled, SimdEngine())
    assert_allclose(values(params, doubled), expected, rtol=1e-12)
    panel.rows.flags.writeable = True
    panel.rows[:] *= 2
    assert_allclose(values(params, panel), expected, rtol=1e-12)


def test_threads_share_one_copy_and_change_no_bit(launches):
    params, panel = smoother_batch(np.arange(100) % 30)
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda n: values(params, panel, XlaEngine(n)), [1, 2, 3, None]))
    assert len({id(buffer) for *_, buffer in launches}) == 1
    assert_array_equal(found, [values(params, panel)] * 4)


def test_a_series_barely_depends_on_its_company():
    params, panel = smoother_batch(np.arange(100) * 7)
    picks = np.array([3, 1])
    alone = values(params[picks], panel.take(picks))
    assert_allclose(alone, values(params, panel)[picks], rtol=1e-14)


def test_compiling_leaves_the_main_thread_free():
    threads = []
    recursion = OfRows(lambda x, _: threads.append(threading.current_thread()) or x)
    XlaEngine(1).totals(recursion, *smoother_batch([3]), Order.VALUE)
    assert threads
    assert threading.main_thread() not in threads


def cards(count, gigabytes):
    stats = gigabytes and {"bytes_limit": gigabytes * 2**30}
    return (SimpleNamespace(platform="gpu", memory_stats=lambda: stats),) * count


@pytest.mark.parametrize(
    ("count", "gigabytes", "rows"), [(1, 3, 2**23), (4, 3, 2**25), (8, 60, 2**26), (1, None, 2**24)]
)
def test_capacity_follows_the_machine_where_an_engine_is_unpickled(
    count, gigabytes, rows, monkeypatch
):
    monkeypatch.setattr(engine, "current_devices", lambda: tuple(jax.devices("cpu")))
    sent = XlaEngine()
    assert sent.capacity is None
    monkeypatch.setattr(engine, "current_devices", lambda: cards(count, gigabytes))
    assert pickle.loads(pickle.dumps(sent)).capacity == rows


def test_the_cores_are_counted_at_the_call(monkeypatch):
    counts, parallel_map, xla = [], engine.parallel_map, XlaEngine()
    monkeypatch.setattr(
        engine, "parallel_map", lambda *call: counts.append(call[2]) or parallel_map(*call)
    )
    with as_worker(lambda: 7):
        values(*smoother_batch([3]), xla)
        values(*smoother_batch([3]), pickle.loads(pickle.dumps(XlaEngine(5))))
    assert counts == [7, 5]


def test_a_recursion_that_is_not_batched_runs_each_series_alone():
    class Costly(Smoother):
        batched = False

    devices = tiles.current_devices()
    spec = tiles.TileSpec(
        Costly(), Order.VALUE, tiles.loop_shape_for(100, devices), 2, 0, (1, 1), devices
    )
    assert tiles.widths_for(spec, 100) == (1, 1)
    assert min(tiles.widths_for(spec._replace(recursion=Smoother()), 100)) > 1
