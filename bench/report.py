"""Time `jaxvol report` on a whole universe against `jaxvol fit`, and give the page's size."""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from bench.data import FILE_HELP, choose_file
from bench.machine import describe_machine, pin


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--file", type=Path, help=FILE_HELP)
    options = parser.parse_args()

    pin(2)
    print(describe_machine(2, ["jaxvol", "jax"]))
    with tempfile.TemporaryDirectory() as folder:
        if (path := choose_file(options.file)) is None:
            path = Path(folder, "prices.csv")
            subprocess.run([sys.executable, "-m", "bench.data", path], check=True)
        page = Path(folder, "report.html")
        calls = {"fit": Path(folder, "fits.csv"), "report": page}
        # The first turn fills the cache of machine code.
        fit, report = [[_seconds(name, path, out) for name, out in calls.items()] for _ in "12"][-1]
        print(
            f"jaxvol report -m gjr+t takes {report:.1f} s, {report / fit:.1f} times as long as "
            f"jaxvol fit. The page has {page.stat().st_size / 1e6:.1f} MB."
        )


def _seconds(command: str, path: Path, output: Path) -> float:
    started = time.perf_counter()
    call = [sys.executable, "-m", "jaxvol", command, str(path), "-m", "gjr+t", "-o", str(output)]
    subprocess.run(call, check=True, capture_output=True)
    return time.perf_counter() - started


if __name__ == "__main__":
    main()
