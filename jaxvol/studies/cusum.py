"""The size and power of four CUSUM-of-squares tests on ARCH(1) returns, after Pinto (2008)."""

from functools import partial
from itertools import product
from typing import Any

import pandas as pd

import jaxvol as jv
from jaxvol.studies.parallel import for_step
from jaxvol.studies.tables import StudyTable, with_published

_ALPHAS = (0.1, 0.3, 0.5, 0.7, 0.9)
_BREAK_FRACTIONS = (0.33, 0.5, 0.77)
_RISES = (0.25, 0.5, 0.75, 1.0)
# The source's t(5) errors have this variance. That is a unit t with omega and alpha as much larger.
_T_VARIANCE = 5 / 3

_PUBLISHED_TESTS = ("kappa1", "it", "kl")
_PUBLISHED_SIZES = {
    "normal": (
        (0.077, 0.082, 0.055),
        (0.218, 0.320, 0.052),
        (0.333, 0.640, 0.045),
        (0.460, 0.876, 0.044),
        (0.508, 0.965, 0.057),
    ),
    "t(5)": (
        (0.098, 0.546, 0.057),
        (0.267, 0.807, 0.040),
        (0.311, 0.988, 0.041),
        (0.382, 0.995, 0.035),
        (0.456, 1.000, 0.030),
    ),
}
# Not the source's, which do not reproduce, but those of a separate simulation of 8,000.
_REFERENCE_POWERS = ((0.76, 0.90, 0.26), (0.86, 0.91, 0.50), (0.70, 0.74, 0.41))


def run(
    replicates: int = 1000, seed: int = 0, progress: bool | str = "auto", **parallel: Any
) -> list[StudyTable]:
    # The source takes 1.36 as the 5% point of `it` and `kl`.
    tests = {
        "kappa1": partial(jv.breaks.cusum, method="kappa1"),
        **{m: partial(jv.breaks.cusum, method=m, pvalue="asymptotic") for m in ("it", "kl", "dpd")},
    }

    simulate = partial(jv.monte_carlo, replicates=replicates, seed=seed, progress=progress)

    def rejections(step: str, designs: dict[str, jv.Design]) -> pd.DataFrame:
        study = simulate(designs, tests, n_obs=500, **for_step(parallel, step))
        return study.rejections(0.05).droplevel(["n_obs", "quantity"])

    nulls = {f"{dist}, alpha {a}": _arch(a, dist) for dist, a in product(_PUBLISHED_SIZES, _ALPHAS)}
    breaks = {
        f"alpha {old} to {new} at {at}": _arch(old, break_at=at, after={"alpha[1]": new})
        for (old, new), at in product([(0.1, 0.5), (0.5, 0.9)], _BREAK_FRACTIONS)
    }
    breaks |= {f"sd up {x}": _arch(0.1, break_at=0.5, scale=1 + x) for x in _RISES}
    breaks |= {f"mean up {x}": _arch(0.1, break_at=0.5, shift=x) for x in _RISES}

    sizes = _labelled(list(nulls), [row for rows in _PUBLISHED_SIZES.values() for row in rows])
    powers = _labelled(list(breaks), _REFERENCE_POWERS)
    return [
        StudyTable(
            "size",
            "Rejection rates at 5% with no break",
            with_published(rejections("size", nulls), "5%", sizes, 1000, rate=True),
            "The published sizes of dpd, 0.050 to 0.101, come from another kernel than Bartlett's.",
        ),
        StudyTable(
            "power",
            "Rejection rates at 5% with a break",
            with_published(rejections("power", breaks), "5%", powers, 8000, rate=True),
            "The source's powers do not reproduce: those shown are from a separate simulation.",
        ),
    ]


def _arch(alpha: float, dist: str = "normal", **change: Any) -> jv.Design:
    if dist == "normal":
        return jv.Design("zero+arch(1)", {"omega": 0.1, "alpha[1]": alpha}, burn=50, **change)
    params = {"omega": 0.1 * _T_VARIANCE, "alpha[1]": alpha * _T_VARIANCE, "nu": 5}
    return jv.Design("zero+arch(1)+t", params, burn=50)


def _labelled(designs: list[str], rows: Any) -> dict[tuple[str, str], float]:
    return {
        (design, test): figure
        for design, row in zip(designs, rows, strict=False)
        for test, figure in zip(_PUBLISHED_TESTS, row, strict=True)
    }
