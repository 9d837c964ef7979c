"""Models as pure JAX steps."""

from jaxvol.models.laws.base import Law
from jaxvol.models.laws.beta import BetaT, GeneralisedBetaT
from jaxvol.models.laws.ged import GED
from jaxvol.models.laws.mixture import NormalMixture
from jaxvol.models.laws.normal import Normal
from jaxvol.models.laws.skewt import SkewT
from jaxvol.models.laws.student import StudentT
from jaxvol.models.means.arma import ARMA
from jaxvol.models.model import Model
from jaxvol.models.parameters import Parameter
from jaxvol.models.variances.base import Variance
from jaxvol.models.variances.component import ComponentGARCH
from jaxvol.models.variances.constant import ConstantVariance
from jaxvol.models.variances.egarch import EGARCH
from jaxvol.models.variances.figarch import FIGARCH
from jaxvol.models.variances.garch import ARCH, GARCH, GJR, IGARCH
from jaxvol.models.variances.hentschel import Hentschel
from jaxvol.models.variances.parkinson import Parkinson
from jaxvol.models.variances.power import APARCH, AVGARCH, NAGARCH, NARCH, TGARCH
from jaxvol.models.variances.smoothing import EWMA, AbsoluteEWMA, Window
from jaxvol.models.variances.taylor import Taylor

__all__ = [
    "APARCH",
    "ARCH",
    "ARMA",
    "AVGARCH",
    "EGARCH",
    "EWMA",
    "FIGARCH",
    "GARCH",
    "GED",
    "GJR",
    "IGARCH",
    "NAGARCH",
    "NARCH",
    "TGARCH",
    "AbsoluteEWMA",
    "BetaT",
    "ComponentGARCH",
    "ConstantVariance",
    "GeneralisedBetaT",
    "Hentschel",
    "Law",
    "Model",
    "Normal",
    "NormalMixture",
    "Parameter",
    "Parkinson",
    "SkewT",
    "StudentT",
    "Taylor",
    "Variance",
    "Window",
]
