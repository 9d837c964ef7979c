"""Time fit_covariance against multigarch and against its own margins, on one core."""

import argparse
import subprocess
import sys
import warnings
from pathlib import Path
from timeit import timeit

import jaxvol as jv
from bench.data import FILE_HELP, choose_file, percent_returns, sample_of
from bench.machine import count, describe_machine, peak_megabytes, pin
from bench.timing import medians_in_turns

_STOCKS, _DAYS = 500, 1_258


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--file", type=Path, help=FILE_HELP)
    parser.add_argument("--repeats", type=count, default=5, help="(default: 5)")
    parser.add_argument("--whole", action="store_true", help="only the whole file")
    options = parser.parse_args()

    pin(1)
    warnings.simplefilter("ignore")
    returns = percent_returns(choose_file(options.file))
    if options.whole:
        margins, whole = medians_in_turns(
            [lambda: jv.fit(returns), lambda: jv.fit_covariance(returns)], options.repeats
        )
        model = jv.fit_covariance(returns)
        matrix = timeit(model.covariance, number=1)
        print(
            f"{returns.shape[1]:,} ragged series of {len(returns):,} days: {whole:.1f} s, which is "
            f"{whole / margins:.1f} times the margins' {margins:.2f} s. "
            f"The first matrix takes {matrix:.1f} s more. Peak {peak_megabytes():,.0f} MB."
        )
        return

    from multigarch import DCC

    print(describe_machine(1, ["jaxvol", "jax", "multigarch"]))
    block = sample_of(returns.iloc[-_DAYS:].dropna(axis=1), _STOCKS)
    ours, theirs = medians_in_turns(
        [
            lambda: jv.fit_covariance(block).covariance(),
            lambda: DCC(method="cl", low_memory=True, n_jobs=1).fit(block.to_numpy()).forecast(1),
        ],
        options.repeats,
    )
    print(
        f"{block.shape[1]:,} series of {len(block):,} days, with the next day's matrix: "
        f"{ours:.2f} s, and multigarch {theirs:.2f} s, {theirs / ours:.1f} times as long.",
        flush=True,
    )
    # In a process of its own, so that the peak is not multigarch's.
    subprocess.run([sys.executable, "-m", "bench.covariance", "--whole", *sys.argv[1:]], check=True)


if __name__ == "__main__":
    main()
