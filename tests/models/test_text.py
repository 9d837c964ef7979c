"""Model text, and the objects that it stands for."""

import pickle
import re

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import jaxvol as jv
from jaxvol.models.registry import TERMS

parse = jv.Model.parse


def orders(least):
    return st.integers(least, 12) | st.lists(st.integers(1, 400), min_size=least, unique=True)


LAGGED = (jv.GARCH, jv.GJR, jv.EGARCH, jv.APARCH, jv.TGARCH, jv.AVGARCH, jv.NAGARCH, jv.NARCH)
decays = st.floats(0, 1, exclude_min=True, exclude_max=True) | st.sampled_from(["ml", "ls"])
variances = st.one_of(
    st.builds(jv.ARCH, orders(1)),
    st.builds(jv.IGARCH, orders(1), orders(1)),
    *(st.builds(kind, orders(1), orders(0)) for kind in LAGGED),
    *map(st.builds, (jv.ConstantVariance, jv.Hentschel, jv.ComponentGARCH, jv.FIGARCH)),
    st.builds(jv.Window, st.integers(1, 2000)),
    *(st.builds(kind, decays) for kind in (jv.EWMA, jv.AbsoluteEWMA)),
    st.builds(jv.Taylor, st.integers(2, 50)),
    st.builds(jv.Parkinson, st.integers(1, 9) | st.sampled_from(["aic", "bic"])),
)
forms = st.sampled_from([None, "var", "vol", "log"])
means = st.builds(jv.ARMA, orders(0), orders(0), intercept=st.booleans(), in_mean=forms)
dists = st.sampled_from([term.build() for term in TERMS.values() if term.slot == "distribution"])
options = {"k": st.integers(2, 3), "switching": st.sampled_from([None, ("mean", "variance")])}
chains = options | {"stay": st.sampled_from([0, 0.5, 0.975])}
ON_GARCH = (jv.Gray, jv.SimpleGray, jv.MSGARCH, jv.SWGARCH, jv.CaiSWGARCH)
regimes = st.one_of(
    st.builds(jv.Mixture, **options),
    st.builds(jv.MarkovSwitching, **chains | {"switching": st.sampled_from([None, "variance"])}),
    *(st.builds(kind, q=st.just(1), **chains) for kind in (jv.SWARCH, jv.CaiSWARCH)),
    *(st.builds(kind, leverage=st.booleans(), **chains) for kind in ON_GARCH),
)
short_means = st.builds(jv.ARMA, st.integers(0, 1), intercept=st.booleans())
models = st.builds(jv.Model, variances, means, dists) | st.builds(
    jv.Model, regimes, short_means, dists
)

# Random characters seldom get past the first check, so text is also built from the grammar's own.
TOKENS = [*"()[],+-. 012", "garch", "gjr(", "ar(", "arma(", "arch([", "t", "zero", "9" * 12, "٣"]
TOKENS += ["inmean(", "log", "igarch(", "hentschel", "figarch", "nmix(", "ewma(", "e-", "ls"]
TOKENS += ["swarch(", "swarch_cai(", "gray", "switch(", "mu", "stay("]
near_misses = st.lists(st.sampled_from(TOKENS), max_size=12).map("".join)


@given(models)
def test_text_parses_back_to_an_equal_model(model):
    again = parse(str(model))
    assert again == model
    assert hash(again) == hash(model)
    assert pickle.loads(pickle.dumps(model)) == model


@given(models, models)
def test_models_are_equal_only_if_their_text_is(a, b):
    assert (a == b) == (str(a) == str(b))


@given(models, st.randoms(use_true_random=False))
def test_order_case_and_spacing_are_free(model, random):
    terms = str(model).split("+")
    random.shuffle(terms)
    spaced = re.sub(r"[+(),\[\]]", lambda m: m[0].center(random.randint(1, 3)), "+".join(terms))
    assert parse("".join(random.choice([c, c.upper()]) for c in spaced)) == model


@settings(max_examples=400)
@given(st.text() | near_misses)
@example("garch(" + "9" * 5000 + ",1)")
@example("garch(999999999,1)")
@example("ar(" + "[" * 2000 + ")")
def test_any_text_gives_a_model_or_a_value_error(text):
    model = message = None
    try:
        model = parse(text)
    except ValueError as error:
        message = str(error)
    assert message.startswith("model") if model is None else parse(str(model)) == model


