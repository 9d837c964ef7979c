"""Time the whole `jaxvol fit` command against a script that loops arch over the same file."""

import argparse
import csv
import subprocess
import sys
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from bench.cases import CASES
from bench.data import FILE_HELP, choose_file
from bench.machine import Cost, count, describe_machine, pin, run_module
from bench.timing import medians_in_turns


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--file", type=Path, help=FILE_HELP)
    parser.add_argument("--model", choices=CASES, default="gjr-t", help="(default: gjr-t)")
    parser.add_argument("--cores", type=count, default=1, help="for both (default: 1)")
    parser.add_argument("--sample", type=count, help="use only this many of the file's series")
    parser.add_argument("--start-up", action="store_true", help="against imports, not arch")
    options = parser.parse_args()

    pin(options.cores)
    print(describe_machine(options.cores, ["jaxvol", "jax", "arch"]))
    path, text = choose_file(options.file), CASES[options.model].text
    with TemporaryDirectory() as folder:
        if path is None or options.sample:
            # Made in a child, so that this process stays small: see `run_module`.
            source = ["--file", path] if path else []
            size = ["--sample", options.sample] if options.sample else []
            path = Path(folder, "prices.csv.gz")
            run_module("bench.data", path, *source, *size)
        out = Path(folder, "fits.csv")
        print(f"\n{text:<20}{'wall s':>9}{'peak MB':>9}{'series':>8}{'converged':>11}")
        ours = run_module("jaxvol", "fit", path, "-m", text, "-o", out, "--threads", options.cores)
        _report("jaxvol fit", ours, out)
        if options.start_up:
            _show_start_up(["-m", "jaxvol", "fit", path, "-m", text, "-o", out])
            return
        theirs = run_module("bench.arch_loop", options.model, path, out)
        _report("arch loop", theirs, out)
    print(f"\nThe loop, one process, takes {theirs.seconds / ours.seconds:.1f} times as long.")


def _show_start_up(arguments: list[Any]) -> None:
    commands = arguments, ["-c", "import jax, pandas"]
    run = partial(subprocess.run, check=True, capture_output=True)
    ours, imports = medians_in_turns([partial(run, [sys.executable, *x]) for x in commands], 5)
    print(f"Cached: {ours:.2f} s, {ours / imports:.1f} times the import of JAX and pandas.")


def _report(label: str, cost: Cost, results: Path) -> None:
    with results.open(newline="", encoding="utf-8") as file:
        statuses = [row["status"] for row in csv.DictReader(file)]
    converged = statuses.count("converged") + statuses.count("boundary")
    figures = f"{cost.seconds:>9.2f}{cost.peak_megabytes:>9.0f}{len(statuses):>8,}{converged:>11,}"
    print(f"{label:<20}{figures}", flush=True)


if __name__ == "__main__":
    main()
