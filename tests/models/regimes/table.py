"""The regime models under test, with well-identified parameters."""

from typing import NamedTuple

import pytest

import jaxvol as jv
from tests.oracles.regimes import Regimes

TWO = "p11=0.98 p22=0.95"
THREE = "p11=.96 p12=.03 p13=.01 p21=.02 p22=.95 p23=.03 p31=.01 p32=.05 p33=.94"
SEPARATE = "omega_1=.1 omega_2=2 alpha[1]_1=.05 alpha[1]_2=.2 beta[1]_1=.6 beta[1]_2=.5"
RECURSION = "alpha[1]=0.15 beta[1]=0.5"


class Case(NamedTuple):
    text: str
    values: str

    def __str__(self):
        return self.text

    @property
    def model(self):
        return jv.Model.parse(self.text)

    @property
    def params(self):
        return {name: float(x) for name, x in (pair.split("=") for pair in self.values.split())}

    def oracle(self, y):
        return Regimes(self.model.variance.term, self.model.variance.k, self.params, y)

    def simulate(self, n_obs, n_series=1, seed=0):
        return jv.simulate(self.text, self.params, n_obs, n_series, seed=seed)


PLAIN = [
    Case("mixture(2)", "mu_1=0.5 mu_2=-1 omega_1=0.3 omega_2=9 weight_1=0.7 weight_2=0.3"),
    Case(
        "ar(1)+markov(2)+t",
        f"mu_1=.2 mu_2=-.5 ar[1]_1=.4 ar[1]_2=-.2 omega_1=.4 omega_2=4 {TWO} nu=7",
    ),
    Case("swarch(2,1)+t", f"mu=0.1 omega=0.4 g_2=9 alpha[1]=0.15 gamma[1]=0.2 {TWO} nu=8"),
    Case("swarch_cai(1)", f"mu_1=0.3 mu_2=-0.8 omega_1=0.3 omega_2=4 alpha[1]=0.2 {TWO}"),
    Case("zero+msgarch(2)", f"{SEPARATE} {TWO}"),
    Case("gray", f"mu=0.1 {SEPARATE} {TWO}"),
    Case("gray_simple", f"mu=0.1 omega=0.3 g_2=4.5 alpha[1]=0.08 beta[1]=0.1 {TWO}"),
    Case("swgarch", f"mu=0.1 omega=0.2 g_2=9 {RECURSION} {TWO}"),
    Case("swgarch_cai", f"mu=0.1 omega_1=0.1 omega_2=2 {RECURSION} {TWO}"),
    Case("markov(3)", f"mu_1=.5 mu_2=0 mu_3=-1 omega_1=.2 omega_2=2 omega_3=20 {THREE}"),
]
MEANS = "mu_1=0.3 mu_2=-0.4 ar[1]_1=0.3 ar[1]_2=-0.1"
BOTH = "+switch(mean,variance)"
# These are only filtered, which takes far less compiling than a fit.
ELABORATE = [
    Case(
        "zero+mixture(3)+t",
        "omega_1=1 omega_2=2 omega_3=5 weight_1=.5 weight_2=.3 weight_3=.2 nu=5",
    ),
    Case("ar(1)+markov(2)+switch(ar)", f"mu=0.1 ar[1]_1=-0.3 ar[1]_2=0.6 omega=1.5 {TWO}"),
    Case(
        f"ar(1)+swarch(2,2){BOTH}",
        f"{MEANS} omega=.4 g_2=5 alpha[1]=.2 alpha[2]=.1 gamma[1]=.2 {TWO}",
    ),
    Case(
        "ar(1)+swarch(3,1)", f"mu=0 ar[1]=.3 omega=.4 g_2=3 g_3=9 alpha[1]=.2 gamma[1]=.1 {THREE}"
    ),
    Case(f"ar(1)+swarch_cai(1){BOTH}+t", f"{MEANS} omega_1=.3 omega_2=4 alpha[1]=.2 {TWO} nu=6"),
    Case("ar(2)+swarch_cai(0)+switch(mu)", f"mu_1=-1 mu_2=1 ar[1]=.3 ar[2]=.2 omega=1 {TWO}"),
    Case("zero+swarch_cai(3,2)", f"omega_1=.3 omega_2=1 omega_3=4 alpha[1]=.2 alpha[2]=.1 {THREE}"),
    Case(
        f"ar(1)+msgarch(2)+gjr{BOTH}+t",
        f"{MEANS} {SEPARATE} gamma[1]_1=.1 gamma[1]_2=.2 {TWO} nu=6",
    ),
    Case(f"ar(1)+gray+gjr{BOTH}+t", f"{MEANS} {SEPARATE} gamma[1]_1=.1 gamma[1]_2=.2 {TWO} nu=6"),
    Case("zero+gray_simple(3)", f"omega=.3 g_2=2 g_3=6 alpha[1]=.05 beta[1]=.2 {THREE}"),
    Case(
        f"ar(1)+swgarch+gjr{BOTH}+t", f"{MEANS} omega=.2 g_2=9 {RECURSION} gamma[1]=.1 {TWO} nu=6"
    ),
    Case(
        f"ar(1)+swgarch_cai+gjr{BOTH}",
        f"{MEANS} omega_1=.1 omega_2=2 {RECURSION} gamma[1]=.1 {TWO}",
    ),
    Case("zero+swgarch(3)", f"omega=.2 g_2=3 g_3=9 {RECURSION} {THREE}"),
    Case("zero+swgarch_cai(3)", f"omega_1=.1 omega_2=.5 omega_3=2 {RECURSION} {THREE}"),
]
CASES = PLAIN + ELABORATE
COLLAPSING = [case for case in CASES if "gray" in case.text or "swgarch" in case.text]
EXACT = [case for case in CASES if case not in COLLAPSING]


def over(cases):
    return pytest.mark.parametrize("case", cases, ids=str)
