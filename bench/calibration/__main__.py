"""Measure how often default tests reject, intervals cover and VaRs are hit, on many designs."""

import argparse
import re
import sys

from bench.calibration.checks import all_checks
from bench.calibration.designs import GRID
from bench.calibration.runner import run_checks, significant_misses
from bench.calibration.table import MIN_COUNTED, cell_table, summary_table
from bench.machine import count

_LEGEND = """
Per cent of {replicates:,} replicates a cell; a cell is errors/persistence/returns. Rates leave out
the replicates that were flagged or had their result withheld, and the range leaves out cells with
under {least} others. The standard error of a rate of 5% is {error:.1f}."""


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.calibration", description=__doc__)
    parser.add_argument("--checks", default="", metavar="REGEX", help="those whose names match")
    parser.add_argument("--designs", default="", metavar="REGEX", help="such as 't5/.*/500'")
    parser.add_argument("--replicates", type=count, default=1_000, help="(default: 1000)")
    parser.add_argument("--seed", type=count, default=1, help="(default: 1)")
    parser.add_argument("--cells", action="store_true", help="print every cell too")
    parser.add_argument("--list", action="store_true", help="print the checks' names, and stop")
    options = parser.parse_args()

    checks = [check for check in all_checks() if re.search(options.checks, check.name)]
    if options.list:
        print("\n".join(check.name for check in checks))
        return
    designs = [design for design in GRID if re.search(options.designs, str(design))]
    cells = run_checks(checks, designs, options.replicates, options.seed, _announce)
    if not cells:
        parser.error("no check matches --checks on a design that matches --designs. See --list.")
    cells.sort(key=lambda cell: checks.index(cell.check))
    if options.cells:
        print(cell_table(cells), end="\n\n")
    print(summary_table(cells))
    error = 100 * (0.05 * 0.95 / options.replicates) ** 0.5
    least = min(MIN_COUNTED, -(-options.replicates // 2))
    print(_LEGEND.format(replicates=options.replicates, least=least, error=error))
    if misses := significant_misses(cells):
        print("\nBeyond their limits by more than chance:", *misses, sep="\n")


def _announce(design: object) -> None:
    if sys.stderr.isatty():
        print(f"{design!s:30}", end="\r", file=sys.stderr, flush=True)


if __name__ == "__main__":
    main()
