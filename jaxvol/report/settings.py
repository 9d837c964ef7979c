"""What a report is asked for."""

from dataclasses import dataclass

# The longer horizon of the VaR and the expected shortfall, as in the Basel rules.
RISK_HORIZON = 10


@dataclass(frozen=True, kw_only=True)
class ReportSettings:
    """`horizon` is that of the volatility's path, and `value` what a portfolio is worth.

    `inferred` says that `percent` is a guess from the size of the returns.
    """

    level: float
    horizon: int
    test_size: int
    seed: int
    percent: bool
    inferred: bool
    log: bool
    periods_per_year: float | None
    value: float | None
    progress: bool | str

    @property
    def to_percent(self) -> float:
        return 1.0 if self.percent else 100.0
