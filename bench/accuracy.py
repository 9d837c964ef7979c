"""Compare the likelihoods that jaxvol and arch attain on series with 250 or more returns."""

import argparse
import hashlib
import json
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pandas as pd

import jaxvol as jv
from bench.cases import CASES, TOLERANCE
from bench.data import FILE_HELP, choose_file, percent_returns, sample_of
from bench.libraries import evaluate_jaxvol, fit_arch, fit_jaxvol, run_peer
from bench.machine import count, describe_machine, pin

_MIN_RETURNS = 250
_HEADINGS = ("converged", "below arch", "legitimately", "above arch", "arch converged")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--file", type=Path, help=FILE_HELP)
    parser.add_argument("--models", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--sample", type=count, help="use only this many series")
    parser.add_argument("--cores", type=count, default=1, help="(default: 1)")
    parser.add_argument("--cache", type=Path, help="a folder that keeps arch's results for reuse")
    parser.add_argument("--worst", type=count, help="list this many series furthest below arch")
    options = parser.parse_args()

    pin(options.cores)
    print(describe_machine(options.cores, ["jaxvol", "jax", "arch"]))
    returns = percent_returns(choose_file(options.file))
    returns = sample_of(returns.loc[:, returns.count() >= _MIN_RETURNS], options.sample)
    print(f"{returns.shape[1]:,} series of percent returns, with the backcast initialisation.")
    print(f"Below and above: by more than {TOLERANCE}. A fit with no likelihood is the lower.")
    print("Legitimately: arch kept persistence at most 1, and did not clamp the variance.\n")
    print(" " * 20 + "".join(f"{heading:>16}" for heading in _HEADINGS))
    for name in options.models:
        fit = fit_jaxvol(CASES[name], returns, options.cores)
        peer = _arch_results(name, returns, options.cores, options.cache)
        lead = fit.loglik.fillna(-np.inf) - peer["loglik"].fillna(-np.inf)
        below = lead < -TOLERANCE
        fair = below & _reproducible(fit, returns, peer)
        shares = (fit.converged, below, fair, lead > TOLERANCE, peer["converged"])
        figures = "".join(f"{share.mean():>16.2%}" for share in shares)
        print(f"{CASES[name].text:<20}{figures}", flush=True)
        for series, gap in lead[lead < -TOLERANCE].nsmallest(options.worst or 0).items():
            print(f"    {series:<12}{gap:>12.3f}  {fit[series].status}")


def _reproducible(fit: jv.Fit, returns: pd.DataFrame, peer: pd.DataFrame) -> pd.Series:
    """Return whether arch's estimates are feasible, and have the likelihood that it reports."""
    rows = [row or [np.nan] * len(fit.model.param_names) for row in peer["params"]]
    params = pd.DataFrame(rows, returns.columns, fit.params.columns)
    there = evaluate_jaxvol(fit.model, returns, params)
    return (there.persistence <= 1 + 1e-8) & ((there.loglik - peer["loglik"]).abs() < TOLERANCE)


def _arch_results(name: str, returns: pd.DataFrame, cores: int, cache: Path | None) -> pd.DataFrame:
    """Return arch's log-likelihood for each series, whether it converged, and its estimates."""
    series = [column.dropna().to_numpy() for _, column in returns.items()]
    # Keyed by the returns themselves, so that one cache serves any file and any sample.
    keys = [hashlib.sha256(values.tobytes()).hexdigest()[:24] for values in series]
    path = cache and cache / f"arch-{version('arch')}-{name}.json"
    known = json.loads(path.read_text()) if path and path.exists() else {}
    if new := {key: values for key, values in zip(keys, series, strict=True) if key not in known}:
        outcomes, _ = run_peer(fit_arch, CASES[name], list(new.values()), cores)
        for key, outcome in zip(new, outcomes, strict=True):
            params = [] if outcome.params is None else list(map(float, outcome.params))
            known[key] = [float(outcome.loglik), bool(outcome.converged), params]
        if path:
            path.parent.mkdir(parents=True, exist_ok=True)
            draft = path.with_suffix(".part")
            draft.write_text(json.dumps(known))
            draft.replace(path)
    rows = [known[key] for key in keys]
    return pd.DataFrame(rows, returns.columns, ["loglik", "converged", "params"])


if __name__ == "__main__":
    main()
