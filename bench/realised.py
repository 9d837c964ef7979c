"""Time `realgarch+t` against `gjr+t` on one core, and compare their forecasts out of sample."""

import argparse
import os
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxvol as jv
from bench.machine import count, describe_machine, pin
from bench.timing import medians_in_turns

_MODELS = ("gjr+t", "realgarch+t")
_TRUTH = {"mu": 0.03, "omega": 0.1, "gamma[1]": 0.35, "beta[1]": 0.62, "xi": -0.3, "phi": 1.0}
_TRUTH |= {"tau[1]": -0.07, "tau[2]": 0.06, "sigma_u": 0.5, "nu": 7.0}
_FILE = "ohlc_us_stocks.csv"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--file", type=Path, help=f"OHLC bars (default: $JAXVOL_DATA/{_FILE})")
    parser.add_argument("--series", type=count, default=1000, help="(default: 1000)")
    parser.add_argument("--repeats", type=count, default=5, help="(default: 5)")
    options = parser.parse_args()

    pin(1)
    print(describe_machine(1, ["jaxvol", "jax"]))
    warnings.simplefilter("ignore", jv.JaxvolWarning)
    simulated = jv.simulate(_MODELS[1], _TRUTH, 2_500, options.series, seed=1)
    _time("simulated", simulated.returns, simulated.inputs["realised"], options.repeats)
    folder = os.environ.get("JAXVOL_DATA")
    path = options.file or (Path(folder, _FILE) if folder else None)
    if path is None:
        print(f"For real stocks, give --file or set JAXVOL_DATA to the folder of {_FILE}.")
        return
    returns = jv.read_returns(path)
    bars: list[Any] = [
        jv.read_prices(path, field=name) for name in ("open", "high", "low", "close")
    ]
    measure, copies = jv.realised.from_ohlc(*bars), -(-options.series // returns.shape[1])
    y, x = (pd.concat([each] * copies, axis=1, ignore_index=True) for each in (returns, measure))
    _time(f"{path.name}, {copies} times over", y, x, options.repeats)
    _compare(returns, measure)


def _time(label: str, returns: pd.DataFrame, measure: pd.DataFrame, repeats: int) -> None:
    gaps = measure.mask(np.random.default_rng(0).random(measure.shape) < 0.01)
    fit = partial(jv.fit, returns, progress=False)
    calls = [
        partial(fit, _MODELS[0]),
        *(partial(fit, _MODELS[1], realised=x) for x in (measure, gaps)),
    ]
    plain, whole, gapped = (1e3 * x / returns.shape[1] for x in medians_in_turns(calls, repeats))
    print(
        f"{label}, {len(returns):,} days, ms a series: gjr+t {plain:.3f}, realgarch+t {whole:.3f} "
        f"({whole / plain:.2f} times), with 1% of measures missing {gapped:.3f} "
        f"({gapped / plain:.2f} times)"
    )


def _compare(returns: pd.DataFrame, measure: pd.DataFrame) -> None:
    size = min(500, len(returns) // 3)
    for level, proxy in ((0.01, None), (0.05, None), (0.01, measure)):
        found = jv.compare(
            returns, _MODELS, test_size=size, level=level, realised=measure, proxy=proxy, bds=False
        )
        scores = found.out_of_sample.unstack()
        lower = scores["qlike"][_MODELS[1]] < scores["qlike"][_MODELS[0]]
        clear = scores["dm_pvalue"].to_numpy().min(axis=1) < 0.05
        against = "squared residuals" if proxy is None else "the measure"
        print(
            f"\nThe last {size} days, VaR at {level:.0%}, QLIKE against {against}: realgarch+t is "
            f"lower for {lower.sum()} of {len(lower)}. At 5% it wins {(lower & clear).sum()} "
            f"Diebold-Mariano tests and loses {(~lower & clear).sum()}.\n{found}"
        )


if __name__ == "__main__":
    main()
