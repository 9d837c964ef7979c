"""Time quantile autoregressions against statsmodels, and measure their tests and intervals."""

import argparse
import statistics
import time
import warnings
from itertools import product

import numpy as np
import pandas as pd

import jaxvol as jv
from bench.machine import count, describe_machine, pin
from jaxvol.studies.qar import DESIGNS, TAUS
from tests.oracles.designs import simulate
from tests.oracles.returns import DYNAMICS, ERRORS, covered, garch, linear_quantiles


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--part", choices=["speed", "size", "garch"], help="(default: all)")
    parser.add_argument("--sample", type=count, default=30, help="for statsmodels (default: 30)")
    parser.add_argument("--replicates", type=count, default=1000, help="(default: 1000)")
    options = parser.parse_args()

    pin(1)
    print(describe_machine(1, ["jaxvol", "jax", "statsmodels"]))
    if options.part in (None, "speed"):
        _speed(options.sample)
    if options.part in (None, "size"):
        _size(options.replicates)
    if options.part in (None, "garch"):
        _under_garch(options.replicates)


def _speed(sample: int) -> None:
    from statsmodels.regression.quantile_regression import QuantReg

    series, times = simulate(11, 1000, 1000), []
    for _ in range(4):
        started = time.perf_counter()
        fit = jv.qar.fit(series, 1, TAUS, progress=False)
        middle = time.perf_counter()
        fit.std_errors("ker")
        times.append((middle - started, time.perf_counter() - started))
    alone, with_errors = map(statistics.median, zip(*times[1:], strict=True))

    started, losses = time.perf_counter(), []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for y in series.to_numpy().T[:sample]:
            model = QuantReg(y[1:], np.column_stack([np.ones(len(y) - 1), y[:-1]]))
            residuals = ((tau, model.fit(tau).resid) for tau in TAUS)
            losses += [u @ (tau - (u < 0)) for tau, u in residuals]
    theirs = (time.perf_counter() - started) * series.shape[1] / sample
    excess = np.array(losses) / fit.check_loss.to_numpy()[: len(losses)] - 1
    print(
        f"QAR(1) at {len(TAUS)} quantiles on 1,000 series of 1,000, {fit.converged.mean():.1%} "
        f"converged\njaxvol {alone:.2f} s, or {with_errors:.2f} s with kernel standard errors "
        f"({times[0][1]:.1f} s with compilation)\n"
        f"statsmodels {theirs:.0f} s, from {sample} series: "
        f"{theirs / alone:.0f} and {theirs / with_errors:.0f} times as long\n"
        f"Its check losses are higher by a share of {excess.min():.0e} to {excess.max():.0e}."
    )


def _size(replicates: int) -> None:
    # With 19 bootstrap replicates, a test at 5% rejects just when it tops them all.
    print(f"Per cent of {replicates:,} rejected at 5%, by design")
    rows = {}
    for n_obs in (300, 500, 1000):
        tests = (
            jv.qar.constancy_test(simulate(design, n_obs, replicates), n_boot=19)
            for design in DESIGNS
        )
        rows[n_obs] = [100 * (test["pvalue"] <= 0.05).mean() for test in tests]
    print(pd.DataFrame(rows, list(DESIGNS)).T.round(1).to_string())


def _under_garch(replicates: int) -> None:
    taus = (0.01, 0.05, 0.25, 0.5, 0.95, 0.99)
    print(f"Per cent of {replicates:,}: least coverage over the quantiles {taus}, and rejections")
    rows = {}
    for seed, (errors, persistence) in enumerate(product(ERRORS, DYNAMICS)):
        truth = linear_quantiles(errors, *DYNAMICS[persistence], taus)
        for n_obs in (500, 2500):
            series = garch(errors, *DYNAMICS[persistence], n_obs, replicates, [seed, n_obs])
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", jv.FlagWarning)
                fit = jv.qar.fit(series, 1, taus, progress=False)
                pvalues = jv.qar.constancy_test(series, n_boot=19, progress=False)["pvalue"]
            least = [covered(fit, truth, kind).min(axis=0) for kind in ("robust", "ker")]
            rows[errors, persistence, n_obs] = [*np.ravel(least), (pvalues <= 0.05).mean()]
    columns = ["robust mu", "robust ar[1]", "ker mu", "ker ar[1]", "constancy"]
    print((100 * pd.DataFrame(rows, columns).T).round(1).to_string())


if __name__ == "__main__":
    main()
