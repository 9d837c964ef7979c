"""XLA with its optimiser on, as a user's process has it. The rest of the suite turns it off."""

import os
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxvol as jv
from tests.checks import garch_series

FIT = """
import sys
import numpy as np
import jaxvol as jv

returns, model, target = sys.argv[1:]
jv.fit(np.load(returns), model, engine="xla").save(target)
"""


@pytest.mark.slow
@pytest.mark.parametrize("model", ["ar(1)+gjr+t", "egarch+ged", "figarch", "markov(2)"])
def test_optimised_xla_agrees_with_the_suites_fit(model, tmp_path):
    y = garch_series()
    np.save(tmp_path / "returns.npy", y)
    environment = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    command = [sys.executable, "-c", FIT, tmp_path / "returns.npy", model, tmp_path / "fit.jaxvol"]
    subprocess.run(command, env=environment, check=True)
    optimised, expected = jv.load(tmp_path / "fit.jaxvol"), jv.fit(y, model)
    assert optimised.engine == "xla"
    assert optimised.converged
    assert optimised.loglik == pytest.approx(expected.loglik, abs=1e-7)
    assert_allclose(optimised.params, expected.params, rtol=1e-4, atol=1e-7)
    assert_allclose(optimised.std_errors(), expected.std_errors(), rtol=1e-3)
