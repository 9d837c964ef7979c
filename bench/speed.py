"""Time jaxvol, arch and scivol on the same full-history series and cores, with standard errors."""

import argparse
import math
import statistics
import sys
import time
from collections import defaultdict
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd

from bench.cases import CASES, TOLERANCE, Case
from bench.data import FILE_HELP, choose_file, percent_returns, sample_of
from bench.libraries import PEERS, Outcome, evaluate_jaxvol, fit_jaxvol, run_peer
from bench.machine import count, describe_machine, pin, run_module
from jaxvol_kernels.gpu import NoDeviceError
from jaxvol_kernels.gpu.devices import find_devices

_DEFAULT_MODELS = ("garch", "garch-t", "gjr-t", "egarch-t", "aparch-t", "figarch")
_ALL = "jaxvol, all"
_FORMATS = {
    "series": "{:,.0f}",
    "ms/series": "{:.3f}",
    "ratio": "{:.1f}",
    "to all": "{:.1f}",
    "cold s": "{:.2f}",
    "converged": "{:.1%}",
    "own loglik": "{:.3f}",
    "common loglik": "{:.3f}",
    "worse": "{:.1%}",
    "better": "{:.1%}",
}
_LEGEND = f"""
ms/series      warm wall time; jaxvol's is the mean of its repeats
ratio          that time over jaxvol's on the very same series
to all         that time over jaxvol's on all the series
cold s         a fresh process that imports the library and fits one series
own loglik     the median log-likelihood that the library reports
common loglik  the median at its estimates, by jv.filter with the backcast initialisation
worse, better  the share of series whose common loglik is over {TOLERANCE} below or above jaxvol's

Medians are over the series for which every library's figures are finite. scivol gets demeaned
returns, so its worse and better are against a jaxvol fit with mu fixed at the sample mean. It also
maximises under its own initialisation, which costs it a little in the common likelihood."""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--file", type=Path, help=FILE_HELP)
    parser.add_argument("--models", nargs="+", choices=CASES, default=_DEFAULT_MODELS)
    parser.add_argument("--cores", type=count, default=1, help="for every library (default: 1)")
    parser.add_argument("--sample", type=count, help="compare on this many series (default: all)")
    parser.add_argument("--repeats", type=count, default=5, help="of jaxvol's fit (default: 5)")
    parser.add_argument("--device", choices=("cpu", "gpu"), default="cpu", help="of jaxvol's fit")
    parser.add_argument("--fat-tails", type=count, help="use only so many stocks, with nu under 4")
    options = parser.parse_args()

    pin(options.cores)
    options.engine = "gpu" if options.device == "gpu" else "simd"
    if options.device == "gpu":
        try:
            print(f"jaxvol runs on {', '.join(device.name for device in find_devices())}")
        except NoDeviceError as error:
            sys.exit(str(error))
    print(describe_machine(options.cores, ["jaxvol", "jax", *PEERS]))
    universe = percent_returns(choose_file(options.file)).dropna(axis=1)
    if options.fat_tails:
        nu = fit_jaxvol(CASES["garch-t"], universe).params["nu"]
        universe = sample_of(universe.loc[:, nu < 4], options.fat_tails)
    sample = sample_of(universe, options.sample)
    print(f"{universe.shape[1]:,} series with full histories of {len(universe):,} percent returns")
    tables = {"jaxvol": sample} | ({} if sample.shape == universe.shape else {_ALL: universe})
    for name in options.models:
        rows = _compare(name, tables, options)
        print(f"\n{CASES[name].text}\n{_as_text(rows)}", flush=True)
    print(_LEGEND)


