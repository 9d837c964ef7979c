"""A fork while another thread compiles, and source that is edited after it was imported."""

import os
import runpy
import subprocess
import sys
from typing import NamedTuple

import pytest

from jaxvol_kernels import compiled

FORK = """
import faulthandler, os, threading, time
import numpy as np
import jaxvol as jv
from jaxvol.estimation.parameter_space import Space
from jaxvol_kernels.native.target import Target
from jaxvol_kernels.symbolic.tracing import _JaxprInterpreter

y = np.random.default_rng(0).standard_t(6, 300)
owner, name = {place}
original, inside = getattr(owner, name), threading.Event()

def slowly(*arguments, **named):
    if not inside.is_set():
        inside.set()
        time.sleep(0.5)
    return original(*arguments, **named)

setattr(owner, name, slowly)
threading.Thread(target=jv.fit, args=(y, "zero+arch(1)")).start()
assert inside.wait(30)
if not (child := os.fork()):
    faulthandler.dump_traceback_later(20, exit=True)
    print(np.isfinite(jv.fit(y, "zero+arch(1)").loglik), flush=True)
    os._exit(0)
os.waitpid(child, 0)
"""


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.parametrize(
    "place",
    [
        "Target, '_module'",
        "_JaxprInterpreter, 'run'",
        "Space, '_pointwise'",
    ],
    ids=["in LLVM", "while tracing", "in a cached property"],
)
def test_a_child_forked_while_another_thread_compiles_can_fit(place):
    command = [sys.executable, "-c", FORK.format(place=place)]
    environment = os.environ | {"JAXVOL_CACHE_DIR": ""}
    result = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=100)
    assert result.stdout == "True\n", result.stderr


class Work(NamedTuple):
    factor: int


SOURCE = "def scaled(work, a, b):\n    return work.factor * (a + b)\n"


def imported_and_then_edited(folder, text):
    (path := folder / "routine.py").write_text(SOURCE)
    function = runpy.run_path(str(path))["scaled"]
    path.write_text(text)
    return function


def test_a_function_that_has_moved_in_its_file_is_found(tmp_path):
    function = imported_and_then_edited(tmp_path, "def other(work, a, b):\n    return a\n" + SOURCE)
    assert compiled(function, Work(3))(1, 4) == 15


@pytest.mark.parametrize("text", [SOURCE.replace("+", "-"), "x = 1\n", "def (", ""])
def test_a_function_that_was_edited_is_refused(text, tmp_path):
    with pytest.raises(RuntimeError, match=r"has changed since it was imported.*Restart"):
        compiled(imported_and_then_edited(tmp_path, text), Work(3))
