"""The arguments that define a covariance model."""

from dataclasses import dataclass

from jaxvol._util.validation import (
    MAX_SERIES_IN_FULL_LIKELIHOOD,
    require_bool,
    require_choice,
    require_count,
    require_probability,
)
from jaxvol.multivariate.recursion import MAX_PERSISTENCE, MAX_UNROLLED, Dynamics
from jaxvol.multivariate.shrinkage import SHRINKAGES

_FREE = {"dcc": ("a", "b"), "adcc": ("a", "b", "g"), "ccc": (), "ewma": ()}
_FREE_OF_DIST = {"normal": (), "t": ("nu",)}


@dataclass(frozen=True)
class Settings:
    """As in `fit_covariance`."""

    model: str = "dcc"
    shrinkage: str = "nonlinear"
    likelihood: str = "auto"
    dist: str = "normal"
    decay: float = 0.98
    min_obs: int = 50
    percent: bool | None = None

    def __post_init__(self) -> None:
        require_choice("model", self.model, _FREE)
        require_choice("shrinkage", self.shrinkage, SHRINKAGES)
        require_choice("likelihood", self.likelihood, ("auto", "full", "composite"))
        require_choice("dist", self.dist, _FREE_OF_DIST)
        if self.percent is not None:
            require_bool("percent", self.percent)
            object.__setattr__(self, "percent", bool(self.percent))
        # As Python's own numbers, which a saved header can hold.
        object.__setattr__(self, "decay", require_probability("decay", self.decay, "such as 0.97"))
        object.__setattr__(self, "min_obs", require_count("min_obs", self.min_obs, minimum=10))

    @property
    def asymmetric(self) -> bool:
        return self.model == "adcc"

    @property
    def reported(self) -> tuple[str, ...]:
        """The parameters that a result shows, whether estimated or fixed."""
        return (("a", "b", "g") if self.asymmetric else ("a", "b")) + _FREE_OF_DIST[self.dist]

    def free(self, size: int) -> tuple[str, ...]:
        """Return the parameters to estimate. A single series has no correlations to move."""
        return (_FREE[self.model] if size > 1 else ()) + _FREE_OF_DIST[self.dist]

    def fixed(self, size: int) -> Dynamics:
        """Return the parameters that are not estimated.

        An exponential average, shrunk towards C, is a DCC with b as its decay. C gets the weight
        of as many days as there are series, against the average's effective number of days.
        """
        if self.model != "ewma":
            return Dynamics()
        days = (1 + self.decay) / (1 - self.decay)
        intensity = 0.0 if self.shrinkage == "none" else size / (size + days)
        return Dynamics((1 - self.decay) * min(1 - intensity, MAX_PERSISTENCE), self.decay)

    def is_full(self, size: int) -> bool:
        """Return whether so many series get the full likelihood."""
        if self.likelihood == "full" and size > MAX_SERIES_IN_FULL_LIKELIHOOD:
            raise ValueError(
                f"likelihood='full' takes up to {MAX_SERIES_IN_FULL_LIKELIHOOD} series, not "
                f"{size:,}: beyond that it is slow, and biases a towards zero. Use 'composite'."
            )
        is_small = size <= (MAX_UNROLLED if self.likelihood == "auto" else 1)
        return self.likelihood == "full" or is_small
