"""Reading model text. It is parsed, never evaluated."""

import re
from dataclasses import replace
from typing import Any

from jaxvol._util.validation import nearest
from jaxvol.models.means.arma import ARMA
from jaxvol.models.regimes.first_order import FirstOrder
from jaxvol.models.registry import OTHER_NAMES, TERMS
from jaxvol.models.variances.base import Variance
from jaxvol.models.variances.garch import GARCH, GJR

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
