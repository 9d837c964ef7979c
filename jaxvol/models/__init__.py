"""Models as pure JAX steps."""

from jaxvol.models.distributions.base import Distribution, Law
from jaxvol.models.distributions.beta import BetaT, GeneralisedBetaT
from jaxvol.models.distributions.ged import GED
from jaxvol.models.distributions.mixture import NormalMixture
from jaxvol.models.distributions.normal import Normal
from jaxvol.models.distributions.skewt import SkewT
from jaxvol.models.distributions.student import StudentT
from jaxvol.models.means.arma import ARMA
from jaxvol.models.model import Model
from jaxvol.models.parameters import Parameter
from jaxvol.models.regimes import model as _regime_model  # noqa: F401  Registers the model of regime variances.
from jaxvol.models.regimes.dueker import SWGARCH, CaiSWGARCH
from jaxvol.models.regimes.gray import Gray, SimpleGray
from jaxvol.models.regimes.haas import MSGARCH
from jaxvol.models.regimes.regression import MarkovSwitching, Mixture
from jaxvol.models.regimes.swarch import SWARCH, CaiSWARCH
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
    "MSGARCH",
    "NAGARCH",
    "NARCH",
    "SWARCH",
    "SWGARCH",
    "TGARCH",
    "AbsoluteEWMA",
    "BetaT",
    "CaiSWARCH",
    "CaiSWGARCH",
    "ComponentGARCH",
    "ConstantVariance",
    "Distribution",
    "GeneralisedBetaT",
    "Gray",
    "Hentschel",
    "Law",
    "MarkovSwitching",
    "Mixture",
    "Model",
    "Normal",
    "NormalMixture",
    "Parameter",
    "Parkinson",
    "SimpleGray",
    "SkewT",
    "StudentT",
    "Taylor",
    "Variance",
    "Window",
]
