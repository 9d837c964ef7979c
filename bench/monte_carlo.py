"""Time a Monte Carlo study of GARCH-t against arch on one core, and check inference by one."""

import argparse
import time
import warnings

import numpy as np
import pandas as pd

import jaxvol as jv
from bench.machine import count, describe_machine, pin

_GARCH = {"mu": 0.05, "omega": 0.05, "alpha[1]": 0.08, "beta[1]": 0.9}
_GARCH_T = _GARCH | {"nu": 6.0}
_LENGTH = 1_000


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--part", choices=["speed", "inference"], help="(default: both)")
    parser.add_argument("--replicates", type=count, default=10_000, help="(default: 10000)")
    parser.add_argument("--sample", type=count, default=200, help="for arch (default: 200)")
    options = parser.parse_args()

    pin(1)
    print(describe_machine(1, ["jaxvol", "jax", "arch"]))
    if options.part != "inference":
        _speed(options.replicates, options.sample)
    if options.part != "speed":
        _inference()


def _speed(replicates: int, sample: int) -> None:
    design, ours, theirs = jv.Design("garch+t", _GARCH_T), [], []
    # In turns, so that both meet the same load on the machine.
    for seed in range(4):
        started = time.perf_counter()
        study = jv.monte_carlo(design, "garch+t", n_obs=_LENGTH, replicates=replicates, seed=seed)
        summary = study.summary()
        ours.append(time.perf_counter() - started)
        theirs.append(replicates * _arch_seconds(max(sample // 3, 1) if seed else 1, seed))
    warm, loop = np.median(ours[1:]), np.median(theirs[1:])
    print(
        f"{replicates:,} replicates of {_LENGTH:,}, simulated and fitted with standard errors; "
        f"{summary['failed'].iloc[0]} failed\n"
        f"jaxvol {warm:.1f} s ({ours[0]:.1f} s with compilation)\n"
        f"arch {loop:.0f} s, from {sample} replicates: {loop / warm:.0f} times as long"
    )


def _arch_seconds(replicates: int, seed: int) -> float:
    from arch import arch_model
    from arch.univariate import GARCH, ConstantMean, StudentsT

    process = ConstantMean(volatility=GARCH(), distribution=StudentsT(seed=seed))
    started = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for _ in range(replicates):
            y = process.simulate(list(_GARCH_T.values()), _LENGTH)["data"]
            arch_model(y, dist="t").fit(disp="off").std_err  # noqa: B018  Computed on first use.
    return (time.perf_counter() - started) / replicates


def _inference() -> None:
    design = jv.Design("garch", _GARCH)
    study = jv.monte_carlo(design, "garch", n_obs=5_000, replicates=5_000, seed=0, kind="hessian")
    print(f"\n95% intervals from the Hessian\n{study.summary()[['coverage', 'coverage_se']]}")

    def mixture_test(batch: pd.DataFrame) -> pd.DataFrame:
        # With 19 replicates, a test at 5% rejects just when it tops them all.
        return jv.lr_test(jv.fit(batch, "garch"), jv.fit(batch, "garch+nmix(2)"), n_boot=19)

    study = jv.monte_carlo(design, mixture_test, n_obs=500, replicates=1_000, seed=0)
    print(f"\nNormal against a mixture, by bootstrap\n{study.rejections([0.05, 0.1]).to_string()}")


if __name__ == "__main__":
    main()
