"""Code for other processors, and running with this one's features switched off."""

import platform
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxvol as jv
from jaxvol_kernels import Order, SimdEngine
from jaxvol_kernels.native.codegen import generate
from jaxvol_kernels.native.target import DISABLED_FEATURES_VARIABLE, Target
from jaxvol_kernels.simd import lanes_for
from jaxvol_kernels.symbolic.program import build_program
from tests.checks import garch_series
from tests.kernels.recursions import Smoother, smoother_batch

X86 = "x86_64-unknown-linux-gnu"
TARGETS = {
    "avx512": (Target(X86, "skylake-avx512", "+avx,+avx2,+fma,+avx512f"), r"vfmadd\d+pd.*%zmm"),
    "avx2": (Target(X86, "haswell", "+avx,+avx2,+fma"), r"vfmadd\d+pd.*%ymm"),
    "neon": (Target("aarch64-unknown-linux-gnu", "neoverse-n1", "+neon"), r"fmla\s+v\d+\.2d"),
    "apple": (Target("arm64-apple-darwin", "apple-m1", "+neon"), r"fmla(\.2d|\s+v\d+\.2d)"),
}

on_x86 = pytest.mark.skipif(
    platform.machine().lower() not in ("x86_64", "amd64"), reason="these are features of x86"
)
narrower = pytest.mark.parametrize("disabled", ["avx512", "avx,fma"])


def assembly(target, order):
    program = build_program(Smoother(), Smoother.signature, order)
    source = generate(program, lanes_for(target, order), target.register_lanes == 8)
    return target.assembly(source.partition("define i64 @subroutine")[0])


@pytest.mark.parametrize("name", TARGETS)
@pytest.mark.parametrize("order", [Order.VALUE, Order.SCORES, None], ids=str)
def test_code_uses_the_targets_vectors(name, order):
    target, fused_multiply_add = TARGETS[name]
    text = assembly(target, order)
    assert re.search(fused_multiply_add, text)
    assert ("zmm" in text) == (name == "avx512")
    # A call would be to the C library's scalar log or exp.
    assert not re.search(r"^\s+(callq?|blr?)\s", text, re.MULTILINE)


@on_x86
@pytest.mark.parametrize(("disabled", "absent"), [("avx512", "zmm"), ("avx,fma", "[yz]mm|fmadd")])
def test_a_disabled_feature_is_not_used(disabled, absent, monkeypatch):
    monkeypatch.setenv(DISABLED_FEATURES_VARIABLE, disabled)
    assert not re.search(absent, assembly(Target.host(), Order.SCORES))


@on_x86
@narrower
def test_fewer_features_give_the_same_totals_and_paths(disabled, monkeypatch):
    batch = smoother_batch(np.arange(19) * 7 % 50)

    def run():
        engine = SimdEngine()
        return *engine.totals(Smoother(), *batch, Order.SCORES), *engine.paths(Smoother(), *batch)

    expected = run()
    monkeypatch.setenv(DISABLED_FEATURES_VARIABLE, disabled)
    for narrow, wide in zip(run(), expected, strict=True):
        assert_allclose(narrow, wide, rtol=1e-11, atol=1e-11, equal_nan=False)


@on_x86
@narrower
def test_fewer_features_give_the_same_fit(disabled, monkeypatch):
    table = np.column_stack([garch_series(seed) for seed in range(5)])
    expected = jv.fit(table, engine="simd")
    monkeypatch.setenv(DISABLED_FEATURES_VARIABLE, disabled)
    found = jv.fit(table, engine="simd")
    assert_allclose(found.params, expected.params, rtol=1e-8)
    assert_allclose(found.std_errors(), expected.std_errors(), rtol=1e-8)
