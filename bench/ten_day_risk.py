"""The error of the default ten-day VaR and expected shortfall, against a plain simulation."""

import argparse
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import jaxvol as jv
from bench.data import FILE_HELP, choose_file, percent_returns, sample_of
from bench.machine import count, pin
from bench.timing import medians_in_turns
from jaxvol.warnings import muted
from tests.oracles.returns import gjr_paths, tail_of


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--file", type=Path, help=FILE_HELP)
    parser.add_argument("--sample", type=count, default=100, help="(default: 100)")
    parser.add_argument("--paths", type=count, default=2_000_000, help="(default: 2,000,000)")
    parser.add_argument("--speed", action="store_true", help="time them instead, on all stocks")
    options = parser.parse_args()
    returns = percent_returns(choose_file(options.file))
    if options.speed:
        _show_speed(returns)
        return
    returns = sample_of(returns.dropna(axis=1), options.sample)
    print(
        "| Model | Figure | Mean error | Root mean square | Reported error |\n" + "|---" * 5 + "|"
    )
    for model in ("gjr", "gjr+t"):
        with muted():
            fit = jv.fit(returns, model, zeros="keep")
        ahead, truth = fit.forecast(10).cumulative, []
        for seed, (_, params) in enumerate(fit.params.iterrows()):
            paths = gjr_paths(params, ahead.variance.iloc[seed, 0], 10, options.paths, seed)
            sums = paths.sum(axis=0)
            truth.append((tail_of(sums, 0.01)[0], tail_of(sums, 0.025)[1]))
        found = {
            "1% VaR": (ahead.value_at_risk(0.01), ahead.simulation_error(0.01)[0]),
            "2.5% ES": (ahead.expected_shortfall(0.025), ahead.simulation_error(0.025)[1]),
        }
        for (label, (figure, reported)), true in zip(
            found.items(), np.transpose(truth), strict=True
        ):
            errors = np.array([figure[10] / true - 1, reported[10] / true])
            actual, claimed = np.sqrt(np.mean(errors**2, axis=1))
            print(
                f"| `{model}` | {label} | {errors[0].mean():+.2%} | {actual:.2%} | {claimed:.2%} |"
            )


def _show_speed(returns: pd.DataFrame) -> None:
    def risk(fit: jv.Fit) -> object:
        ahead = fit.forecast(10).cumulative
        return ahead.value_at_risk(0.01), ahead.expected_shortfall(0.025)

    pin(1)
    with muted():
        fit = partial(jv.fit, returns, "gjr+t")
        fitting, simulating = medians_in_turns([fit, partial(risk, fit())], 1)
    each = 1e3 * simulating / returns.shape[1]
    print(f"gjr+t: {each:.1f} ms a series, {simulating / fitting:.1f} times the fit")


if __name__ == "__main__":
    main()
