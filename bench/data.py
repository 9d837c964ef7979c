"""The prices that the benchmarks run on.

`python -m bench.data OUT [--file FILE] [--sample N]` writes them, or some of them, to a file.
"""

import argparse
import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from bench.machine import count

if TYPE_CHECKING:
    import pandas as pd

UNIVERSE = "universe_nyse_2008_2017.csv.gz"
FILE_HELP = f"a wide file of prices (default: $JAXVOL_DATA/{UNIVERSE}, else simulated prices)"
_SIMULATED_SHAPE = (500, 2_500)


def choose_file(given: Path | None) -> Path | None:
    """Return the file to use, or None for simulated data, and say which."""
    folder = os.environ.get("JAXVOL_DATA")
    path = given or (Path(folder, UNIVERSE) if folder else None)
    if path is None:
        print(f"Data: SIMULATED. For real stocks, set JAXVOL_DATA to the folder of {UNIVERSE}.")
        return None
    if not path.is_file():
        sys.exit(f"There is no file {path}. Check --file or JAXVOL_DATA.")
    print(f"Data: {path.name}")
    return path.resolve()


def percent_returns(path: Path | None) -> "pd.DataFrame":
    import jaxvol as jv
    from jaxvol.cli.simulate import simulate_universe

    if path is None:
        return simulate_universe(*_SIMULATED_SHAPE)[1]
    try:
        return jv.read_returns(path, kind="prices", percent=True)
    except (OSError, ValueError) as error:
        sys.exit(str(error))


def sample_of(table: "pd.DataFrame", size: int | None) -> "pd.DataFrame":
    """Return some columns, the same on every run. A larger sample holds every smaller one."""
    import numpy as np

    if table.empty:
        sys.exit("No series in the file is long enough for this benchmark.")
    return table.iloc[:, np.sort(np.random.default_rng(0).permutation(table.shape[1])[:size])]


def _prices(path: Path | None) -> "pd.DataFrame":
    import numpy as np
    import pandas as pd

    if path is not None:
        return pd.read_csv(path, index_col=0)
    returns = percent_returns(None)
    dates = pd.bdate_range("2010-01-04", periods=len(returns), name="date")
    return (100 * (returns.cumsum() / 100).apply(np.exp)).set_axis(dates).round(6)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path)
    parser.add_argument("--file", type=Path, help=FILE_HELP)
    parser.add_argument("--sample", type=count)
    options = parser.parse_args()
    sample_of(_prices(choose_file(options.file)), options.sample).to_csv(options.out)


if __name__ == "__main__":
    main()
