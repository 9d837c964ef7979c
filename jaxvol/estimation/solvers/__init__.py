"""The default solver."""

from jaxvol.estimation.newton.rules import Tolerances
from jaxvol.estimation.newton.solver import newton

__all__ = ["Tolerances", "newton"]
