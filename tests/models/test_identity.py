"""A user's model is known by what it computes: in caches, checkpoints and saved fits."""

import inspect
import json
import sys
import types
import zipfile
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxvol as jv
from jaxvol._util import same_code
from jaxvol.models.model import as_model
from jaxvol.models.parameters import SpecialCase
from jaxvol.models.variances.extras import Extras
from tests.parallel.examples import DESIGN, TRUTH, Counting

RETURNS = jv.simulate("garch", TRUTH, 300, 4, seed=0).returns
SOURCE = """
from dataclasses import dataclass
import jax.numpy as jnp
import jaxvol as jv

CAP = 1e6

@dataclass(frozen=True)
class Mine(jv.Variance):
    decay: float = 0.5
    parameters = (
        jv.Parameter("omega", lower=1e-8, start=0.1),
        jv.Parameter("alpha", lower=0.0, upper=1.0, start=0.1),
    )

    def update(self, params, variance, residual):
        news = jnp.minimum(residual**2, CAP)
        return params["omega"] + params["alpha"] * news + self.decay * variance
"""
EDITS = [("= 0.5", "= 0.9"), ("upper=1.0", "upper=0.9"), ("1e6", "1.000000001e6"), ("**2", "**4")]


def written(*edit):
    module = sys.modules["mine"] = types.ModuleType("mine")
    exec(SOURCE.replace(*edit) if edit else SOURCE, vars(module))
    return jv.Model(module.Mine())


class Plain(jv.Variance):
    parameters = (jv.Parameter("omega", lower=1e-8, start=0.1),)
    alpha = 0.1

    def __init__(self, beta):
        self.beta = beta

    def update(self, params, variance, residual):
        return params["omega"] + self.alpha * residual**2 + self.beta * variance


def volatility(alpha, beta):
    params = {"mu": 0, "omega": 0.1, "alpha[1]": alpha, "beta[1]": beta}
    return jv.filter(RETURNS, "garch", params).volatility[-50:]


@pytest.mark.parametrize("engine", ["simd", "xla"])
def test_a_changed_attribute_runs_new_code(engine, monkeypatch):
    model, params = jv.Model(Plain(0.8)), {"mu": 0, "omega": 0.1}
    first = jv.filter(RETURNS, model, params, engine=engine)
    loglik = jv.loglik(model, params, RETURNS[0])
    model.variance.beta = 0.5
    second = jv.filter(RETURNS, model, params, engine=engine)
    assert_allclose(first.volatility[-50:], volatility(0.1, 0.8))
    assert_allclose(second.volatility[-50:], volatility(0.1, 0.5))
    assert jv.loglik(model, params, RETURNS[0]) == pytest.approx(second.loglik[0]) != loglik

    monkeypatch.setattr(Plain, "alpha", 0.3)
    third = jv.filter(RETURNS, model, params, engine=engine)
    assert_allclose(third.volatility[-50:], volatility(0.3, 0.5))
    with pytest.raises(ValueError, match="computes something else than when it was fitted"):
        second.forecast(2).value_at_risk()
    assert second.params["omega"].tolist() == [0.1] * 4


def defining(name, c):
    """Return a variance whose member of this name depends on c."""

    def of_params(self, params, *_):
        return c * params["omega"]

    def by_name(self, params, *_):
        return {"omega": c * params["omega"]}

    special = {
        "parameters": (jv.Parameter("omega", start=0.1 * c),),
        "default_start": {"omega": 0.1 * c},
        "starts": lambda self: [[{"omega": 0.1 * c}]],
        "special_cases": lambda self: [SpecialCase(jv.GARCH(), lambda p: by_name(self, p))],
        "inputs": ("a" * c,),
        "known_inputs": ("a" * c,),
        "shape": lambda self, params, state: {"nu": c + state},
        "presample_moments": lambda self, params, presample, residual: (c * residual,),
        "first_step": lambda self, data: {"omega": c * data.residuals.std(axis=1)},
        "forecast_factors": lambda self, params, horizon, power=1: np.exp(c * params["omega"]),
        "forecasts_exactly": lambda self, dist: c == 1,
        "compact_form": Plain(0.1 * c),
        "without_gaps": Plain(0.1 * c),
        "kinked": c == 1,
        "may_lack_inputs": c == 1,
    } | dict.fromkeys(("derive", "prepare", "rescale"), by_name)
    usual = of_params if inspect.isfunction(MEMBERS[name]) else c
    members = {
        "inputs": ("a",),
        "known_inputs": ("b",),
        "observe": lambda self, params, state, residual, inputs: state + inputs[self.inputs[0]],
        "anticipate": lambda self, params, state, inputs: state + sum(inputs.values()),
        name: special.get(name, usual),
    }
    return type("Mine", (Plain,), members)(0.8)


MEMBERS = {
    name: getattr(interface, name)
    for interface in (jv.Variance, Extras)
    for name in dir(interface)
    if not name.startswith("_")
}


