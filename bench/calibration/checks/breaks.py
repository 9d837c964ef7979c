"""The default test of a break in variance, and ICSS."""

import math
from functools import partial

import numpy as np

import jaxvol as jv
from bench.calibration.check import Check, Outcome, Panel, power, rejections


def _cusum(factor: float, panel: Panel) -> Outcome:
    late = np.arange(panel.design.n_obs) >= panel.design.n_obs // 2
    scale = np.where(late, math.sqrt(factor), 1.0)
    return rejections(jv.breaks.cusum(panel.returns.mul(scale, axis=0))["pvalue"])


def _false_breaks(panel: Panel) -> Outcome:
    series = jv.breaks.icss(panel.returns)["series"].to_numpy(dtype=np.int64)
    return Outcome(np.bincount(series, minlength=panel.replicates))


CHECKS = [
    Check("breaks.cusum", partial(_cusum, 1)),
    Check(
        "breaks.icss: false breaks per 100 series",
        _false_breaks,
        None,
        limits=(0, 0.15),
        quick=False,
    ),
    *(
        power(
            f"breaks.cusum, power: variance times {factor}",
            partial(_cusum, factor),
            0.7,
            applies=lambda design: str(design).endswith("/0.98/2500"),
            quick=False,
        )
        for factor in (2, 9)
    ),
]
