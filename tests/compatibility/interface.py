"""What scripts and stored files rely on, as plain data: flags, output columns and bounds."""

import warnings
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Literal, get_args, get_origin, get_type_hints

import numpy as np
import pandas as pd
import typer
from typer.testing import CliRunner

import jaxvol as jv
from jaxvol.cli.main import app
from jaxvol.univariate.fitting import as_dataset, plan, read_settings

COMMANDS = (
    "fit prices.csv",
    "forecast prices.csv --horizon 2",
    "backtest prices.csv --window 250 --refit-every 50",
    "compare prices.csv -m garch -m constvar",
    *(
        f"compare prices.csv -m garch -m constvar --table {table}"
        for table in ("in-sample", "backtests", "ranking", "best")
    ),
    "breaks prices.csv",
    "breaks prices.csv --icss",
    "qar prices.csv",
    "simulate -m constvar -p mu=0 -p omega=1 --n-series 2",
)
TRUTH = {"mu": 0.0, "omega": 0.1, "alpha[1]": 0.1, "beta[1]": 0.8}


def flags():
    """Return each command's flags and positional arguments, with any choices."""
    group = typer.main.get_command(app)
    return {
        name: sorted(
            f"{spelling} {choice}".strip()
            for option in command.params
            for spelling in option.opts
            for choice in _choices(get_type_hints(command.callback).get(option.name)) or [""]
        )
        for name, command in {"jaxvol": group, **group.commands}.items()
    }


def _choices(annotation):
    if get_origin(annotation) is Literal:
        return list(get_args(annotation))
    return [choice for member in get_args(annotation) for choice in _choices(member)]


def _returns():
    returns = jv.simulate("garch", TRUTH, 400, 2, seed=0).returns
    dates = pd.bdate_range("2020-01-01", periods=400, name="date")
    return returns.set_axis(dates).set_axis(["A", "B"], axis=1)


def command_columns():
    with TemporaryDirectory() as folder, chdir(folder):
        (50 * np.exp(_returns().cumsum() / 100)).to_csv(Path("prices.csv"))
        outputs = {line: CliRunner().invoke(app, line.split()).stdout for line in COMMANDS}
    return {line: output.splitlines()[0].split(",") for line, output in outputs.items()}


def table_columns():
    """Return the names of each table's index levels, and then its columns."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jv.JaxvolWarning)
        tables = _tables(_returns())
    return {name: [*map(str, [*table.index.names, *table])] for name, table in tables.items()}


def _tables(returns):
    fit, regimes = jv.fit(returns), jv.fit(returns, "markov(2)")
    rolled = jv.rolling(returns, window=300, refit_every=50)
    compared = jv.compare(returns, ["garch", "constvar"], test_size=100, n_boot=10)
    estimators = {"garch": "garch", "test": jv.breaks.cusum}
    study = jv.monte_carlo(jv.Design("garch", TRUTH), estimators, n_obs=200, replicates=4, seed=0)
    breaks = pd.DataFrame({"series": ["A"], "location": returns.index[[200]]})
    segments, quantiles = jv.breaks.fit_segments(returns, breaks), jv.qar.fit(returns)
    tail, squares = jv.risk.fit_tail(-returns), returns**2
    return {
        "Fit.to_frame": fit.to_frame(),
        "Fit.to_frame, regimes": regimes.to_frame(),
        "Fit.transition_matrix": regimes.transition_matrix,
        "Fit.conf_int": fit.conf_int(),
        "Fit.cov": fit.cov(),
        "Fit.diagnostics": fit.diagnostics(),
        "Fit.backtest": fit.backtest(),
        "Bootstrap.params": fit.bootstrap(3).params,
        "Bootstrap.conf_int": fit.bootstrap(3).conf_int(),
        "Rolling.to_frame": rolled.to_frame(),
        "lr_test": jv.lr_test(jv.fit(returns, "constvar"), fit, n_boot=3),
        **{
            f"Comparison.{name}": getattr(compared, name)
            for name in ("ranking", "in_sample", "out_of_sample", "backtests")
        },
        "MonteCarlo.results": study.results,
        "MonteCarlo.summary": study.summary(),
        "MonteCarlo.deciles": study.deciles(),
        "MonteCarlo.rejections": study.rejections(),
        "breaks.cusum": jv.breaks.cusum(returns),
        "breaks.icss": jv.breaks.icss(returns),
        "breaks.segments": jv.breaks.segments(returns, breaks),
        "SegmentFits.segments": segments.segments,
        "SegmentFits.persistence": segments.persistence,
        "QuantileFit.to_frame": quantiles.to_frame(),
        "QuantileFit.conf_int": quantiles.conf_int(),
        "QuantileFit.evaluate": quantiles.evaluate(),
        "QuantileFit.density": quantiles.density(),
        "qar.constancy_test": jv.qar.constancy_test(returns, method="khmaladze"),
        "Tail.params": tail.params,
        "Tail.stability": tail.stability(),
        "risk.coverage": jv.risk.coverage(returns, -2, 2, 0.95),
        "risk.diebold_mariano": jv.risk.diebold_mariano(squares, squares / 2),
    }


MODELS = (
    *("constvar", "arch(2)", "garch(1,1)", "igarch(1,1)", "gjr(2,1)", "egarch(2,1)", "aparch"),
    *("tgarch", "avgarch", "nagarch", "narch", "hentschel", "cgarch", "figarch", "window(20)"),
    *("ewma(0.94)", "ewma(ml)", "ewma(ls)", "ewma_abs(ls)", "taylor", "parkinson(1)"),
    *("mixture(3)", "markov(3)+stay(0.9)", "swarch(2,2)", "swarch_cai(2)", "swgarch"),
    *("swgarch_cai", "gray", "gray_simple", "msgarch", "ar(1)+markov(2)+switch(mean)"),
    *("zero+t", "arma(1,2)+skewt", "inmean(vol)+ged", "nmix(3)", "betat", "gbt"),
)


def models():
    """Return each model's text, parameters and bounds, whose names and order files depend on."""
    ones, found = np.ones(30), {}
    settings = {"high": ones, "low": ones, "engine": "xla"}
    for text in MODELS:
        job = plan(as_dataset(ones), *read_settings(text, settings))
        found[text] = [str(job.model), [*job.model.param_names], [*job.estimator.bound_names]]
    return found


PARTS = {part.__name__: part for part in (flags, command_columns, table_columns, models)}
