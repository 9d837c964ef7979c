"""Faults end with a message and the right status."""

import gc
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from distributed import Client, LocalCluster
from typer.testing import CliRunner

import jaxvol as jv
from jaxvol.cli.main import app
from jaxvol.parallel import checkpoints, executors
from jaxvol.parallel.runner import Runner, Work
from tests.parallel.examples import DESIGN, TRUTH

RETURNS = jv.simulate("garch", TRUTH | {"alpha[1]": 0.3, "beta[1]": 0.5}, 800, 4, seed=0).returns
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs /proc, /dev/full or fork")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    RETURNS.add_prefix("S").to_csv("returns.csv", index=False)


def python(code, *arguments, **options):
    line = [sys.executable, "-c", code, *arguments]
    return subprocess.run(line, text=True, stderr=subprocess.PIPE, timeout=120, **options)


def test_of_two_jobs_that_start_together_one_is_refused(monkeypatch):
    both_looked, creating = threading.Barrier(2), checkpoints.creating
    monkeypatch.setattr(checkpoints, "creating", lambda x: (both_looked.wait(30), creating(x))[1])
    with ThreadPoolExecutor(2) as pool:
        jobs = [pool.submit(jv.fit, RETURNS * scale, checkpoint="work") for scale in (1, 2)]
    (refused,) = [job for job in jobs if job.exception()]
    assert "from other work" in str(refused.exception())
    scale = 2 - jobs.index(refused)
    assert jv.fit(RETURNS * scale, checkpoint="work").params.equals(jv.fit(RETURNS * scale).params)


def test_a_chunk_of_another_job_is_computed_again():
    expected = jv.fit(RETURNS, checkpoint="work", chunk_size=2)
    jv.fit(2 * RETURNS, checkpoint="other", chunk_size=2)
    shutil.copy("other/0-2-4.npz", "work")
    with pytest.warns(jv.DataWarning, match="another job"):
        assert jv.fit(RETURNS, checkpoint="work").params.equals(expected.params)


def test_an_interrupt_in_a_garbage_collection_is_not_lost(request):
    # A shell starts a background job with this signal ignored.
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, handler))

    def interrupt(*_):
        gc.callbacks.remove(interrupt)
        raise KeyboardInterrupt

    def task():
        gc.callbacks.append(interrupt)
        gc.collect()
        for _ in range(3_000):
            time.sleep(0.01)
        pytest.fail("the work went on")

    with pytest.raises(KeyboardInterrupt):
        Runner().run("work", [Work(1, 1, lambda _: task, print)])


@pytest.mark.parametrize(("name", "status"), [("SIGINT", 130), ("SIGTERM", 143)])
def test_a_signal_in_a_garbage_collection_ends_the_command_and_its_save(name, status):
    code = f"""
import gc, os, signal
from jaxvol.__main__ import main
signal.signal(signal.SIGINT, signal.default_int_handler)
def interrupt(*_):
    signal.raise_signal(signal.{name})
os.fsync = lambda _: (gc.callbacks.append(interrupt), gc.collect())
main()
"""
    result = python(code, "fit", "returns.csv", "--save", "fit", "-q")
    assert result.returncode == status
    assert len(result.stderr.splitlines()) == 1
    assert os.listdir() == ["returns.csv"]


@on_linux
@pytest.mark.slow
def test_a_child_forked_after_xla_refuses_what_would_hang():
    code = """
import os, signal, sys
import numpy as np
import jaxvol as jv

x = np.random.default_rng(0).standard_t(6, (300, 2))
def in_child(*calls):
    if not (child := os.fork()):
        signal.alarm(60)
        for call in calls:
            try:
                print(call() and "ran")
            except RuntimeError as error:
                print("refused" if "spawn" in str(error) else error)
        sys.stdout.flush()
        os._exit(0)
    os.waitpid(child, 0)

in_child(lambda: jv.qar.fit(x))
jv.qar.fit(x)
in_child(
    lambda: jv.fit(x, "gjr+t").forecast(2),
    lambda: jv.qar.fit(x),
    lambda: jv.fit(x, engine="xla"),
    lambda: jv.fit(x, solver="lbfgs"),
    lambda: jv.loglik("garch", [0, 0.1, 0.1, 0.8], x[:, 0]),
    lambda: jv.fit(x, "garch+gbt").forecast(2).value_at_risk(),
)
"""
    assert python(code, stdout=subprocess.PIPE).stdout.split() == ["ran"] * 2 + ["refused"] * 5


