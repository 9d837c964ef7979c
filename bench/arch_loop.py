"""What a user of arch would write for the job of `jaxvol fit`: MODEL PRICES OUT."""

import sys
import warnings

import numpy as np
import pandas as pd
from arch import arch_model

from bench.cases import CASES

_MIN_RETURNS = 30


def main() -> None:
    model, source, destination = sys.argv[1:]
    warnings.simplefilter("ignore")
    rows = []
    for name, prices in pd.read_csv(source, index_col=0, parse_dates=True).sort_index().items():
        returns = 100 * np.diff(np.log(prices[prices > 0].to_numpy()))
        row: dict[str, object] = {"series": name, "status": "failed", "nobs": len(returns)}
        rows.append(row)
        if len(returns) < _MIN_RETURNS:
            continue
        try:
            specification = arch_model(returns, rescale=False, **CASES[model].arch)
            fit = specification.fit(disp="off", show_warning=False)
            row |= {"loglik": fit.loglikelihood, **fit.params, **fit.std_err.add_suffix("_se")}
        except ValueError:
            continue
        if fit.convergence_flag == 0:
            row["status"] = "converged"
    pd.DataFrame(rows).to_csv(destination, index=False)


if __name__ == "__main__":
    main()
