"""Where a warm fit spends its time on one core: passes over the data, and all the rest."""

import argparse
import time
from collections import defaultdict
from pathlib import Path
from typing import Any
from unittest.mock import patch

import pandas as pd

from bench.cases import CASES, Case
from bench.data import FILE_HELP, choose_file, percent_returns
from bench.libraries import fit_jaxvol
from bench.machine import describe_machine, pin
from jaxvol.estimation.likelihood import Likelihood
from jaxvol_kernels import SimdEngine
from jaxvol_kernels.native import kernel

_DEFAULT_MODELS = ("garch", "garch-t", "gjr-t", "egarch-t", "aparch-t", "ar-gjr-skewt")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--file", type=Path, help=FILE_HELP)
    parser.add_argument("--models", nargs="+", choices=CASES, default=_DEFAULT_MODELS)
    options = parser.parse_args()
    pin(1)
    print(describe_machine(1, ["jaxvol", "jax"]))
    returns = percent_returns(choose_file(options.file)).dropna(axis=1)
    for name in options.models:
        runs = [_measure(CASES[name], returns) for _ in range(4)]
        seconds, iterations = min(runs, key=lambda run: run[0])
        share, each = iterations["seconds"].sum() / seconds, 1e3 * seconds / returns.shape[1]
        print(f"\n{CASES[name].text}: {each:.3f} ms a series, {share:.0%} inside the kernels")
        table = {
            "passes a series": iterations["rows"] / returns.size,
            "ns an observation": 1e9 * iterations["seconds"] / iterations["rows"],
            "share of the fit": iterations["seconds"] / seconds,
        }
        print(pd.DataFrame(table).to_string(float_format="{:.2f}".format), flush=True)


def _measure(case: Case, returns: pd.DataFrame) -> tuple[float, pd.DataFrame]:
    """Return the fit's seconds, and the rows and native seconds of each kind of pass."""
    iterations: dict[tuple[str, str], list[float]] = defaultdict(lambda: [0.0, 0.0])
    totals, parallel_map, native = SimdEngine.totals, vars(kernel)["parallel_map"], [0.0]

    def timed_spread(*arguments: Any) -> Any:
        started = time.perf_counter()
        outcomes = parallel_map(*arguments)
        native[0] = time.perf_counter() - started
        return outcomes

    def counted(engine: SimdEngine, recursion: Any, params: Any, panel: Any, order: Any) -> Any:
        native[0] = 0.0
        found = totals(engine, recursion, params, panel, order)
        name = str(recursion.model) if isinstance(recursion, Likelihood) else "moments"
        iterations[name, order.name.lower()][0] += panel.lengths.sum()
        iterations[name, order.name.lower()][1] += native[0]
        return found

    with (
        patch.object(SimdEngine, "totals", counted),
        patch.object(kernel, "parallel_map", timed_spread),
    ):
        started = time.perf_counter()
        fit_jaxvol(case, returns, threads=1)
        seconds = time.perf_counter() - started
    return seconds, pd.DataFrame(iterations, ["rows", "seconds"]).T.sort_index()


if __name__ == "__main__":
    main()
