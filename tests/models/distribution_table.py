"""The shared suite's rows for the distributions beyond the normal and Student's t.

The generalised beta t has none: the suite needs well-identified parameters, and 40,000 days leave
its `c` with a standard error about as large as itself. It is fitted in distributions/ instead.
"""

from tests.oracles.distributions import BetaT, Ged, SkewT, TwoNormals
from tests.oracles.means import Autoregression
from tests.oracles.variances import Egarch, Garch, Gjr

# fmt: off
ROWS = [
    ("ar(1)+gjr(1,1)+skewt", Autoregression, Gjr, SkewT,
     "mu=0.05 ar[1]=0.3 omega=0.2 alpha[1]=0.08 gamma[1]=0.2 beta[1]=0.7 eta=7 lambda=-0.3"),
    ("zero+egarch(1,1)+ged", Autoregression, Egarch, Ged,
     "omega=0.08 alpha[1]=0.3 gamma[1]=-0.12 beta[1]=0.9 nu=1.4"),
    ("const+garch(1,1)+nmix(2)", Autoregression, Garch, TwoNormals,
     "mu=0.05 omega=0.2 alpha[1]=0.15 beta[1]=0.75 "
     "weight[1]=0.6 weight[2]=0.4 variance[1]=0.3 variance[2]=2.05"),
    ("zero+garch(1,1)+betat", Autoregression, Garch, BetaT,
     "omega=0.2 alpha[1]=0.15 beta[1]=0.75 a=2.8 b=4"),
]
# fmt: on
