"""Model text, such as "ar(1)+gjr(1,1)+t": its terms and its parser. It is never evaluated."""

import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from jaxvol._util.validation import nearest
from jaxvol.models.distributions.beta import BetaT, GeneralisedBetaT
from jaxvol.models.distributions.ged import GED
from jaxvol.models.distributions.mixture import NormalMixture
from jaxvol.models.distributions.normal import Normal
from jaxvol.models.distributions.student import SkewT, StudentT
from jaxvol.models.mean import ARMA
from jaxvol.models.regimes.base import FirstOrder
from jaxvol.models.regimes.gray import Gray, SimpleGray
from jaxvol.models.regimes.haas import MSGARCH
from jaxvol.models.regimes.regression import MarkovSwitching, Mixture
from jaxvol.models.regimes.swarch import SWARCH, SWGARCH, CaiSWARCH, CaiSWGARCH
from jaxvol.models.variances.base import Variance
from jaxvol.models.variances.egarch import EGARCH
from jaxvol.models.variances.figarch import FIGARCH
from jaxvol.models.variances.garch import ARCH, GARCH, GJR, IGARCH, ComponentGARCH, ConstantVariance
from jaxvol.models.variances.power import APARCH, AVGARCH, NAGARCH, NARCH, TGARCH, Hentschel
from jaxvol.models.variances.realised import Parkinson, RealGARCH
from jaxvol.models.variances.smoothing import EWMA, AbsoluteEWMA, Taylor, Window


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


_TERM = re.compile(r"([a-z][a-z_-]*)\s*(?:\((.*)\))?", re.DOTALL)
_COMMA_OUTSIDE_LIST = re.compile(r",(?![^\[\]]*\])")
_WHOLE_NUMBER = re.compile(r"-?[0-9]{1,9}")
_DECIMAL = re.compile(r"-?[0-9]*\.?[0-9]+(e-[0-9]{1,3})?")
_EXAMPLE = "Join terms with '+', as in 'ar(1)+gjr(1,1)+t'."
_MAX_LENGTH = 4000


def parse_parts(text: str) -> dict[str, Any]:
    """Return the arguments of `Model` that the text describes."""
    if not isinstance(text, str):
        raise TypeError(f"model text must be a string, not {text!r}. {_EXAMPLE}")
    if len(text) > _MAX_LENGTH:
        raise ValueError(f"model text is over {_MAX_LENGTH} characters long. {_EXAMPLE}")
    try:
        slots = _fill_slots([term.strip() for term in text.lower().split("+")])
        extras = {"intercept": slots.get("intercept", True), "in_mean": slots.get("in-mean term")}
        mean = ARMA(*slots.get("mean", ()), **extras)
        variance = _variance(slots)
    except (TypeError, ValueError) as error:
        raise ValueError(f"model {text!r}: {error}") from None
    parts = {"mean": mean, "variance": variance, "dist": slots.get("distribution")}
    return {name: part for name, part in parts.items() if part is not None}


def _variance(slots: dict[str, Any]) -> Variance | None:
    """Return the variance, or the regimes with the other terms that describe them."""
    variance, regimes = slots.get("variance"), slots.get("regimes")
    options: dict[str, Any] = {name: slots[name] for name in ("switching", "stay") if name in slots}
    if regimes is None:
        if options:
            raise ValueError("switch and stay describe regimes. Add a term such as markov(2).")
        return variance
    if variance is not None:
        if not (isinstance(regimes, FirstOrder) and variance in (GARCH(), GJR())):
            raise ValueError(
                f"{regimes} cannot be built on {variance}. The regime models with a GARCH term "
                "take garch(1,1) or gjr(1,1), and the others no variance."
            )
        options["leverage"] = variance == GJR()
    return replace(regimes, **options)


def _fill_slots(terms: list[str]) -> dict[str, Any]:
    slots: dict[str, Any] = {}
    filled_by: dict[str, str] = {}
    for text in terms:
        if not (match := _TERM.fullmatch(text)):
            problem = f"cannot read the term {text!r}" if text else "a term is empty"
            raise ValueError(f"{problem}. {_EXAMPLE}")
        if (term := TERMS.get(name := match[1])) is None:
            hint = nearest(OTHER_NAMES.get(re.sub("[_-]", "", name), name), TERMS)
            if name in ("har", "loghar", "harq"):
                raise ValueError(f"{name} is a model of a realised measure. Use jv.realised.har.")
            usages = ", ".join(known.usage for known in TERMS.values())
            raise ValueError(f"there is no term {name!r}.{hint} The terms are {usages}.")
        if term.slot in slots:
            raise ValueError(
                f"{filled_by[term.slot]!r} and {text!r} both set the {term.slot}. Keep one."
            )
        inside = (match[2] or "").strip()
        read = _word_or_number if term.takes_words else _argument
        arguments = [read(x.strip()) for x in _COMMA_OUTSIDE_LIST.split(inside) if inside]
        expected = term.usage.count(",") + term.usage.count("(")
        if len(arguments) not in (0, expected, *term.other_counts):
            raise ValueError(f"{text!r} has the wrong number of arguments. Write {term.usage}.")
        slots[term.slot], filled_by[term.slot] = term.build(*arguments), text
    return slots


def _word_or_number(text: str) -> str | float:
    if _WHOLE_NUMBER.fullmatch(text):
        return int(text)
    return float(text) if _DECIMAL.fullmatch(text) else text


def _argument(text: str) -> int | list[int]:
    if not (text.startswith("[") and text.endswith("]")):
        return _whole_number(text)
    inside = text[1:-1].strip()
    return [_whole_number(lag.strip()) for lag in inside.split(",") if inside]


def _whole_number(text: str) -> int:
    if not _WHOLE_NUMBER.fullmatch(text):
        raise ValueError(f"{text!r} is not an order. Give a whole number, or lags as in [1,5].")
    return int(text)
