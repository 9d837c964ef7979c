"""Count how often a model ends below one that it nests, on series with 250 or more returns."""

import argparse
import warnings
from functools import cache
from pathlib import Path

import numpy as np

import jaxvol as jv
from bench.cases import TOLERANCE
from bench.data import FILE_HELP, choose_file, percent_returns, sample_of
from bench.machine import count, describe_machine, pin

_MIN_RETURNS = 250
_MEMBERS = ("garch", "gjr", "tgarch", "avgarch", "nagarch", "narch", "aparch", "egarch")
_VARIANCES = (*(("hentschel", member) for member in _MEMBERS), ("avgarch", "tgarch"))
_DISTRIBUTIONS = (("gbt", "betat"), ("gbt", "t"), ("betat", "t"), ("nmix(2)", "normal"))
_HEADINGS = ("series", "converged", "nested conv.", "below", "least lead")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--file", type=Path, help=FILE_HELP)
    parser.add_argument("--sample", type=count, default=300, help="series (default: 300)")
    parser.add_argument("--dist", default="normal", help="for the variances (default: normal)")
    parser.add_argument("--only", choices=("variances", "dists"), help="(default: both)")
    parser.add_argument("--cores", type=count, default=1, help="(default: 1)")
    options = parser.parse_args()
    try:
        jv.Model.parse(f"const+garch+{options.dist}")
    except ValueError as error:
        parser.error(f"--dist: {error}")

    pin(options.cores)
    print(describe_machine(options.cores, ["jaxvol", "jax"]))
    returns = percent_returns(choose_file(options.file))
    returns = sample_of(returns.loc[:, returns.count() >= _MIN_RETURNS], options.sample)
    print(f"{returns.shape[1]:,} series of percent returns. Distributions under GARCH(1,1).")
    print(f"Below: by more than {TOLERANCE}. A fit with no likelihood is the lower.\n")
    print(f"{'model':<20}{'nests':<32}" + "".join(f"{heading:>15}" for heading in _HEADINGS))

    @cache
    def fitted(text: str) -> jv.Fit:
        with warnings.catch_warnings(action="ignore", category=jv.JaxvolWarning):
            return jv.fit(returns, text, threads=options.cores, progress=False)

    for pair in _VARIANCES if options.only != "dists" else ():
        larger, smaller = (f"{variance}+{options.dist}" for variance in pair)
        _report(larger, smaller, fitted(larger), fitted(smaller))
        if pair[1] == "egarch":
            # The family holds only those whose size effect outweighs their sign effect.
            params = fitted(smaller).params
            nested = params["gamma[1]"].abs() <= params["alpha[1]"]
            if nested.any():
                label = f"{smaller}, |gamma|<=alpha"
                _report(larger, label, fitted(larger)[nested], fitted(smaller)[nested])
    for larger, smaller in _DISTRIBUTIONS if options.only != "variances" else ():
        _report(larger, smaller, fitted(larger), fitted(smaller))


def _report(larger: str, smaller: str, large: jv.Fit, small: jv.Fit) -> None:
    lead = large.loglik.fillna(-np.inf) - small.loglik.fillna(-np.inf)
    shares = (large.converged, small.converged, lead < -TOLERANCE)
    figures = "".join(f"{share.mean():>15.2%}" for share in shares)
    print(f"{larger:<20}{smaller:<32}{len(large):>15,}{figures}{lead.min():>15.3f}", flush=True)


if __name__ == "__main__":
    main()
