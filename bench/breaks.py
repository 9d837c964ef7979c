"""How often the CUSUM tests reject a constant variance at a nominal 5%, and how fast they are."""

import argparse
import time
from pathlib import Path

import pandas as pd

import jaxvol as jv
from bench.data import FILE_HELP, choose_file
from bench.machine import count
from jaxvol.warnings import muted
from tests.oracles.designs import garch_returns

_ALPHAS = (0.1, 0.3, 0.5, 0.7, 0.9)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=("simulated", "speed"))
    parser.add_argument("--series", type=count, default=1000)
    parser.add_argument("--n-boot", type=count, default=19)
    parser.add_argument("--file", type=Path, help=FILE_HELP)
    options = parser.parse_args()
    with muted():
        if options.part == "simulated":
            _simulated(options.series, options.n_boot)
        elif path := choose_file(options.file):
            _speed(path)
        else:
            parser.error("speed compares the test with reading a file, so it needs one.")


def _simulated(series: int, n_boot: int) -> None:
    print("| alpha | beta | kl: asymptotic | simulated | dpd: asymptotic | simulated |")
    print("|---" * 6 + "|")
    for alpha, beta in (*((alpha, 0.0) for alpha in _ALPHAS), (0.08, 0.9)):
        returns = garch_returns(alpha, beta, series)
        cells = [
            _size(jv.breaks.cusum(returns, method, pvalue=kind, n_boot=replicates))
            for method in ("kl", "dpd")
            for kind, replicates in (("asymptotic", None), ("simulated", n_boot))
        ]
        print(f"| {alpha} | {beta:g} | {' | '.join(cells)} |", flush=True)


def _speed(path: Path) -> None:
    read, cusum = jv.read_returns, jv.breaks.cusum  # Their imports are not timed.
    for _ in range(3):
        start = time.perf_counter()
        returns = read(path)
        middle = time.perf_counter()
        cusum(returns, "kl")
        late = time.perf_counter()
        cusum(returns)
        print(f"read_returns {middle - start:.2f} s, kl {late - middle:.2f} s", end=", ")
        print(f"score {time.perf_counter() - late:.2f} s")


def _size(table: pd.DataFrame) -> str:
    return f"{(table['pvalue'].dropna() <= 0.05).mean():.3f}"


if __name__ == "__main__":
    main()
