"""Studies, bootstraps and forecasts draw alike on every engine, and as plain loops do."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxvol as jv
from jaxvol._util.ragged import own_generator
from jaxvol.draws.rows import keys_from
from jaxvol.estimation.prepare import dataset_of
from jaxvol.forecasting.innovations import Innovations, ResampledInnovations
from jaxvol.inference.resampling import Original, Resampler
from jaxvol_kernels.gpu.devices import Host
from tests.compiling import slow
from tests.oracles.draws import key_of, uniforms

GARCH = {"mu": 0.05, "omega": 0.05, "alpha[1]": 0.1, "beta[1]": 0.85}
RANGES = {"mu": 0, "scale": 1.5, "range_mean": -4.5, "phi[1]": 0.6, "range_sd": 0.4}
BREAK = {"burn": 5, "break_at": 0.4, "after": {"nu": 4, "mu": -1}, "shift": 0.5, "scale": 1.2}
DESIGNS = {
    "break": jv.Design("garch+t", GARCH | {"nu": 8}, **BREAK),
    "regimes": jv.Design("zero+markov(2)", {"omega_1": 1, "omega_2": 4, "p11": 0.9, "p22": 0.8}),
    "inputs": jv.Design("parkinson(1)", RANGES),
}
OTHER_ENGINES = pytest.mark.parametrize("engine", ["xla", "gpu"])


def series_of(design, n_obs, replicates, **options):
    """Return replicate x time."""
    study = jv.monte_carlo(design, lambda x: x.T, n_obs=n_obs, replicates=replicates, **options)
    return study.results["value"].to_numpy().reshape(replicates, n_obs)


@pytest.fixture
def downloads(monkeypatch):
    """The number of values in each array that comes back from the device."""
    sizes, download = [], Host.download

    def counted(device, address, array):
        sizes.append(array.size)
        download(device, address, array)

    monkeypatch.setattr(Host, "download", counted)
    return sizes


def test_a_replicate_equals_a_plain_loop():
    seed = 2**70 + 1
    found = series_of(DESIGNS["break"], 20, 3, seed=seed, common_draws=True)
    for number in range(3):
        h, expected = 1.0, []
        for t, u in enumerate(uniforms(key_of(seed), number, 25)):
            mu, nu, shift, scale = (0.05, 8, 0, 1) if t < 13 else (-1, 4, 0.5, 1.2)
            z = shift + scale * stats.t.ppf(u, nu) * np.sqrt(1 - 2 / nu)
            expected.append(mu + np.sqrt(h) * z)
            h = 0.05 + 0.1 * h * z**2 + 0.85 * h
        assert_allclose(found[number], expected[5:], atol=1e-7)


@OTHER_ENGINES
@pytest.mark.parametrize("name", DESIGNS)
def test_a_study_draws_alike_on_every_engine_and_in_any_chunks(name, engine):
    expected = series_of(DESIGNS[name], 20, 70, seed=1, engine="simd")
    for chunk_size in (None, 9):
        found = series_of(DESIGNS[name], 20, 70, seed=1, engine=engine, chunk_size=chunk_size)
        assert_allclose(found, expected, rtol=1e-9, atol=1e-12)


def test_with_common_draws_a_longer_series_extends_a_shorter():
    short, long = (series_of(DESIGNS["regimes"], n, 5, seed=1, common_draws=True) for n in (7, 30))
    assert_array_equal(short, long[:, :7])


def test_a_design_draws_a_replicate_from_each_generator():
    design = jv.Design("zero+constvar", {"omega": 4}, burn=0)
    found = design.draw([np.random.default_rng(seed) for seed in (3, 4)], 9, True, None)
    expected = [2 * stats.norm.ppf(uniforms(key_of(seed), 0, 9)) for seed in (3, 4)]
    assert_allclose(found, expected, atol=1e-7)


def test_each_estimator_gets_the_inputs_that_it_reads():
    estimators = {"ranges": "parkinson(1)", "plain": "constvar", "mean": lambda x: x.mean()}
    study = jv.monte_carlo(DESIGNS["inputs"], estimators, n_obs=900, replicates=100, seed=0)
    summary = study.summary().droplevel([0, 1])
    assert summary.loc["ranges", "mean"][["phi[1]", "range_sd"]].tolist() == pytest.approx(
        [0.6, 0.4], abs=0.01
    )
    assert summary.loc[("plain", "mu"), "mean"] == pytest.approx(summary.loc["mean", "mean"].item())
    with pytest.raises(ValueError, match="needs each day's highest and lowest price"):
        jv.monte_carlo(DESIGNS["break"], "parkinson(1)", n_obs=100, replicates=2, seed=0)


def test_a_study_and_a_bootstrap_leave_their_data_on_the_device(downloads):
    def estimates(engine):
        design, y = jv.Design("garch", GARCH), jv.simulate("garch", GARCH, 1000, seed=0).returns
        study = jv.monte_carlo(design, "garch", n_obs=1000, replicates=40, seed=0, engine=engine)
        boot = jv.fit(y, engine=engine).bootstrap(40)
        return study.results[["value", "std_error"]], boot.params

    for found, expected in zip(estimates("gpu"), estimates("simd"), strict=True):
        assert_allclose(found, expected, rtol=1e-3, atol=1e-5)
    assert 0 < max(downloads) < 40 * 1000 / 10


def refitted_rows(innovations, other, n_boot):
    """Return series x replicate x time x column: what the other model is refitted to."""
    series, length = np.arange(2), len(other.in_sample.dates)
    original = Original(other, series)

    def rows(chunk):
        data = dataset_of(chunk._raw_rows(original))
        values = np.full((len(chunk.owners), length, 1 + data.inputs.shape[2]), np.nan)
        values[:, : data.shape[1]] = np.dstack([data.values, data.inputs])
        return values.reshape(len(values), -1)

    width = length * (1 + other.model.n_inputs)
    return Resampler(innovations, series, n_boot, 0).run(rows, width).reshape(2, n_boot, length, -1)


@pytest.mark.parametrize("engine", ["simd", "xla", "gpu"])
@pytest.mark.parametrize("kind", [Innovations, ResampledInnovations])
def test_a_replicate_has_its_series_own_presample_and_regressors(kind, engine, monkeypatch):
    rng = np.random.default_rng(0)
    y, x, own = (pd.DataFrame(rng.normal(size=(60, 2))) for _ in range(3))
    y.iloc[[0, 30], 1] = np.nan
    scored = y.apply(lambda each: each.dropna()[1:]).reindex(y.index)
    params = {"mu": 1, "x": 100, "omega": 4}
    null = jv.filter(scored, "constvar", params, x={"x": x}, engine=engine)._fitted
    other = jv.fit(y, "ar(1)+constvar", x={"own": own})._fitted
    monkeypatch.setattr("jaxvol.parallel.chunks.SERIES_PER_CHUNK", 3)
    found = refitted_rows(kind(null), other, 5)
    for series in range(2):
        real = y[series].dropna()
        rows, days = found[series, :, : len(real)], real.index
        assert (rows[:, 0, 0] == real.iloc[0]).all()
        assert (rows[:, :, 1] == own[series][days].to_numpy()).all()
        z = (rows[:, 1:, 0] - 1 - 100 * x[series][days[1:]].to_numpy()) / 2
        key = keys_from([own_generator(real.to_numpy()[1:], 0)]).item()
        u = np.array([uniforms(key, number, len(real) - 1) for number in range(5)])
        pool = stats.zscore((real - 100 * x[series]).dropna().to_numpy()[1:])
        expected = stats.norm.ppf(u) if kind is Innovations else pool[(u * len(pool)).astype(int)]
        assert_allclose(z, expected, atol=1e-7)


@pytest.mark.filterwarnings("ignore::jaxvol.DataWarning")
@OTHER_ENGINES
@pytest.mark.parametrize("model", ["garch+t", slow("egarch"), slow("markov(2)")])
def test_forecasts_are_alike_on_every_engine(model, engine):
    y = jv.simulate("garch+t", GARCH | {"nu": 6}, 400, 2, seed=0).returns
    x = np.arange(400) % 2 if model == "garch+t" else None
    params, ahead = jv.fit(y, model, x=x).params, None if x is None else [0, 9, 0]

    def figures(engine):
        forecast = jv.filter(y, model, params, x=x, engine=engine).forecast(
            3, x=ahead, n_paths=1100
        )
        return forecast.paths(), forecast.quantile(0.1)

    for found, expected in zip(figures(engine), figures("simd"), strict=True):
        assert_allclose(found, expected, rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize("n_paths", [500, 5000])
def test_independent_paths_have_their_series_distribution_and_extend(n_paths):
    y = np.random.default_rng(0).normal(size=(50, 2))
    fit = jv.filter(y, "constvar+t", {"mu": 0, "omega": 1, "nu": [2.5, 30]})
    paths = fit.forecast(4).paths(n_paths)
    for series, nu in enumerate([2.5, 30]):
        truth = stats.t(nu, scale=np.sqrt(1 - 2 / nu))
        assert stats.kstest(paths.loc[series].to_numpy().ravel(), truth.cdf).pvalue > 0.001
    assert_array_equal(fit.forecast(3).paths(n_paths), paths.iloc[:, :3])
