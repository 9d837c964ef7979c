"""Running checks over designs, and judging their rates with allowance for Monte Carlo error."""

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import stats

import jaxvol as jv
from bench.calibration.check import Check, Outcome, Panel
from bench.calibration.designs import Design


class Cell(NamedTuple):
    """A check's events on one design, among the replicates that were not excused."""

    check: Check
    design: Design
    events: float
    counted: int
    replicates: int
    suffix: str = ""

    @property
    def name(self) -> str:
        return f"{self.design}{self.suffix}"

    @property
    def rate(self) -> float:
        return self.events / self.counted if self.counted else np.nan

    @property
    def excess(self) -> float:
        """How far the rate lies beyond its limits, so negative if it passes."""
        low, high = self.check.limits
        return max(low - self.rate if low > 0 else -1, self.rate - high if high < 1 else -1)


def run_checks(
    checks: Sequence[Check],
    designs: Iterable[Design],
    replicates: int,
    seed: int = 0,
    announce: Callable[[Design], object] = lambda _: None,
) -> list[Cell]:
    """Return the cells. Only one design's panel and fits are in memory at a time."""
    cells = []
    for design in designs:
        if not (chosen := [check for check in checks if check.applies(design)]):
            continue
        announce(design)
        panel = Panel(design, replicates, seed)
        for check in chosen:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", jv.JaxvolWarning)
                found = check.run(panel)
            outcomes = found if isinstance(found, Mapping) else {"": found}
            cells += [_cell(check, design, *each) for each in outcomes.items()]
    return cells


def _cell(check: Check, design: Design, suffix: str, outcome: Outcome) -> Cell:
    events, excused = np.broadcast_arrays(*map(np.asarray, outcome))
    counted = events[~excused].astype(float)
    if np.isnan(counted).any():
        raise ValueError(f"{check.name!r} has NaN events on {design}. Excuse them.")
    return Cell(check, design, counted.sum(), counted.size, events.size, suffix)


def significant_misses(cells: Sequence[Cell], false_alarm: float = 0.01) -> list[str]:
    """Name the rates that lie beyond their limits by more than chance.

    Each cell, and each check pooled over its cells, gets exact binomial tests against its limits.
    By Bonferroni's inequality, if every true rate passes then something is named with a probability
    of at most `false_alarm`. Events that are frequencies vary less, so their test is conservative.
    """
    groups = {f"{cell.check.name} on {cell.name}": [cell] for cell in cells}
    for cell in cells:
        # Cells of one design share their draws, so only those of one suffix are independent.
        groups.setdefault(f"{cell.check.name} on all designs{cell.suffix}", []).append(cell)
    misses = []
    for name, group in groups.items():
        events, counted = sum(cell.events for cell in group), sum(cell.counted for cell in group)
        low, high = group[0].check.limits
        too_few = stats.binom.cdf(np.ceil(events), counted, low)
        too_many = stats.binom.sf(np.floor(events) - 1, counted, high)
        if min(too_few, too_many) * ((low > 0) + (high < 1)) < false_alarm / len(groups):
            misses.append(f"{name}: {events / counted:.1%} of {counted:,}")
    return misses
