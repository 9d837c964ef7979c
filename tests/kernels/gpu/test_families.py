"""Every family of models: its CUDA source equals simd on the host, and compiles for cards."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxvol as jv
from jaxvol.data.dataset import Dataset
from jaxvol.data.inputs import GivenInputs, with_inputs
from jaxvol.estimation.likelihood import Likelihood
from jaxvol.estimation.prepare import prepare, raw_panel
from jaxvol_kernels import Order, SimdEngine
from jaxvol_kernels.gpu import GpuEngine
from jaxvol_kernels.gpu.nvrtc import compile_cubin
from jaxvol_kernels.gpu.sources import program_source
from jaxvol_kernels.symbolic.program import build_program
from tests.checks import garch_series
from tests.compiling import THOROUGH, slow
from tests.models.regimes.table import PLAIN
from tests.models.table import CASES
from tests.models.test_realised_garch import TRUTH

# One for each class of variance and of regimes. Among them they have every mean and distribution.
FAMILIES = [
    *("const+garch(1,1)+nmix(2)", "ar(1)+gjr(1,1)+skewt", "zero+egarch(1,1)+ged"),
    *("arma(1,1)+aparch(1,1)+t", "zero+arma(0,1)+inmean(var)+nagarch(1,1)+t"),
    *("zero+hentschel+normal", "zero+cgarch+normal", "zero+arch(1)+gbt"),
    *("ar(1)+markov(2)+t", "swarch(2,1)+t", "zero+msgarch(2)", "gray", "swgarch"),
]
TABLED = {case.text: case.params for case in (*CASES, *PLAIN)}
PARAMS = {text: TABLED[text] for text in (TABLED if THOROUGH else FAMILIES)} | {
    "figarch": {"mu": 0.05, "omega": 0.1, "phi": 0.2, "d": 0.4, "beta": 0.45},
    "realgarch+t": TRUTH,
    "const+window(7)": {"mu": 0.05, "length": 7},
    "const+ewma(0.94)": {"mu": 0.05, "decay": 0.94},
}
every_family = pytest.mark.parametrize("text", list(map(slow, PARAMS)))


@every_family
def test_the_host_equals_simd(text, on_the_host):
    model, y = jv.Model.parse(text), np.tile(garch_series(n_obs=1100)[:, None], 3)
    y[:40, 0] = y[:700, 2] = np.nan
    data = with_inputs(Dataset.of(y), model, GivenInputs(realised=np.where(y > 2, 0, 0.5 + y**2)))
    panel = prepare(raw_panel(data), model, SimdEngine(), standardise=False).panel
    params = np.tile([PARAMS[text][name] for name in model.param_names], (3, 1))
    arguments = Likelihood(model, "sample"), params, panel
    found, expected = (x.totals(*arguments, Order.HESSIAN) for x in (GpuEngine(), SimdEngine()))
    for ours, theirs in zip(found[:3], expected[:3], strict=True):
        assert_allclose(ours, theirs, 1e-9, 1e-9 * np.abs(theirs).max(), equal_nan=False)


@every_family
def test_it_compiles_for_ampere_and_hopper(text):
    pytest.importorskip("cuda.bindings")
    likelihood = Likelihood(jv.Model.parse(text), "sample")
    program = build_program(likelihood, likelihood.signature, Order.HESSIAN)
    source = program_source(program, single=False)
    for architecture in (80, 90):
        assert compile_cubin(source, architecture).startswith(b"\x7fELF")
