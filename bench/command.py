"""Time the whole `jaxvol fit` command against a script that loops arch over the same file."""

import argparse
import csv
from pathlib import Path
from tempfile import TemporaryDirectory

from bench.cases import CASES
from bench.data import FILE_HELP, choose_file
from bench.machine import Cost, count, describe_machine, pin, run_module


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--file", type=Path, help=FILE_HELP)
    parser.add_argument("--model", choices=CASES, default="gjr-t", help="(default: gjr-t)")
    parser.add_argument("--cores", type=count, default=1, help="for both (default: 1)")
    parser.add_argument("--sample", type=count, help="use only this many of the file's series")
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
        theirs = run_module("bench.arch_loop", options.model, path, out)
        _report("arch loop", theirs, out)
    print(f"\nThe loop, one process, takes {theirs.seconds / ours.seconds:.1f} times as long.")


def _report(label: str, cost: Cost, results: Path) -> None:
    with results.open(newline="", encoding="utf-8") as file:
        statuses = [row["status"] for row in csv.DictReader(file)]
    converged = statuses.count("converged") + statuses.count("boundary")
    figures = f"{cost.seconds:>9.2f}{cost.peak_megabytes:>9.0f}{len(statuses):>8,}{converged:>11,}"
    print(f"{label:<20}{figures}", flush=True)


if __name__ == "__main__":
    main()
