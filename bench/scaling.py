"""How time and memory grow with the data, what a second worker adds, and how soon Ctrl-C acts."""

import argparse
import multiprocessing
import signal
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from bench.machine import count, describe_machine, pin, run_module

_LENGTH = 2_500
_SERIES_PER_FILE = 3_000
_TRUTH = {"mu": 0.03, "omega": 0.05, "alpha[1]": 0.08, "beta[1]": 0.9}
_MODEL = "garch(1,1)"


def main() -> None:
    parts = {"series": _series, "length": _length, "workers": _workers, "interrupt": _interrupt}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--files", type=count, default=100, help="of 3,000 series and 75 MB each")
    options = parser.parse_args()
    pin(2)
    print(describe_machine(2, ["jaxvol", "jax", "pyarrow", "distributed"]))
    print(f"Data: SIMULATED. Model: {_MODEL}, with standard errors.")
    with TemporaryDirectory() as folder:
        files = options.files if "series" in options.parts else min(options.files, 10)
        paths = [Path(folder, f"{number:03}.parquet") for number in range(files)]
        _apart(_write, paths)
        for name in options.parts:
            parts[name](paths)


def _apart(function: Callable[..., Any], *arguments: object) -> Any:
    """Call in a fresh process, so that this one stays small: see `run_module`."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def _write(paths: list[Path]) -> None:
    import jaxvol as jv

    for seed, path in enumerate(paths):
        returns = jv.simulate(_MODEL, _TRUTH, _LENGTH, _SERIES_PER_FILE, seed=seed).returns
        returns.add_prefix(f"S{seed}-").to_parquet(path, use_dictionary=False)


def _seconds(data: Any, repeats: int = 3, **settings: Any) -> float:
    """Return the least time of a fit. Every one of its series must converge."""
    import jaxvol as jv

    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        fit = jv.fit(jv.scan_returns(data) if isinstance(data, list) else data, **settings)
        times.append(time.perf_counter() - started)
        if not fit.converged.all():
            sys.exit(f"Some series did not converge: {fit}")
    return min(times)


def _warm_seconds(paths: list[Path]) -> float:
    _seconds(paths[:1], 1)
    return _seconds(paths, 3 if len(paths) <= 10 else 1, output=paths[0].with_name("warm.parquet"))


def _series(paths: list[Path]) -> None:
    print(f"\n{'series':>9}{'warm s':>9}{'ms each':>9}{'command s':>11}{'peak MB':>9}")
    for files in sorted({1, min(10, len(paths)), len(paths)}):
        chosen, series = paths[:files], files * _SERIES_PER_FILE
        warm = _apart(_warm_seconds, chosen)
        cold = run_module("jaxvol", "fit", *chosen, "-o", paths[0].with_name("fits.parquet"))
        figures = f"{warm:>9.2f}{1e3 * warm / series:>9.3f}{cold.seconds:>11.1f}"
        print(f"{series:>9,}{figures}{cold.peak_megabytes:>9.0f}", flush=True)


def _of_length(length: int, series: int) -> float:
    import jaxvol as jv

    return _seconds(jv.simulate(_MODEL, _TRUTH, length, series, seed=0).returns, threads=1)


def _length(_: list[Path]) -> None:
    print(f"\n{'series':>9}{'returns':>11}{'warm s, one thread':>20}")
    for series, length in ((1_000, _LENGTH), (1_000, 10 * _LENGTH), (1, 1_000_000)):
        print(f"{series:>9,}{length:>11,}{_apart(_of_length, length, series):>20.2f}", flush=True)


def _on_workers(paths: list[Path], kind: str, workers: int) -> float:
    if kind == "processes":
        with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
            return _seconds(paths, executor=pool)
    from distributed import Client, LocalCluster

    loopback: dict[str, Any] = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    cluster = LocalCluster(n_workers=workers, threads_per_worker=1, **loopback)
    with cluster, Client(cluster) as client:
        return _seconds(paths, executor=client)


def _workers(paths: list[Path]) -> None:
    print(f"\n{len(paths[:10]) * _SERIES_PER_FILE:,} series on one-thread workers, warm")
    for kind in ("processes", "dask"):
        one, two = (_apart(_on_workers, paths[:10], kind, workers) for workers in (1, 2))
        print(f"{kind:>10}: one {one:.2f} s, two {two:.2f} s, {one / two:.2f} x", flush=True)


def _interrupt(paths: list[Path]) -> None:
    print("\nSeconds from Ctrl-C to the end of the command, pressed after 3, 5, 8 and 13 s")
    signal.signal(signal.SIGINT, signal.default_int_handler)
    for options in ("-m hentschel+t", "-m gray --threads 1", "-m figarch", "-m gray --workers 2"):
        command = [sys.executable, "-m", "jaxvol", "fit", *map(str, paths[:10]), *options.split()]
        delays = []
        for wait in (3, 5, 8, 13):
            with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
                time.sleep(wait)
                process.send_signal(signal.SIGINT)
                started = time.perf_counter()
            delays.append(f"{time.perf_counter() - started:.2f}")
        print(f"{options:>22}: {', '.join(delays)}", flush=True)


if __name__ == "__main__":
    main()
