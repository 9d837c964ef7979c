"""Models as pure JAX steps."""

from jaxvol.models.laws.normal import Normal
from jaxvol.models.laws.student import StudentT
from jaxvol.models.means.arma import ARMA
from jaxvol.models.model import Model
from jaxvol.models.variances.egarch import EGARCH
from jaxvol.models.variances.garch import ARCH, GARCH, GJR

__all__ = ["ARCH", "ARMA", "EGARCH", "GARCH", "GJR", "Model", "Normal", "StudentT"]
