"""Time one night of `jaxvol forecast --fit` against a fresh `jaxvol fit` of the same file."""

import argparse
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import jaxvol as jv
from bench.data import FILE_HELP, choose_file
from bench.machine import count, describe_machine, pin, run_module
from bench.timing import medians_in_turns
from jaxvol.warnings import muted

_SERIES_REVISED = 30


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--file", type=Path, help=FILE_HELP)
    parser.add_argument("--cores", type=count, default=2, help="(default: 2)")
    parser.add_argument("--repeats", type=count, default=7, help="(default: 7)")
    options = parser.parse_args()

    pin(options.cores)
    print(describe_machine(options.cores, ["jaxvol", "jax"]))
    with TemporaryDirectory() as name:
        folder = Path(name)
        if (path := choose_file(options.file)) is None:
            run_module("bench.data", path := folder / "prices.csv.gz")
        with muted():
            yesterday = jv.read_returns(path).iloc[:-1].copy()
        yesterday.iloc[-1, :_SERIES_REVISED] = float("nan")
        saved, out = folder / "yesterday.jaxvol", ["-q", "-o", folder / "out.csv"]
        save = ["--save", folder / "today.jaxvol"]
        print("\nmodel         night s    fit s   ratio  fit --save s   ratio")
        for model in ("garch", "gjr+t"):
            with muted():
                jv.fit(yesterday, model).save(saved)
            fresh = ["fit", path, "-m", model, *out]
            lines = ["forecast", path, "--fit", saved, *save, *out], fresh, [*fresh, *save]
            calls = [partial(run_module, "jaxvol", *line) for line in lines]
            night, fit, saving = medians_in_turns(calls, options.repeats)
            figures = f"{night:>9.2f}{fit:>9.2f}{night / fit:>8.2f}{saving:>14.2f}"
            print(f"{model:<12}{figures}{night / saving:>8.2f}", flush=True)


if __name__ == "__main__":
    main()
