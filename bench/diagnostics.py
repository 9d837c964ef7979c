"""Time `fit.diagnostics()` against a loop over statsmodels and SciPy, on one core."""

import argparse
import statistics
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import jaxvol as jv
from bench.data import FILE_HELP, choose_file, percent_returns, sample_of
from bench.machine import count, describe_machine, pin
from tests.oracles.diagnostics import peer_tests, unit_t

_LAGS = 10
_TOLERANCE = 1e-8
_LEGEND = """
ms/series   warm wall time, from residuals in hand; jaxvol's is the median of its repeats
ratio       the loop's time over jaxvol's, on the very same series
difference  the largest relative one, over every statistic and p-value but those by permutation"""
_BY_PERMUTATION = ["ljung_box_squared_pvalue", "arch_lm_pvalue"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--file", type=Path, help=FILE_HELP)
    parser.add_argument("--dists", nargs="+", choices=["normal", "t"], default=["normal", "t"])
    parser.add_argument("--series", type=count, help="for jaxvol alone (default: all)")
    parser.add_argument("--sample", type=count, default=40, help="to compare on (default: 40)")
    parser.add_argument("--repeats", type=count, default=3, help="of jaxvol's run (default: 3)")
    options = parser.parse_args()

    pin(1)
    print(describe_machine(1, ["jaxvol", "numpy", "scipy", "statsmodels"]))
    universe = sample_of(percent_returns(choose_file(options.file)).dropna(axis=1), options.series)
    print(f"{universe.shape[1]:,} series with full histories of {len(universe):,} percent returns")
    differences = []
    for dist in options.dists:
        everything = jv.fit(universe, f"garch+{dist}", threads=1, progress=False)
        fitted = universe[everything.params.index[everything.converged]]
        sample = jv.fit(sample_of(fitted, options.sample), everything.model, progress=False)
        for with_bds in (True, False):
            ours = _time_jaxvol(sample, with_bds, options.repeats)
            expected, theirs = _time_loop(sample, with_bds)
            differences.append(_difference(sample.diagnostics(_LAGS, bds=with_bds), expected))
            whole = _time_jaxvol(everything, with_bds, options.repeats)
            print(
                f"\n{everything.model}, {'with' if with_bds else 'without'} BDS\n"
                f"  loop    {len(sample):6,} series {theirs:8.2f} ms/series\n"
                f"  jaxvol  {len(sample):6,} series {ours:8.2f} ms/series"
                f"   ratio {theirs / ours:.1f}   difference {differences[-1]:.0e}\n"
                f"  jaxvol  {len(everything):6,} series {whole:8.2f} ms/series",
                flush=True,
            )
    print(_LEGEND)
    if not np.max(differences) <= _TOLERANCE:
        sys.exit(f"The results differ by more than {_TOLERANCE}.")


def _time_jaxvol(fit: jv.Fit, with_bds: bool, repeats: int) -> float:
    times = []
    for _ in range(1 + repeats):
        started = time.perf_counter()
        fit.diagnostics(_LAGS, bds=with_bds)
        times.append(time.perf_counter() - started)
    return 1e3 * statistics.median(times[1:]) / len(fit)


def _time_loop(fit: jv.Fit, with_bds: bool) -> tuple[pd.DataFrame, float]:
    residuals = [column.dropna().to_numpy() for _, column in fit.std_residuals.items()]
    dists = [unit_t(row["nu"]) if "nu" in row else stats.norm for _, row in fit.params.iterrows()]
    peer_tests(residuals[0], dists[0], _LAGS, with_bds)
    started = time.perf_counter()
    rows = [peer_tests(z, dist, _LAGS, with_bds) for z, dist in zip(residuals, dists, strict=True)]
    seconds = time.perf_counter() - started
    return pd.DataFrame(rows, fit.params.index), 1e3 * seconds / len(fit)


def _difference(found: pd.DataFrame, expected: pd.DataFrame) -> float:
    # The floor is for p-values that underflow.
    relative = (found - expected).abs() / expected.abs().clip(lower=1e-300)
    return float(np.max(relative.drop(columns=_BY_PERMUTATION).to_numpy()))


if __name__ == "__main__":
    main()
