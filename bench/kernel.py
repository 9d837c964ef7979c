"""The share of a warm fit, and of a study, that runs in compiled code and holds no GIL."""

import argparse
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import jaxvol as jv
from bench.cases import CASES
from bench.data import FILE_HELP, choose_file, percent_returns
from bench.libraries import fit_jaxvol
from bench.machine import describe_machine, pin
from jaxvol_kernels.native.target import Library

_DEFAULT_MODELS = ("garch", "gjr-t", "egarch-t", "aparch-t", "figarch")
_DESIGN = "garch+t", {"mu": 0, "omega": 0.05, "alpha[1]": 0.08, "beta[1]": 0.9, "nu": 6}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--file", type=Path, help=FILE_HELP)
    parser.add_argument("--models", nargs="+", choices=CASES, default=_DEFAULT_MODELS)
    options = parser.parse_args()
    pin(1)
    print(describe_machine(1, ["jaxvol", "jax"]))
    native, function = [0.0], Library.function

    def timed_function(*arguments: Any) -> Callable[..., int]:
        call = function(*arguments)

        def timed(*words: Any) -> int:
            started = time.perf_counter()
            outcome = call(*words)
            native[0] += time.perf_counter() - started
            return outcome

        return timed

    def show(name: str, job: Callable[[], object], count: int) -> None:
        runs = []
        for _ in range(4):
            native[0], started = 0.0, time.perf_counter()
            job()
            runs.append((time.perf_counter() - started, native[0]))
        seconds, inside = min(runs)
        print(f"{name}: {1e3 * seconds / count:.3f} ms a series, {inside / seconds:.0%} compiled")

    with patch.object(Library, "function", timed_function):
        returns = percent_returns(choose_file(options.file)).dropna(axis=1)
        for case in map(CASES.__getitem__, options.models):
            show(case.text, partial(fit_jaxvol, case, returns, 1), returns.shape[1])
        study = partial(jv.monte_carlo, jv.Design(*_DESIGN), _DESIGN[0], seed=0, progress=False)
        show("A study of 500 returns", partial(study, n_obs=500, replicates=10_000), 10_000)


if __name__ == "__main__":
    main()
