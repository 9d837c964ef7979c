"""The names that saved fits and checkpoints hold.

Each table maps a name in the code, which may change, to the stored one, which never may.
"""

from collections.abc import Mapping
from typing import Any

NameTable = Mapping[str, str]


def _unchanged(names: str) -> dict[str, str]:
    return {name: name for name in names.split()}


# A digest holds the names of jaxvol's functions and classes. Public ones stand for themselves.
CODE = {
    **_unchanged("newton em optax_search RegimeModel"),
    "Distribution": "Law",
    "PowerTailedDistribution": "PowerTailedLaw",
    "SymmetricDistribution": "SymmetricLaw",
}
# The function that wrapped the solver under precision="mixed", an option that is gone.
MIXED_PRECISION_WRAPPER = "_solve"
# What a checkpoint's manifest has a digest of.
MANIFEST = {
    **_unchanged("data model start init constraints engine zeros"),
    "regressors": "x or variance_x",
    "ranges": "high or low",
    "inputs": "realised, inputs or each series' own regressors",
    "fixed": "fixed or variance_targeting",
    "solver": "solver or precision",
    **_unchanged("window refit_every expanding test_size warm_start bds"),
    "risk_specs": "level or method",
    **_unchanged("designs estimators n_obs replicates seed common_draws kind"),
}
# The arrays of a saved fit, and of the estimates in a checkpoint's chunk.
ESTIMATES = {
    **_unchanged("params covariances loglik nobs status at_bound fixed findings"),
    "iterations": "passes",
    "second_maximum": "rivals",
    "loglik_over_single_regime": "gain",
}
# A chunk may also have "screening", which is otherwise computed from the data.
FIT_CHUNK = {"estimates": "estimates", "quality_flags": "doubts"}
HOLDOUT_CHUNK = {**_unchanged("fit refits in_sample backtests outside"), "forecasts": "daily"}
MONTE_CARLO_CHUNK = _unchanged("replicates quantities values errors status")
# A chunk without this array drew the replicates of a model or a QAR from NumPy's generator.
DRAWN_BY_PHILOX = "philox"


def to_stored(table: NameTable, **values: Any) -> dict[str, Any]:
    return {table[name]: value for name, value in values.items()}


def from_stored(table: NameTable, values: Mapping[str, Any]) -> dict[str, Any]:
    return {name: values[stored] for name, stored in table.items()}
