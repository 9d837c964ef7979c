"""The engine's own programs lower for CUDA, and none calls back to the host."""

import re

import jax
import numpy as np
import pytest

import jaxvol as jv
from jaxvol.estimation.parameter_space import FreeLikelihood
from jaxvol.models.registry import TERMS
from jaxvol_kernels import Order
from jaxvol_kernels.xla.lanes import LoopShape
from jaxvol_kernels.xla.tiles import ON_ACCELERATOR, TileSpec, current_devices, program
from tests.compiling import slow
from tests.kernels.recursions import OfRows
from tests.models.regimes import table as regimes
from tests.models.table import CASES

UNTABLED = ["figarch", "window(7)", "window(250)", "ewma", "ewma_abs", "taylor", "parkinson"]
MODELS = [*(case.text for case in (*CASES, *regimes.CASES)), *UNTABLED, "markov+stay", "realgarch"]
QUICK = ["zero+egarch(1,1)+ged", "mixture(2)"]
# What a fit runs: the search, the standard errors, and the volatility.
PASSES = [Order.VALUE, Order.HESSIAN, Order.SCORES, None]


def foreign_calls(recursion, signature, order):
    """Export a tile's program for CUDA, and return what it calls outside XLA."""
    params, constants, inputs = signature
    loop = LoopShape(3072, ON_ACCELERATOR.block, ON_ACCELERATOR.unroll)
    spec = TileSpec(recursion, order, loop, params, constants, (2**22, inputs), current_devices())
    with jax.enable_x64(True):
        function, shapes = program(spec, ON_ACCELERATOR.narrow)
        exported = jax.export.export(function, platforms=["cuda"])(*shapes)
    text = exported.mlir_module()
    assert exported.platforms == ("cuda",)
    assert "stablehlo.while" in text
    return re.findall(r"custom_call @(\w+)|stablehlo\.(send|recv|infeed|outfeed)", text)


@pytest.mark.parametrize(
    "text",
    [text if text in QUICK else slow(text) for text in MODELS],
)
def test_a_model_exports_with_no_call_to_the_host(text):
    likelihood = FreeLikelihood(jv.Model.parse(text), "sample", (), True)
    for order in PASSES:
        assert foreign_calls(likelihood, likelihood.signature, order) == []


def test_every_term_of_model_text_is_exported():
    used = {word for text in MODELS for word in re.findall(r"[a-z_]+", text)}
    assert set(TERMS) - used == set()


def test_the_check_sees_a_callback_and_a_foreign_call():
    with_callback = OfRows(lambda x: jax.pure_callback(np.sin, x, x, vmap_method="expand_dims"))
    # Export itself refuses a callback: for want of a CUDA back end, or else of a way to save it.
    with pytest.raises((ValueError, NotImplementedError), match=r"platform cuda|host_callbacks"):
        foreign_calls(with_callback, (0, 0, 1), Order.VALUE)
    with_solver = OfRows(lambda x: jax.lax.linalg.qr(x * np.eye(2))[1].sum())
    assert foreign_calls(with_solver, (0, 0, 1), Order.VALUE)
