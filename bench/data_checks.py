"""What the data checks and the flags add to a fit, and how often each flag is raised."""

import argparse
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path

from bench.data import FILE_HELP, choose_file, percent_returns
from bench.machine import count, describe_machine, pin
from bench.timing import medians_in_turns

_CLEAN = {"mu": 0.0, "omega": 0.05, "alpha[1]": 0.08, "beta[1]": 0.9}
_FLAGS = "ended", "zero_returns", "levels", "jump", "integrated"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--file", type=Path, help=FILE_HELP)
    parser.add_argument("--repeats", type=count, default=15, help="(default: 15)")
    options = parser.parse_args()
    pin(1)
    import jaxvol as jv
    from jaxvol._util.flags import warn_of_flags
    from jaxvol.data.reader import read_table
    from jaxvol.data.screening import screen_returns
    from jaxvol.estimation.fitted_state import FittedState

    warnings.simplefilter("ignore", jv.JaxvolWarning)
    print(describe_machine(1, ["jaxvol", "jax", "pandas"]))
    returns = percent_returns(choose_file(options.file))
    print(f"\n{'model':<10}{'fit ms':>9}{'checks ms':>11}{'added':>8}")
    for model in ("garch", "gjr+t"):
        fitted = jv.fit(returns, model)._fitted

        def checks(fitted: FittedState = fitted) -> None:
            read_table("data", returns)
            screen_returns(fitted.in_sample.values)
            warn_of_flags(replace(fitted).flags, returns.columns)  # A copy has nothing cached.

        calls = partial(jv.fit, returns, model), checks
        whole, part = (1e3 * seconds for seconds in medians_in_turns(calls, options.repeats))
        print(f"{model:<10}{whole:>9.0f}{part:>11.1f}{part / (whole - part):>8.1%}")

    print(f"\n{'flagged under gjr+t':<22}", *(f"{flag:>13}" for flag in _FLAGS))
    tables = {"the file": returns}
    for nu in (100, 8, 5, 4, 3):
        simulated = jv.simulate("garch+t", _CLEAN | {"nu": nu}, 2500, 2000, seed=nu)
        tables[f"simulated, nu = {nu}"] = simulated.returns
    for name, table in tables.items():
        flags = jv.fit(table, "gjr+t").flags
        print(f"{name:<22}", *(f"{flags.str.contains(flag).mean():>13.2%}" for flag in _FLAGS))


if __name__ == "__main__":
    main()