def _compare(
    name: str, tables: dict[str, pd.DataFrame], options: argparse.Namespace
) -> dict[str, Any]:
    case, returns, cores, engine = CASES[name], tables["jaxvol"], options.cores, options.engine
    fits = {label: fit_jaxvol(case, tables[label], cores, engine=engine) for label in tables}
    seconds, by_peer = _in_turns(case, tables, options)
    fit = fits["jaxvol"]
    if fit.engine != engine:
        sys.exit(f"The fit fell back on the {fit.engine} engine. Run jaxvol devices.")
    rows: dict[str, Any] = {
        label: {
            "series": len(x),
            "ms/series": 1e3 * seconds[label],
            "converged": x.converged.mean(),
        }
        for label, x in fits.items()
    }
    own, common = {"jaxvol": fit.loglik.to_numpy()}, {"jaxvol": fit.loglik.to_numpy()}
    for library, outcomes in by_peer.items():
        params = _params_table(outcomes, fit.params)
        reference = fit
        if library == "scivol":
            params = _from_scivol(case, params)
            reference = fit_jaxvol(case, returns, cores, fixed={"mu": returns.mean()})
        own[library] = np.array([outcome.loglik for outcome in outcomes])
        common[library] = evaluate_jaxvol(fit.model, returns, params).loglik.to_numpy()
        gain = common[library] - reference.loglik.to_numpy()
        rows[library] = {
            "series": len(outcomes),
            "ms/series": 1e3 * seconds[library],
            "ratio": seconds[library] / seconds["jaxvol"],
            "to all": seconds[library] / seconds.get(_ALL, seconds["jaxvol"]),
            "converged": statistics.fmean(outcome.converged for outcome in outcomes),
            "worse": float(np.mean(~np.isfinite(common[library]) | (gain < -TOLERANCE))),
            "better": float(np.mean(gain > TOLERANCE)),
        }

    finite = np.isfinite([*own.values(), *common.values()]).all(axis=0)
    with TemporaryDirectory() as folder:
        np.save(path := Path(folder, "returns.npy"), returns.iloc[:, 0].to_numpy())
        for library in own:
            row = rows[library]
            row["cold s"] = run_module("bench.libraries", library, name, path, engine).seconds
            row["own loglik"] = np.median(own[library][finite])
            row["common loglik"] = np.median(common[library][finite])
    return rows


def _in_turns(
    case: Case, tables: dict[str, pd.DataFrame], options: argparse.Namespace
) -> tuple[dict[str, float], dict[str, list[Outcome]]]:
    """Return each library's seconds a series, and the peers' outcomes on the first table.

    The peers fit a part of it in each turn, so that a slow spell of the machine falls on all alike.
    """
    series = np.ascontiguousarray(tables["jaxvol"].to_numpy().T)
    parts = np.array_split(series, min(options.repeats, len(series)))
    seconds: dict[str, float] = defaultdict(float)
    outcomes: dict[str, list[Outcome]] = defaultdict(list)
    for part in parts:
        for library in PEERS if case.scivol else ["arch"]:
            found, taken = run_peer(PEERS[library], case, list(part), options.cores)
            outcomes[library] += found
            seconds[library] += taken / len(series)
        for label, table in tables.items():
            started = time.perf_counter()
            fit_jaxvol(case, table, options.cores, engine=options.engine)
            seconds[label] += (time.perf_counter() - started) / (len(parts) * table.shape[1])
    return seconds, outcomes


def _params_table(outcomes: list[Outcome], like: pd.DataFrame) -> pd.DataFrame:
    missing = np.full(like.shape[1], np.nan)
    rows = [missing if outcome.params is None else outcome.params for outcome in outcomes]
    return pd.DataFrame(rows, like.index, like.columns)


def _from_scivol(case: Case, params: pd.DataFrame) -> pd.DataFrame:
    """Move EGARCH's centre from the t distribution's mean of |z| to the normal's, as in jaxvol."""
    if case.scivol != ("EGARCH", "StudentT"):
        return params
    from scipy.special import poch

    nu = params["nu"]
    absolute_mean = np.sqrt((nu - 2) / math.pi) / poch((nu - 1) / 2, 0.5)
    shift = params["alpha[1]"] * (math.sqrt(2 / math.pi) - absolute_mean)
    return params.assign(omega=params["omega"] + shift)


def _as_text(rows: dict[str, Any]) -> str:
    cells = {
        library: [form.format(row[key]) if key in row else "" for key, form in _FORMATS.items()]
        for library, row in rows.items()
    }
    return pd.DataFrame(cells, list(_FORMATS)).T.to_string()


if __name__ == "__main__":
    main()
