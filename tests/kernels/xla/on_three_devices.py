"""Run by `test_devices.py`, in a process where JAX has three CPU devices."""

import sys

import jax
import numpy as np
from numpy.testing import assert_allclose

import jaxvol as jv
from jaxvol_kernels import Order, SimdEngine, XlaEngine
from jaxvol_kernels.xla import engine, tiles
from tests.checks import garch_series
from tests.kernels.recursions import Smoother, smoother_batch

DEVICES = jax.local_devices()
used = set()


def executable(spec, width):
    program = tiles.executable(spec, width)
    for collective in ("all-gather(", "all-reduce(", "all-to-all(", "collective-permute("):
        assert collective not in program.as_text()

    def launch(*arguments):
        results = program(*arguments)
        for shard in jax.tree.leaves(results)[0].addressable_shards:
            used.add(shard.device)
            assert len(shard.data) * len(spec.devices) == width
        return results

    return launch


def on_all_and_on_one(call):
    used.clear()
    on_all = call()
    assert used == set(DEVICES)
    used.clear()
    with jax.default_device(DEVICES[2]):
        on_one = call()
    assert used == {DEVICES[2]}
    return on_all, on_one


def check_passes():
    batch = smoother_batch(np.random.default_rng(0).integers(0, 80, 125))

    def both(engine):
        return *engine.totals(Smoother(), *batch, Order.SCORES), *engine.paths(Smoother(), *batch)

    results = *on_all_and_on_one(lambda: both(XlaEngine())), both(SimdEngine())
    for on_all, on_one, simd in zip(*results, strict=True):
        assert_allclose(on_all, on_one, rtol=1e-12, atol=1e-12, equal_nan=False)
        assert_allclose(on_all, simd, rtol=1e-10, atol=1e-10, equal_nan=False)


def check_fits():
    returns = np.column_stack([garch_series(seed, 900) for seed in range(14)])
    returns[:300, ::3] = np.nan
    for model, options in (
        ("gjr", {}),
        ("zero+figarch", {}),
        ("zero+garch", {"solver": "lbfgs"}),
    ):

        def fit(model=model, options=options):
            return jv.fit(returns, model, engine="xla", **options)

        on_all, on_one = on_all_and_on_one(fit)
        for other in (on_one, jv.fit(returns, model)):
            assert (on_all.status == other.status).all()
            assert_allclose(on_all.loglik, other.loglik, rtol=0, atol=1e-8, equal_nan=False)
            assert_allclose(on_all.params, other.params, rtol=0, atol=1e-6)
            assert_allclose(on_all.std_errors(), other.std_errors(), rtol=1e-5)


if __name__ == "__main__":
    assert len(DEVICES) == 3
    engine.executable = executable
    {"passes": check_passes, "fits": check_fits}[sys.argv[1]]()
