"""The terms of model text."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from jaxvol.models.distributions.beta import BetaT, GeneralisedBetaT
from jaxvol.models.distributions.ged import GED
from jaxvol.models.distributions.mixture import NormalMixture
from jaxvol.models.distributions.normal import Normal
from jaxvol.models.distributions.skewt import SkewT
from jaxvol.models.distributions.student import StudentT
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
from jaxvol.models.variances.realised import RealGARCH
from jaxvol.models.variances.smoothing import EWMA, AbsoluteEWMA, Window
from jaxvol.models.variances.taylor import Taylor


class Term(NamedTuple):
    """A term fills one slot of a model with `build(*arguments)`. A model has each slot once.

    Its arguments are orders, unless it `takes_words`: then they may be words and decimals too.
    It takes none, as many as its usage shows, or as many as one of its `other_counts`.
    """

    slot: str
    usage: str
    build: Callable[..., Any]
    takes_words: bool = False
    other_counts: tuple[int, ...] = ()


def _first_order(build: Callable[[], Variance], p: object = 1, q: object = 1) -> Variance:
    if (p, q) != (1, 1):
        raise ValueError(f"{build()} has only the order (1,1).")
    return build()


TERMS = {
    term.usage.partition("(")[0]: term
    for term in (
        Term("intercept", "zero", lambda: False),
        Term("intercept", "const", lambda: True),
        Term("mean", "ar(p)", lambda p=1: (p, 0)),
        Term("mean", "arma(p,q)", lambda p=1, q=1: (p, q)),
        Term("in-mean term", "inmean(form)", lambda form="vol": form, takes_words=True),
        Term("variance", "constvar", ConstantVariance),
        Term("variance", "arch(p)", ARCH),
        Term("variance", "garch(p,q)", GARCH),
        Term("variance", "igarch(p,q)", IGARCH),
        Term("variance", "gjr(p,q)", GJR),
        Term("variance", "egarch(p,q)", EGARCH),
        Term("variance", "aparch(p,q)", APARCH),
        Term("variance", "tgarch(p,q)", TGARCH),
        Term("variance", "avgarch(p,q)", AVGARCH),
        Term("variance", "nagarch(p,q)", NAGARCH),
        Term("variance", "narch(p,q)", NARCH),
        Term("variance", "hentschel(1,1)", partial(_first_order, Hentschel)),
        Term("variance", "cgarch(1,1)", partial(_first_order, ComponentGARCH)),
        Term("variance", "figarch(1,1)", partial(_first_order, FIGARCH)),
        Term("variance", "window(n)", Window),
        Term("variance", "ewma(decay)", EWMA, takes_words=True),
        Term("variance", "ewma_abs(decay)", AbsoluteEWMA, takes_words=True),
        Term("variance", "taylor(lags)", Taylor),
        Term("variance", "parkinson(p)", Parkinson, takes_words=True),
        Term("variance", "realgarch(p,q)", RealGARCH),
        Term("regimes", "mixture(k)", Mixture),
        Term("regimes", "markov(k)", MarkovSwitching),
        Term("regimes", "swarch(k,q)", SWARCH),
        Term("regimes", "swarch_cai(q)", lambda *kq: CaiSWARCH(*(2, *kq)[-2:]), other_counts=(2,)),
        Term("regimes", "swgarch(k)", SWGARCH),
        Term("regimes", "swgarch_cai(k)", CaiSWGARCH),
        Term("regimes", "gray(k)", Gray),
        Term("regimes", "gray_simple(k)", SimpleGray),
        Term("regimes", "msgarch(k)", MSGARCH),
        Term("switching", "switch(part)", lambda *parts: parts or None, True, (2, 3, 4)),
        Term("stay", "stay(floor)", lambda floor=0.9: floor, takes_words=True),
        Term("distribution", "normal", Normal),
        Term("distribution", "t", StudentT),
        Term("distribution", "skewt", SkewT),
        Term("distribution", "ged", GED),
        Term("distribution", "nmix(k)", NormalMixture),
        Term("distribution", "betat", BetaT),
        Term("distribution", "gbt", GeneralisedBetaT),
    )
}

# What other libraries call the same thing; these are suggested, never accepted.
_SYNONYMS = {
    "const": "constant",
    "normal": "gaussian norm",
    "t": "student studentt studentst std",
    "skewt": "sstd skewstudent",
    "ged": "generalizederror",
    "gjr": "gjrgarch",
    "garch": "sgarch",
    "cgarch": "csgarch",
    "hentschel": "fgarch",
    "tgarch": "zarch tarch",
    "msgarch": "haas",
    "realgarch": "realisedgarch realizedgarch rgarch",
    "inmean": "archm",
    "ewma": "riskmetrics",
    "ewma_abs": "ewmaabs",
}
OTHER_NAMES = {name: term for term, names in _SYNONYMS.items() for name in names.split()}
