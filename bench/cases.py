"""The models that the benchmarks run, as each library spells them. A new model is one row."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Case:
    """A model: jaxvol's text, the arguments of `arch_model`, and scivol's classes if it has any."""

    text: str
    arch: dict[str, Any]
    scivol: tuple[str, str] | None = None


CASES = {
    "garch": Case("garch(1,1)+normal", {}, ("GARCH", "Normal")),
    "garch-t": Case("garch(1,1)+t", {"dist": "t"}, ("GARCH", "StudentT")),
    "gjr": Case("gjr(1,1)+normal", {"o": 1}, ("GJRGARCH", "Normal")),
    "gjr-t": Case("gjr(1,1)+t", {"o": 1, "dist": "t"}, ("GJRGARCH", "StudentT")),
    "egarch": Case("egarch(1,1)+normal", {"vol": "EGARCH", "o": 1}, ("EGARCH", "Normal")),
    "egarch-t": Case(
        "egarch(1,1)+t", {"vol": "EGARCH", "o": 1, "dist": "t"}, ("EGARCH", "StudentT")
    ),
    "aparch-t": Case("aparch(1,1)+t", {"vol": "APARCH", "o": 1, "dist": "t"}),
    "figarch": Case("figarch+normal", {"vol": "FIGARCH"}),
    "ar-gjr-skewt": Case(
        "ar(1)+gjr(1,1)+skewt", {"mean": "AR", "lags": 1, "o": 1, "dist": "skewt"}
    ),
}

# Likelihoods that differ by less than this count as equal.
TOLERANCE = 0.01
