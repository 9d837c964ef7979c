"""Time HAR fits against a loop over `arch`, time daily refits, and measure the intervals."""

import argparse
import warnings
from functools import partial

import numpy as np
import pandas as pd

import jaxvol as jv
from bench.machine import count, describe_machine, pin
from bench.timing import medians_in_turns
from tests.oracles.har import LOG_PARAMS, simulate

_DAYS, _WINDOW = 2_500, 1_000


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--part", choices=["speed", "rolling", "coverage"], help="(default: all)")
    parser.add_argument("--series", type=count, default=1000, help="(default: 1000)")
    parser.add_argument("--repeats", type=count, default=5, help="(default: 5)")
    options = parser.parse_args()

    pin(1)
    print(describe_machine(1, ["jaxvol", "numpy", "arch"]))
    print(f"Data: SIMULATED, {options.series:,} series of {_DAYS:,} days")
    x, quarticity = simulate(_DAYS, options.series)
    warnings.simplefilter("ignore", jv.DataWarning)
    if options.part in (None, "speed"):
        _speed(x, quarticity, options.repeats)
    if options.part in (None, "rolling"):
        _rolling(x, quarticity)
    if options.part in (None, "coverage"):
        _coverage(x)


def _speed(x: pd.DataFrame, quarticity: pd.DataFrame, repeats: int) -> None:
    from arch.univariate import HARX

    def ours(
        table: pd.DataFrame, model: str = "har", quarticity: pd.DataFrame | None = None
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        fit = jv.realised.har(table, model, quarticity=quarticity)
        return fit.params, fit.std_errors()

    def theirs() -> list["pd.Series[float]"]:
        return [HARX(y, lags=[1, 5, 22]).fit(disp="off").params for _, y in x.items()]

    listed = np.random.default_rng(0).integers(_DAYS // 2, size=x.shape[1])
    ragged = x.where(np.arange(_DAYS)[:, None] >= listed)
    calls = {
        "har": partial(ours, x),
        "har, all listed late": partial(ours, ragged),
        "loghar": partial(ours, x, "loghar"),
        "harq": partial(ours, x, "harq", quarticity),
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        peer, *times = medians_in_turns([theirs, *calls.values()], repeats)
        gap = np.abs(np.array(theirs())[:, :4] / ours(x)[0].to_numpy() - 1).max()
    print("From a DataFrame to estimates with HAC standard errors:")
    for name, seconds in zip(calls, times, strict=True):
        print(f"  {name:<22}{1e3 * seconds:7.1f} ms")
    print(
        f"A loop over arch's HARX takes {peer:.2f} s: {peer / times[0]:.1f} times as long as har.\n"
        f"The estimates differ by a share of at most {gap:.0e}."
    )


def _rolling(x: pd.DataFrame, quarticity: pd.DataFrame) -> None:
    print(f"{x.shape[1] * (_DAYS - _WINDOW):,} daily refits on a window of {_WINDOW:,}:")
    for model, given in (("har", None), ("loghar", None), ("harq", quarticity)):
        call = partial(jv.realised.rolling_har, x, model, window=_WINDOW, quarticity=given)
        print(f"  {model:<22}{medians_in_turns([call], 1)[0]:7.2f} s")


def _coverage(x: pd.DataFrame) -> None:
    # With independent factors of mean 1 for errors, the conditional mean is a HAR in levels.
    level_params, rows = np.array([0.1, *LOG_PARAMS[1:]]), {}
    cases = {"loghar": ("loghar", x, np.array(LOG_PARAMS))}
    for spread in (0.3, 0.6):
        levels = np.ones((_DAYS + 500, x.shape[1]))
        factors = np.random.default_rng(1).lognormal(-(spread**2) / 2, spread, levels.shape)
        for t in range(22, len(levels)):
            means = [levels[t - lag : t].mean(axis=0) for lag in (1, 5, 22)]
            levels[t] = (level_params[0] + level_params[1:] @ means) * factors[t]
        cases[f"har, log errors' sd {spread}"] = "har", pd.DataFrame(levels[500:]), level_params
    for name, (model, table, truth) in cases.items():
        fit = jv.realised.har(table, model)
        rows[name] = 100 * ((fit.params - truth).abs() < 1.96 * fit.std_errors()).mean()
    print(f"Per cent of 95% intervals that cover:\n{pd.DataFrame(rows).T.round(1).to_string()}")


if __name__ == "__main__":
    main()
