"""Reading 10 million cells, beside pandas' own readers, which only parse."""

import argparse
import warnings
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from bench.machine import count, describe_machine, pin
from bench.timing import medians_in_turns

_DAYS, _SERIES = 2_500, 4_000


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=count, default=7, help="(default: 7)")
    options = parser.parse_args()
    pin(2)
    import numpy as np
    import pandas as pd

    import jaxvol as jv

    warnings.simplefilter("ignore", jv.JaxvolWarning)
    print(describe_machine(2, ["jaxvol", "pandas", "pyarrow"]))
    steps = np.random.default_rng(0).normal(0, 0.015, (_DAYS, _SERIES))
    dates, names = (
        pd.bdate_range("2010", periods=_DAYS, name="date"),
        map("S{}".format, range(_SERIES)),
    )
    returns = pd.DataFrame(steps, dates, pd.Index(list(names), name="ticker"))
    prices = 50 * returns.cumsum().apply(np.exp)
    tables = {
        "returns.parquet": returns,
        "prices.parquet": prices,
        "tall.parquet": pd.DataFrame(
            steps.reshape(-1, 100), pd.date_range("2010", periods=steps.size // 100, freq="min")
        ).add_prefix("S"),
        "long.parquet": prices[: _DAYS // 3]
        .melt(value_name="close", ignore_index=False)
        .sort_index(kind="stable")
        .reset_index(),
        "prices.csv": prices.round(2),
    }
    print(f"\n{'file':<18}{'jaxvol s':>10}{'pandas s':>10}{'ratio':>7}")
    with TemporaryDirectory() as folder:
        for name, table in tables.items():
            path, text = Path(folder, name), name.endswith("csv")
            table.to_csv(path) if text else table.to_parquet(path)
            peer = partial(pd.read_csv, path) if text else partial(pd.read_parquet, path)
            own, theirs = medians_in_turns([partial(jv.read_returns, path), peer], options.repeats)
            print(f"{name:<18}{own:>10.2f}{theirs:>10.2f}{own / theirs:>7.2f}")


if __name__ == "__main__":
    main()
