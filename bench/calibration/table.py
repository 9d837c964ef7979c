"""The results as Markdown, in per cent."""

from collections.abc import Iterable, Sequence

from bench.calibration.check import Check
from bench.calibration.runner import Cell

# A rate among fewer replicates than this has a standard error of over 2 points, at 5%.
MIN_COUNTED = 100
_MISSES_SHOWN = 3


def summary_table(cells: Sequence[Cell]) -> str:
    """Return one row for each check."""
    header = "Check", "Nominal", "Limit", "Range", "Worst cell", "Flagged", "Cells that miss"
    by_check: dict[str, list[Cell]] = {}
    for cell in cells:
        by_check.setdefault(cell.check.name, []).append(cell)
    return _markdown(header, map(_summary, by_check.values()))


def cell_table(cells: Sequence[Cell]) -> str:
    """Return one row for each check and design."""
    rows = (
        (
            cell.check.name,
            cell.name,
            _percent(cell.rate) if cell.counted else "",
            _flagged([cell]),
            "miss" if cell.counted and cell.excess > 0 else "",
        )
        for cell in cells
    )
    return _markdown(("Check", "Design", "Rate", "Flagged", ""), rows)


def _summary(cells: list[Cell]) -> tuple[str, ...]:
    check = cells[0].check
    promise = check.name, "" if check.nominal is None else f"{100 * check.nominal:g}", _limit(check)
    measured = [cell for cell in cells if cell.counted >= min(MIN_COUNTED, cell.replicates / 2)]
    if not measured:
        return *promise, "", "", _flagged(cells), ""
    measured.sort(key=lambda cell: -cell.excess)
    rates = [cell.rate for cell in measured]
    misses = [f"{cell.name} ({_percent(cell.rate)})" for cell in measured if cell.excess > 0]
    rest = len(misses) - _MISSES_SHOWN
    listed = "; ".join(misses[:_MISSES_SHOWN]) + (f" and {rest} more" if rest > 0 else "")
    span = f"{_percent(min(rates))} to {_percent(max(rates))}"
    return *promise, span, measured[0].name, _flagged(cells), listed


def _limit(check: Check) -> str:
    low, high = (f"{100 * limit:g}" for limit in check.limits)
    return f"≤ {high}" if low == "0" else f"≥ {low}" if high == "100" else f"{low} to {high}"


def _flagged(cells: list[Cell]) -> str:
    share = 1 - sum(cell.counted for cell in cells) / sum(cell.replicates for cell in cells)
    return f"{100 * share:.0f}"


def _percent(share: float) -> str:
    return f"{100 * share:.1f}"


def _markdown(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    first, *rest = (f"| {' | '.join(row)} |" for row in (header, *rows))
    return "\n".join([first, "|---" * len(header) + "|", *rest])