@pytest.mark.parametrize("name", MEMBERS)
def test_every_member_of_a_variance_is_in_the_identity(name):
    first, again, other = (
        as_model(jv.Model(defining(name, c), dist=jv.StudentT()))._identity for c in (1, 1, 2)
    )
    assert first == again != other


SCALE = 1.0


@dataclass(frozen=True)
class Logistic(jv.Distribution):
    def log_density(self, params, z):
        x = jnp.abs(z) / SCALE
        return -x - 2 * jnp.log1p(jnp.exp(-x)) - np.log(SCALE)


def test_a_changed_global_reaches_a_distribution(monkeypatch):
    for scale in (0.55, 0.7):
        monkeypatch.setitem(globals(), "SCALE", scale)
        assert Logistic().density({}, 1.0) == pytest.approx(stats.logistic.pdf(1, scale=scale))


@pytest.mark.parametrize("edit", EDITS)
def test_an_edited_model_is_refused(edit, tmp_path):
    jv.fit(RETURNS, written(), checkpoint=tmp_path / "work").save(tmp_path / "fit")
    with pytest.raises(ValueError, match="differs in: model"):
        jv.fit(RETURNS, written(*edit), checkpoint=tmp_path / "work")
    with pytest.raises(ValueError, match="holds a fit of another"):
        jv.load(tmp_path / "fit", model=written(*edit))


def test_a_new_name_for_a_variable_is_no_edit(tmp_path):
    fit = jv.fit(RETURNS, written(), checkpoint=tmp_path / "work")
    fit.save(tmp_path / "fit")
    renamed, computed = written("news", "shock"), Counting()
    resumed = jv.fit(RETURNS, renamed, checkpoint=tmp_path / "work", executor=computed)
    assert resumed.params.equals(fit.params)
    assert not computed.sizes
    assert jv.load(tmp_path / "fit", model=renamed).volatility.equals(fit.volatility)


def test_without_a_comparable_identity_results_are_recomputed(tmp_path, monkeypatch):
    fit = jv.fit(RETURNS, written(), checkpoint=tmp_path / "work")
    fit.save(tmp_path / "fit")
    with zipfile.ZipFile(tmp_path / "fit") as new, zipfile.ZipFile(tmp_path / "old", "w") as old:
        header = json.loads(new.read("header.json"))
        del header["identity"], header["tracer"]
        for name in new.namelist():
            old.writestr(name, json.dumps(header) if name == "header.json" else new.read(name))
    monkeypatch.setattr(same_code, "tracer", lambda: "another JAX")
    assert jv.load(tmp_path / "old", model=written()).volatility.equals(fit.volatility)
    assert jv.fit(RETURNS, written(), checkpoint=tmp_path / "work").params.equals(fit.params)
    with pytest.raises(ValueError, match="holds a fit of another"):
        jv.load(tmp_path / "old", model=written(*EDITS[0]))
    with pytest.raises(ValueError, match="when run again"):
        jv.fit(RETURNS, written(*EDITS[0]), checkpoint=tmp_path / "work")


def study(estimator, folder):
    return jv.monte_carlo(DESIGN, estimator, n_obs=100, replicates=60, seed=0, checkpoint=folder)


def test_an_estimators_hidden_input_is_checked_by_one_replicate(tmp_path):
    (setting := tmp_path / "setting").write_text("0.05")
    seen = tmp_path / "seen"

    def estimator(batch):
        seen.write_text(str(batch.shape[1]))
        return batch.quantile(float(setting.read_text()))

    first = study(estimator, tmp_path / "work")
    assert study(estimator, tmp_path / "work").results.equals(first.results)
    assert seen.read_text() == "1"
    setting.write_text("0.1")
    with pytest.raises(ValueError, match="when run again"):
        study(estimator, tmp_path / "work")


@pytest.mark.parametrize("settings", [types.SimpleNamespace(), types.ModuleType("settings")])
def test_a_setting_that_moves_few_replicates_is_noticed(settings, tmp_path):
    settings.cut, settings.calls = 3.5, 0

    def estimator(batch):
        settings.calls += 1
        return batch.abs().max() > settings.cut

    first = study(estimator, tmp_path)
    assert study(estimator, tmp_path).results.equals(first.results)
    settings.cut = 3.7
    with pytest.raises(ValueError, match="when run again"):
        study(estimator, tmp_path)


def test_estimators_of_the_batch_or_of_chance_still_resume(tmp_path):
    def of_batch(batch):
        return batch.std() - batch.std().mean()

    def unseeded(batch):
        return np.random.default_rng().random(batch.shape[1])

    assert study(of_batch, tmp_path / "a").results.equals(study(of_batch, tmp_path / "a").results)
    first = study(unseeded, tmp_path / "b")
    with pytest.warns(jv.DataWarning, match="could not be checked"):
        assert study(unseeded, tmp_path / "b").results.equals(first.results)
