"""`jv.lr_test`: its size on common pairs of models, and its power."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jaxvol as jv
from bench.calibration.check import Check, Outcome, Panel, power, rejections
from bench.calibration.designs import Design

# With 19 replicates, a test at 5% rejects just when it tops them all.
_N_BOOT = 19


def _test(null: str, alternative: str, n_boot: int, truth: dict[str, Any], panel: Panel) -> Outcome:
    panel = panel.variant(**truth)
    null_lags, lags = (_hold_back(text) for text in (null, alternative))
    fits = panel.fit(null, skip=lags - null_lags), panel.fit(alternative)
    return rejections(jv.lr_test(*fits, n_boot, progress=False)["pvalue"])


def _hold_back(text: str) -> int:
    return jv.Model.parse(text.format(dist="normal")).mean.hold_back


def _pair(null: str, alternative: str, n_boot: int = 0, **truth: Any) -> Callable[[Panel], Outcome]:
    return partial(_test, null, alternative, n_boot, truth)


def _integrated(panel: Panel) -> Outcome:
    return _pair("igarch", "garch", _N_BOOT, beta=1 - panel.design.alpha)(panel)


def _fat_tailed(design: Design) -> bool:
    return design.errors.name != "normal"


def _errors(*names: str) -> Callable[[Design], bool]:
    return lambda design: design.errors.name in names


def _among(*cells: str) -> dict[str, Any]:
    """A bootstrap costs 40 fits a replicate, so it runs on a few designs."""
    return {"applies": lambda design: str(design) in cells, "quick": False}


_BOOTSTRAPPED = _among("normal/0.98/500", "t5/0.98/1000", "skewed/0.9/500")
_TYPICAL = _among("normal/0.9/2500", "t5/0.9/2500", "skewed/0.9/2500")

CHECKS = [
    Check("lr_test: garch in gjr", _pair("garch", "gjr")),
    Check("lr_test: garch+t in gjr+t", _pair("garch+t", "gjr+t"), applies=_fat_tailed),
    Check(
        "lr_test: garch+ged in gjr+ged",
        _pair("garch+ged", "gjr+ged"),
        applies=_errors("t5"),
        quick=False,
    ),
    Check("lr_test: garch in garch(2,1)", _pair("garch", "garch(2,1)")),
    Check("lr_test: garch in aparch", _pair("garch", "aparch"), quick=False),
    Check("lr_test: const in ar(1)", _pair("garch", "ar(1)+garch")),
    Check("lr_test: normal in t", _pair("garch", "garch+t"), applies=_errors("normal")),
    Check("lr_test: t in skewt", _pair("garch+t", "garch+skewt"), applies=_errors("normal", "t5")),
    Check("lr_test: constvar in arch", _pair("constvar", "arch"), applies=lambda d: d.iid),
    Check("lr_test, bootstrap: garch in gjr", _pair("garch", "gjr", _N_BOOT), **_BOOTSTRAPPED),
    Check("lr_test, bootstrap: igarch in garch", _integrated, **_BOOTSTRAPPED),
    Check(
        "lr_test, bootstrap: const in arma(1,1)",
        _pair("garch", "arma(1,1)+garch", _N_BOOT),
        **_BOOTSTRAPPED,
    ),
    Check(
        "lr_test, bootstrap: constvar in garch",
        _pair("constvar", "garch", _N_BOOT),
        **_among("normal/iid/500", "t5/iid/1000", "skewed/iid/500"),
    ),
    power(
        "lr_test, power: gjr with gamma 0.12",
        _pair("garch", "gjr", alpha=0.04, gamma=0.12),
        0.6,
        **_TYPICAL,
    ),
    power(
        "lr_test, power: aparch with the same",
        _pair("garch", "aparch", alpha=0.04, gamma=0.12),
        0.4,
        **_TYPICAL,
    ),
    power("lr_test, power: ar(1) of 0.07", _pair("garch", "ar(1)+garch", ar=0.07), 0.8, **_TYPICAL),
]