@pytest.mark.parametrize(
    ("text", "meaning"),
    [
        ("t", "const+garch(1,1)+t"),
        ("gjr", "const+gjr(1,1)+normal"),
        ("zero", "zero+garch(1,1)+normal"),
        ("ar(0)", "const+garch(1,1)+normal"),
        ("arma(2,0)", "ar(2)+garch(1,1)+normal"),
        ("arma", "arma(1,1)+garch(1,1)+normal"),
        ("arma(0,[2,1])+zero", "zero+arma(0,2)+garch(1,1)+normal"),
        ("InMean( LOG )+aparch", "const+inmean(log)+aparch(1,1)+normal"),
        ("ar([2,1])+const", "ar(2)+garch(1,1)+normal"),
        ("ar([10,1,8])+garch(2,[2])", "ar([1,8,10])+garch(2,[2])+normal"),
    ],
)
def test_defaults_and_other_spellings(text, meaning):
    assert str(parse(text)) == meaning


def test_p_counts_shocks_and_q_counts_variances():
    assert parse("zero+garch(2,1)").param_names == ("omega", "alpha[1]", "alpha[2]", "beta[1]")


@pytest.mark.parametrize(
    ("typo", "meant"),
    [
        ("garhc(1,1)", "garch"),
        ("egrach", "egarch"),
        ("gjr-garch(1,1)", "gjr"),
        ("garch+nromal", "normal"),
        ("Student-t", "t"),
        ("constant", "const"),
        ("hentchel", "hentschel"),
        ("csGARCH", "cgarch"),
        ("archm", "inmean"),
    ],
)
def test_a_typo_gets_the_nearest_name(typo, meant):
    with pytest.raises(ValueError, match=f"Did you mean '{meant}'"):
        parse(typo)


@given(st.sampled_from(["const", "garch", "egarch", "normal"]), st.integers(0, 6))
def test_a_stray_letter_gets_the_name_meant(name, place):
    with pytest.raises(ValueError, match=f"Did you mean '{name}'"):
        parse(name[:place] + "x" + name[place:])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "a term is empty"),
        ("garch++t", "a term is empty"),
        ("garch+gjr", "both set the variance"),
        ("zero+const", "both set"),
        ("t+normal", "both set the distribution"),
        ("garch(1,1,1)", r"Write garch\(p,q\)"),
        ("inmean(var)+inmean(log)", "both set the in-mean term"),
        ("inmean(sd)", "'var'.*'vol'.*'log'"),
        ("igarch(1,0)", "q must be at least 1"),
        ("hentschel(2,1)", "hentschel has only the order"),
        ("ewma(94)", "between 0 and 1"),
        ("parkinson(hqic)", "'aic' or 'bic'"),
        ("window(0)", "at least 1"),
        ("ar(4)+swarch_cai(3)", r"2\^8 paths of regimes, and the limit is 64"),
        ("swarch(2,300)", "limit is 64"),
        ("markov(5)", "limit is 4 regimes"),
        ("markov(1)", "k must be at least 2"),
        ("gray+egarch", "garch.1,1. or gjr"),
        ("arma(1,1)+gray", "no MA terms"),
        ("gray+switch(mu)", "variance always switches"),
        ("zero+markov(2)+switch(mu)", "nothing switches"),
        ("markov(2)+switch(sigma)", "what switches must be one of"),
        ("garch+stay(0.9)", "describe regimes"),
        ("gray+stay(90)", "stay must be a probability"),
        ("t(5)", "wrong number of arguments"),
        ("garch(0,0)", "p must be at least 1"),
        ("garch(1,-1)", "q must be at least 0"),
        ("garch(1.5,1)", "whole number"),
        ("garch(1,1", "cannot read"),
        ("ar([1,1])", "repeats a lag"),
        ("ar([0])", "at least 1"),
        ("arch([])", "at least 1 lag"),
        ("ar(100000)", "lag 100000"),
    ],
)
def test_malformed_text_is_explained(text, message):
    with pytest.raises(ValueError, match=message):
        parse(text)


@pytest.mark.parametrize("template", ["{}", "garch({},1)", "ar([{}])", "inmean({})"])
def test_nothing_is_evaluated(template, capsys):
    for expression in ("print(7) or 1", "2*1"):
        with pytest.raises(ValueError, match="model"):
            parse(template.format(expression))
    assert capsys.readouterr().out == ""
