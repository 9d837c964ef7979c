"""The object that `jv.fit` returns."""

from jaxvol.estimation.result import FitResult
from jaxvol.report.summary import Summary, summarise


class Fit(FitResult):
    """A model fitted to one series or many. `fit[name]` is the fit of one."""

    def __repr__(self) -> str:
        counts = self.to_frame()["status"].value_counts()
        statuses = ", ".join(f"{count:,} {status}" for status, count in counts.items())
        return f"<Fit of {self.model} to {len(self):,} series: {statuses}>"

    def summary(self, kind: str = "robust") -> Summary:
        """Return a readable report: of the estimates for one series, of their spread for many."""
        return summarise(self, kind)
