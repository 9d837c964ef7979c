"""A check: a function from a design's simulated panel to an outcome for each replicate."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

import jaxvol as jv
from bench.calibration.designs import Design

T = TypeVar("T")
SIGNIFICANCE = 0.05


class Panel:
    """The replicates of a design, as time x replicate, and whatever checks have computed from them.

    `mean` and `volatility` are the true conditional moments of `returns`, and `next_mean` and
    `next_volatility` those of the period after the last.
    """

    def __init__(self, design: Design, replicates: int, seed: int = 0) -> None:
        self.design, self.replicates, self.seed = design, replicates, seed
        returns, mean, volatility = design.simulate(replicates, seed)
        self.returns = pd.DataFrame(returns)
        self.mean, self.next_mean = mean[:-1], mean[-1]
        self.volatility, self.next_volatility = volatility[:-1], volatility[-1]
        self._results: dict[tuple[Any, ...], Any] = {}

    def shared(self, function: Callable[..., T], *arguments: Any) -> T:
        """Return `function(self, *arguments)`, computed once for all the checks that ask."""
        if (key := (function, *arguments)) not in self._results:
            self._results[key] = function(self, *arguments)
        return self._results[key]

    def fit(self, model: str, skip: int = 0) -> jv.Fit:
        """Return the fit to all but the first `skip` returns. "{dist}" is the true distribution."""
        return self.shared(_fit, jv.Model.parse(model.format(dist=self.design.errors.term)), skip)

    def variant(self, **changes: Any) -> "Panel":
        """Return the panel of this design with some fields changed, as in `variant(ar=0.2)`."""
        design = replace(self.design, **changes)
        return self if design == self.design else self.shared(_variant, design)


def _fit(panel: Panel, model: jv.Model, skip: int) -> jv.Fit:
    return jv.fit(panel.returns.iloc[skip:], model, progress=False)


def _variant(panel: Panel, design: Design) -> Panel:
    return Panel(design, panel.replicates, panel.seed)


class Outcome(NamedTuple):
    """For each replicate, an event (rejected, covered, hit) or its probability or frequency.

    Replicates that are `excused`, by a flag or a withheld result, do not count in the rate.
    """

    events: Any
    excused: Any = False


Run = Callable[[Panel], Outcome | Mapping[str, Outcome]]


def rejections(pvalues: Any, flagged: Any = False) -> Outcome:
    """Return the outcome of a 5% test. A p-value of NaN has been withheld."""
    pvalues = np.asarray(pvalues, dtype=float)
    return Outcome(pvalues <= SIGNIFICANCE, np.isnan(pvalues) | np.asarray(flagged))


def has_flag(result: Any, *names: str) -> Any:
    """Return which series of a fit, or of another result with `flags`, have one of these."""
    return np.array([not set(names).isdisjoint(text.split(", ")) for text in result.flags])


@dataclass(frozen=True)
class Check:
    """One row of the table. The defaults are those of the size of a 5% test.

    Attributes:
        run: For several cells of one design, it maps a suffix of the design's name to each outcome.
        nominal: The rate that is promised, or None for a power.
        limits: The least and the greatest rate that pass.
        applies: Says whether the check is run on a design.
        quick: Whether the slow test runs it too, which has a minute for all its compilations.
    """

    name: str
    run: Run
    nominal: float | None = SIGNIFICANCE
    limits: tuple[float, float] = (0.0, 0.08)
    applies: Callable[[Design], bool] = lambda _: True
    quick: bool = True


def coverage(name: str, run: Run, **options: Any) -> Check:
    """Return the check of a 95% interval."""
    return Check(name, run, 0.95, (0.91, 1.0), **options)


def power(name: str, run: Run, least: float, **options: Any) -> Check:
    """Return the check that a test rejects a false null at least this often."""
    return Check(name, run, None, (least, 1.0), **options)