@on_linux
def test_a_full_disk_keeps_the_earlier_fit():
    jv.fit(RETURNS.add_prefix("S")).save("fit")
    saved = Path("fit").read_bytes()
    code = """
import resource
from jaxvol.__main__ import main
resource.setrlimit(resource.RLIMIT_FSIZE, (5_000, 5_000))
main()
"""
    result = python(code, "forecast", "returns.csv", "--fit", "fit", "--save", "fit", "-q")
    assert (result.returncode, result.stderr.count("\n")) == (2, 1)
    assert "The earlier file is unchanged" in result.stderr
    assert Path("fit").read_bytes() == saved
    assert sorted(os.listdir()) == ["fit", "returns.csv"]
    with Path("/dev/full").open("w") as full:
        result = python(code, "--version", stdout=full)
    assert (result.returncode, result.stderr.count("\n")) == (2, 1)


@pytest.mark.parametrize(("error", "said"), [(MemoryError, "memory"), (KeyError, "JAXVOL_TRACE")])
def test_an_unforeseen_error_is_one_line(error, said, monkeypatch):
    def fail(*_, **__):
        raise error

    monkeypatch.setattr("jaxvol.cli.nightly.load_fit", fail)
    result = CliRunner().invoke(app, ["forecast", "--fit", "fit"], catch_exceptions=False)
    assert (result.exit_code, result.stderr.count("\n")) == (2, 1)
    assert said in result.stderr


@on_linux
def test_a_parquet_file_is_not_left_open():
    RETURNS.add_prefix("S").to_parquet("returns.parquet")
    fit = jv.fit(jv.scan_returns("returns.parquet"))
    assert np.isfinite(fit.volatility).all(axis=None)
    held = [os.path.realpath(link) for link in Path("/proc/self/fd").iterdir()]
    assert os.path.realpath("returns.parquet") not in held


def cluster_of(workers, **options):
    return LocalCluster(
        n_workers=workers, threads_per_worker=1, host="127.0.0.1", dashboard_address=None, **options
    )


def test_a_cluster_without_workers(monkeypatch):
    monkeypatch.setenv("JAXVOL_WORKER_TIMEOUT", "1.5")
    monkeypatch.setattr(executors, "_SECONDS_BEFORE_WARNING", 0.5)
    with cluster_of(0) as cluster:
        line = ["fit", "returns.csv", "-q", "--scheduler", cluster.scheduler_address]
        result = CliRunner().invoke(app, line, catch_exceptions=False)
    assert result.exit_code == 2
    assert "warning: The Dask cluster has no workers" in result.stderr
    assert "no workers for 1.5 seconds" in result.stderr


@pytest.mark.slow
def test_a_cluster_with_another_version_or_that_is_lost():
    def wait(batch):
        Path("started").touch()
        time.sleep(3)
        return batch.std()

    def close_once_started():
        while not Path("started").exists():
            time.sleep(0.05)
        cluster.sync(cluster.scheduler.close)

    with cluster_of(1) as cluster, Client(cluster, timeout=2) as client:
        client.run(lambda: setattr(__import__("jaxvol"), "__version__", "0.0.1"))
        with pytest.raises(OSError, match=r"another version of jaxvol \(0.0.1"):
            jv.fit(RETURNS, executor=client)
        client.run(lambda x: setattr(__import__("jaxvol"), "__version__", x), jv.__version__)
        threading.Thread(target=close_once_started, daemon=True).start()
        with pytest.raises(OSError, match="cluster was lost"):
            jv.monte_carlo(DESIGN, wait, n_obs=50, replicates=99, seed=0, executor=client)
