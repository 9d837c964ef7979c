"""Results owe nothing to chunks, threads or executors."""

import multiprocessing
import os
import signal
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from distributed import Client, LocalCluster

import jaxvol as jv
from jaxvol.cli.main import app
from jaxvol.estimation.estimator import Estimator
from jaxvol.parallel import runner
from jaxvol.parallel.executors import Workers
from jaxvol.parallel.runner import Runner, Work
from jaxvol_kernels import available_cores
from tests.parallel.examples import CALLS, DESIGN, assert_identical, with_warnings

every_call = pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)


def spawned(count):
    return ProcessPoolExecutor(count, multiprocessing.get_context("spawn"))


@every_call
def test_chunks_and_threads_change_nothing(call, returns):
    expected = call(returns, threads=1)
    assert_identical(call(returns, chunk_size=7, threads=3), expected)
    with ThreadPoolExecutor(3) as pool:
        assert_identical(call(returns, executor=pool), expected)


def test_chunks_of_one_series_change_nothing(returns):
    def calibrated(data, **where):
        return [jv.fit(data, "taylor", **where).to_frame()]

    for call in (CALLS["fit"], CALLS["compare"], CALLS["monte_carlo"], calibrated):
        assert_identical(call(returns.iloc[:, :3], chunk_size=1), call(returns.iloc[:, :3]))


def test_processes_change_nothing(returns):
    with spawned(1) as pool:
        for call in CALLS.values():
            assert_identical(call(returns, executor=pool, chunk_size=16), call(returns))


def die_once(marker, batch):
    if 10 in batch.columns and not marker.exists():
        marker.write_text(str(os.getpid()))
        os.kill(os.getpid(), signal.SIGKILL)
    return jv.fit(batch)


@pytest.mark.slow
def test_a_dask_cluster_changes_nothing_even_if_a_worker_is_killed(returns, tmp_path):
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    quiet = {"silence_logs": 100, "local_directory": str(tmp_path)}
    returns.to_parquet(path := tmp_path / "returns.parquet")
    study = partial(jv.monte_carlo, DESIGN, n_obs=200, replicates=40, seed=2, chunk_size=5)
    marker = tmp_path / "killed"
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **loopback, **quiet) as cluster,
        Client(cluster) as client,
    ):
        processes = set(client.run(os.getpid).values())
        found = study({"garch": partial(die_once, marker)}, executor=client)
        assert int(marker.read_text()) in processes
        assert_identical([found.results], [study({"garch": "garch"}).results])

        for call in (CALLS["fit"], CALLS["rolling"]):
            assert_identical(call(returns, executor=client), call(returns))
        arguments = ["fit", str(path), "-q", "-o"]
        app([*arguments, str(tmp_path / "here.csv")], standalone_mode=False)
        there = [str(tmp_path / "there.csv"), "--scheduler", cluster.scheduler_address]
        app([*arguments, *there], standalone_mode=False)
    assert Path(there[0]).read_bytes() == (tmp_path / "here.csv").read_bytes()


def test_a_dead_process_gets_a_clear_error():
    with spawned(1) as pool, pytest.raises(OSError, match=r"A worker died.*checkpoint"):
        Runner(executor=pool).run("", [Work(1, 1, lambda _: partial(os._exit, 1), print)])


def test_several_user_threads_may_call_at_once(returns):
    # No other test compiles this model, so the threads compile it together too.
    calls = [*CALLS.values(), *[lambda data: [jv.fit(data, "zero+gjr([2],1)").to_frame()]] * 3]
    together = threading.Barrier(len(calls))

    def run(call):
        together.wait()
        return call(returns)

    with ThreadPoolExecutor(len(calls)) as pool:
        results = list(pool.map(run, calls))
    for call, found in zip(calls, results, strict=True):
        assert_identical(found, call(returns))


def test_chunks_in_flight_are_bounded_and_come_back_in_order():
    made, kept, ahead = [], [], []

    def task(chunk):
        made.append(chunk.start)
        ahead.append(len(made) - len(kept))
        return partial(time.sleep, 0.2 if chunk.start == 0 else 0)

    with ThreadPoolExecutor(2) as pool:
        work = Work(100, 1, task, lambda chunk, _: kept.append(chunk.start))
        Runner(executor=pool, chunk_size=1).run("", [work])
    assert kept == list(range(100))
    assert 2 <= max(ahead) <= 16


@pytest.mark.parametrize(("threads", "share"), [(None, 1), (3, 3)])
def test_a_task_keeps_to_its_share_of_the_cores(threads, share):
    def cores(batch):
        return np.full(batch.shape[1], available_cores())

    with ThreadPoolExecutor(2) as pool:
        study = jv.monte_carlo(
            DESIGN, cores, n_obs=50, replicates=4, seed=0, executor=pool, threads=threads
        )
    assert set(study.results["value"]) == {share}


def test_bad_series_get_one_warning_from_all_chunks(returns):
    spoiled = returns.assign(S1=0.0, S30=0.0)
    with ThreadPoolExecutor(2) as pool:
        _, messages = with_warnings(lambda: jv.fit(spoiled, executor=pool, chunk_size=8))
    assert len([text for text in messages if "no_arch" not in text]) == 1
    assert "2 of 40 series ended as 'constant' (S1, S30)" in messages[0]


def test_bad_executors_are_refused(returns):
    with pytest.raises(TypeError, match="pass Client"):
        jv.fit(returns, executor="tcp://127.0.0.1:8786")
    with pytest.raises(ValueError, match="chunk_size must be at least 1"):
        jv.fit(returns, chunk_size=0)
    forking = ProcessPoolExecutor(1, multiprocessing.get_context("fork"))
    with forking, pytest.raises(ValueError, match="spawn"):
        jv.fit(returns, executor=forking)
    holding_a_lock = {"odd": partial(print, threading.Lock())}
    with spawned(1) as pool, pytest.raises(TypeError, match="cannot be sent"):
        jv.monte_carlo(DESIGN, holding_a_lock, n_obs=50, seed=0, executor=pool)


def test_chunks_that_overlap_in_one_process_change_nothing(returns, monkeypatch):
    monkeypatch.setattr(runner, "_MIN_CELLS", 1)
    monkeypatch.setattr(runner, "_MIN_ITEMS", 1)
    threads, fit = set(), Estimator.fit

    def watched(*arguments):
        threads.add(threading.current_thread().name.partition("_")[0])
        return fit(*arguments)

    for call in (CALLS["fit"], CALLS["rolling"], CALLS["compare"]):
        expected = call(returns, threads=1)
        with monkeypatch.context() as patched:
            patched.setattr(Estimator, "fit", watched)
            assert_identical(call(returns, threads=6), expected)
    assert threads == {"jaxvol-chunk"}


def test_the_last_chunk_takes_over_the_threads_of_the_others():
    go_on = [threading.Event() for _ in range(2)]
    both_sent, counted = threading.Event(), threading.Barrier(3)

    def cores_before_and_after(event):
        both_sent.wait(60)
        before = available_cores()
        counted.wait(60)
        event.wait(60)
        return before, available_cores()

    with ThreadPoolExecutor(2) as pool:
        workers = Workers(pool, 6, shared=True)
        first, last = (workers.submit(partial(cores_before_and_after, event)) for event in go_on)
        first.add_done_callback(lambda _: go_on[1].set())
        both_sent.set()
        counted.wait(60)
        go_on[0].set()
    assert (first.result(), last.result()) == ((3, 3), (3, 6))
