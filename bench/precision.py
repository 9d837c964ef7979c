"""Compare precision="mixed" with float64 throughout, both on the xla engine."""

import argparse
import sys
import warnings
from collections import Counter
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jaxvol as jv
from bench.cases import CASES, TOLERANCE
from bench.data import FILE_HELP, choose_file, percent_returns, sample_of
from bench.machine import count, describe_machine
from jaxvol.data.dataset import Dataset
from jaxvol.estimation.run import run_fit
from jaxvol.parallel.runner import Runner
from jaxvol.univariate.fitting import FitSettings, plan
from jaxvol_kernels import Order, Panel, Recursion, Totals, XlaEngine, available_cores
from jaxvol_kernels.panel import Floats

_DEFAULT_MODELS = ("garch", "garch-t", "gjr-t", "egarch-t", "aparch-t")
_LEGEND = f"""
same status    the series whose status is the same in both fits
loglik gap     the largest, in either direction, among the series that converged in both
worse, better  the series whose mixed fit is over {TOLERANCE} below or above the float64 one
gap in s.e.    each series' largest gap in a parameter, in standard errors: median and largest
passes         Hessian passes a series, all starts included; "before" is for float64 throughout"""


class _Counting(XlaEngine):
    """Counts the series in the likelihood's Hessian passes, by precision."""

    def __init__(self, passes: Counter[str], single: bool = False) -> None:
        super().__init__(single=single)
        self._passes, self._key = passes, "float32" if single else "float64"

    def in_float32(self) -> XlaEngine:
        return _Counting(self._passes, single=True)

    def totals(self, recursion: Recursion, params: Floats, panel: Panel, order: Order) -> Totals:
        if order.parts[2] and hasattr(recursion, "model"):
            self._passes[self._key] += len(panel)
        return super().totals(recursion, params, panel, order)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--file", type=Path, help=FILE_HELP)
    parser.add_argument("--models", nargs="+", choices=CASES, default=_DEFAULT_MODELS)
    parser.add_argument("--sample", type=count, default=300, help="of series (default: 300)")
    parser.add_argument("--device", choices=("cpu", "gpu"), default="cpu")
    options = parser.parse_args()

    if jax.default_backend() != options.device:
        sys.exit(f"JAX uses the {jax.default_backend()}. Check --device and JAX_PLATFORMS.")
    print(describe_machine(available_cores(), ["jaxvol", "jax"]))
    returns = sample_of(percent_returns(choose_file(options.file)).dropna(axis=1), options.sample)
    print(f"{returns.shape[1]:,} series with full histories of {len(returns):,} percent returns\n")
    rows = {name: _compare(CASES[name].text, returns) for name in options.models}
    print(pd.DataFrame(rows).to_string(), _LEGEND, sep="\n")


def _compare(model: str, returns: pd.DataFrame) -> dict[str, str]:
    (double, before), (mixed, after) = (_fit(model, returns, p) for p in ("double", "mixed"))
    both = double.converged & mixed.converged
    gain = (mixed.loglik - double.loglik)[both]
    errors = double.std_errors()
    gaps = ((mixed.params - double.params).abs() / errors.where(errors > 0))[both].max(axis=1)
    size = returns.shape[1]
    return {
        "same status": f"{np.sum(mixed.status == double.status)}",
        "converged in both": f"{both.sum()}",
        "loglik gap": f"{gain.abs().max():.1e}",
        "worse": f"{np.sum(gain < -TOLERANCE)}",
        "better": f"{np.sum(gain > TOLERANCE)}",
        "gap in s.e., median": f"{gaps.median():.1e}",
        "gap in s.e., largest": f"{gaps.max():.1e}",
        "float64 passes before": f"{before['float64'] / size:.1f}",
        "float64 passes": f"{after['float64'] / size:.1f}",
        "float32 passes": f"{after['float32'] / size:.1f}",
    }


def _fit(model: str, returns: pd.DataFrame, precision: str) -> tuple[jv.Fit, Counter[str]]:
    passes: Counter[str] = Counter()
    job = plan(Dataset.of(returns), model, FitSettings(engine="xla", precision=precision))
    job = job._replace(estimator=replace(job.estimator, engine=_Counting(passes)))
    with warnings.catch_warnings(action="ignore", category=jv.JaxvolWarning):
        return jv.Fit(run_fit(job, Runner())), passes


if __name__ == "__main__":
    main()
