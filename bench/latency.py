"""One series alone against arch, two cores against one, and the first fit in a new process."""

import argparse
import os
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from bench.cases import CASES, Case
from bench.data import FILE_HELP, choose_file, percent_returns, sample_of
from bench.libraries import fit_arch, fit_jaxvol
from bench.machine import describe_machine, pin
from bench.timing import medians_in_turns
from jaxvol import Model
from jaxvol.data.dataset import Dataset
from jaxvol.estimation.likelihood import Likelihood
from jaxvol.estimation.prepare import prepare, raw_panel
from jaxvol_kernels import Order, SimdEngine

_WARM = ("garch", "garch-t", "gjr-t", "egarch-t")
_FIRST = ("garch", "gjr+t", "aparch+t", "hentschel+t", "swarch(2,2)+t", "figarch+t")
_FIRST_FIT = """
import sys, time
started = time.perf_counter()
import jax, numpy, pandas
imported = time.perf_counter()
import jaxvol
def fit():
    jaxvol.fit(numpy.load(sys.argv[1]), sys.argv[2]).std_errors()
    return time.perf_counter()
first, second = fit(), fit()
print(imported - started, first - imported - (second - first))
"""


def main() -> None:
    parts = {"cores": _cores, "first": _first_fits, "alone": _alone}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--file", type=Path, help=FILE_HELP)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    options = parser.parse_args()
    pin(2)
    print(describe_machine(2, ["jaxvol", "jax", "arch"]))
    returns = percent_returns(choose_file(options.file)).dropna(axis=1)
    for name in options.parts:
        parts[name](returns)


def _cores(returns: pd.DataFrame) -> None:
    print(f"\n{returns.shape[1]:,} series, warm")
    for case in map(CASES.__getitem__, _WARM):
        calls: list[Callable[[], object]] = [partial(fit_jaxvol, case, returns, n) for n in (1, 2)]
        calls += [_bare_passes(case, returns, n) for n in (1, 2)]
        one, two, bare_one, bare_two = medians_in_turns(calls, 15)
        print(
            f"{case.text:>22}: one thread {one:.2f} s, two {two:.2f} s, {one / two:.2f} x; "
            f"the kernel alone {bare_one / bare_two:.2f} x"
        )


def _bare_passes(case: Case, returns: pd.DataFrame, threads: int) -> Callable[[], object]:
    """Return work with no Python in it, which shows what the machine's second core can give."""
    model, engine = Model.parse(case.text), SimdEngine(threads)
    panel = prepare(raw_panel(Dataset.of(returns)), model, engine, standardise=False).panel
    params = fit_jaxvol(case, returns).params.to_numpy()
    arguments = Likelihood(model, "backcast"), params, panel, Order.HESSIAN
    return lambda: [engine.totals(*arguments) for _ in range(10)]


def _alone(returns: pd.DataFrame) -> None:
    print("\nEach of 30 series alone, warm")
    series = list(np.ascontiguousarray(sample_of(returns, 30).to_numpy().T))

    def loop(fit: Callable[..., object]) -> list[object]:
        return [fit(one) for one in series]

    for case in map(CASES.__getitem__, _WARM):
        fits = partial(fit_jaxvol, case), partial(fit_arch, case)
        ours, theirs = (
            1e3 * t / len(series) for t in medians_in_turns([partial(loop, f) for f in fits], 3)
        )
        print(f"{case.text:>22}: {ours:.1f} ms, arch {theirs:.1f} ms, {theirs / ours:.1f} x")


def _first_fits(returns: pd.DataFrame) -> None:
    print("\nImporting jaxvol and its first fit, less a warm one, over importing JAX and pandas")
    for model in _FIRST:
        with TemporaryDirectory() as folder:
            np.save(path := Path(folder, "returns.npy"), returns.iloc[:, 0].to_numpy())
            command = [sys.executable, "-c", _FIRST_FIT, str(path), model]
            settings = os.environ | {"JAXVOL_CACHE_DIR": folder}
            runs = (subprocess.check_output(command, env=settings).split() for _ in range(2))
            cold, cached = (
                f"{float(fit):.2f} s, {float(fit) / float(base):.2f} x" for base, fit in runs
            )
        print(f"{model:>22}: empty cache {cold}; later {cached}", flush=True)


if __name__ == "__main__":
    main()
